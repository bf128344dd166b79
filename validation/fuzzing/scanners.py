"""Targets that describe each scanner's files."""

import contextlib
import shutil
import tomllib
from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import Any

import h5py
import numpy as np
import scipy.io
import tifffile

import ctrecon
from validation.fuzzing.files import metaimage_header, pick, rows, write
from validation.fuzzing.mutations import NUMBERS, PIECES, spoil_text

_FRAMES = np.full((4, 6, 8), 1000, "<u2")
_DEGREES = 90.0 * np.arange(4)
_NIKON = """[XTekCT]\nName=part\nUnits=mm\nSrcToObject=100\nSrcToDetector=400\nDetectorPixelsX=8\nDetectorPixelsY=6
DetectorPixelSizeX=2\nDetectorPixelSizeY=3\nDetectorOffsetX=0.5\nObjectOffsetX=0.1\nObjectRoll=1\nObjectTilt=0
WhiteLevel=3000\nProjections=4\nInitialAngle=10\nAngularStep=90\nXraykV=0\nXrayuA=80\nFilter_ThicknessMM=0.5
Filter_Material=Copper\n"""
_BRUKER = """[System]\nScanner=SkyScan\nCamera Pixel Size (um)=9\n[Acquisition]\nFilename Prefix=part_
Number of Files=4
Number of Rows=6\nNumber of Columns=8\nObject to Source (mm)=50\nCamera to Source (mm)=200\nImage Pixel Size (um)=9
Camera binning=4x4\nOptical Axis (line)=3\nRotation Step (deg)=90\nRotation Direction=CW\nReference Intensity=5000
Filter=Al 0.5 mm + Cu 38um\nScanning position=12 mm\nImage Rotation=0.1\n"""
_RTK = (
    '<?xml version="1.0"?>\n<RTKThreeDCircularGeometry version="3">\n'
    "<SourceToIsocenterDistance>100</SourceToIsocenterDistance>\n"
    "<SourceToDetectorDistance>150</SourceToDetectorDistance>\n<ProjectionOffsetX>0.5</ProjectionOffsetX>\n"
    "<InPlaneAngle>0</InPlaneAngle>\n<RadiusCylindricalDetector>0</RadiusCylindricalDetector>\n"
    + "".join(f"<Projection>\n<GantryAngle>{angle}</GantryAngle>\n</Projection>\n" for angle in _DEGREES)
    + "</RTKThreeDCircularGeometry>\n"
)
_NEXUS = {
    "entry/instrument/detector/data": (_FRAMES, ""),
    "entry/instrument/detector/image_key": ([1, 0, 0, 0], ""),
    "entry/instrument/detector/x_pixel_size": (6.5, "um"),
    "entry/instrument/detector/distance": (30, "mm"),
    "entry/instrument/source/distance": (-0.1, "m"),
    "entry/instrument/beam/incident_energy": (19, "keV"),
    "entry/sample/rotation_angle": (_DEGREES, "degree"),
    "entry/sample/x_translation": (0 * _DEGREES, "mm"),
}
_EXCHANGE = {
    "exchange/data": (_FRAMES, ""),
    "exchange/data_white": (2 * _FRAMES[:1], ""),
    "exchange/theta": (_DEGREES, "deg"),
    "measurement/instrument/objective/resolution": (0.7, "um"),
    "measurement/instrument/monochromator/energy": (25, "keV"),
}
_HELSINKI = {
    "distanceSourceOrigin": 20, "distanceSourceDetector": 50, "distanceUnit": "cm", "pixelSize": 0.01,
    "effectivePixelSize": 0.004, "angles": _DEGREES, "xRayFilter": "Al", "xRayFilterThickness": "0,5",
}  # fmt: skip
_FIELDS = (
    *(0, -1, 1e-320, 1e12, 1.7e308, np.nan, np.inf, "", "text", 1j, np.zeros(0), np.zeros(4), np.ones((2, 2, 2, 2))),
    *([1.7e308, -1.7e308, 0, 1], [np.nan, 0, 0, 0], np.arange(5), np.zeros((4, 0, 3)), np.zeros(4, "i4,f4")),
)
_VAST = ((10**12,), (10**9,), (10**9, 6, 8), (4, 10**9, 10**9), (10**5, 10**5))  # shapes that nothing was written to


def _describing(source: Path) -> Callable[[], object]:
    return lambda: tomllib.loads(ctrecon.describe(source).text)


def _write_frames(folder: Path) -> None:
    for n, frame in enumerate(_FRAMES):
        tifffile.imwrite(folder / f"part_{n + 1:04}.tif", frame)


def nikon(folder: Path, random: Random | None) -> Callable[[], object]:
    if not random:
        _write_frames(folder)
    in_log = pick((False, False, False, True), random)
    log = "Projection\tAngle(deg)\n" + "".join(f"{n + 1}\t{137.5 * n:.3f}\n" for n in range(4))
    write(folder / "_ctdata.txt", log, random if in_log else None)
    return _describing(write(folder / "part.xtekct", _NIKON, None if in_log else random))


def bruker(folder: Path, random: Random | None) -> Callable[[], object]:
    if not random:
        _write_frames(folder)
    prefix = pick(("part_", "absent_"), random)
    return _describing(write(folder / "part_.log", _BRUKER.replace("part_", prefix), random))


def rtk(folder: Path, random: Random | None) -> Callable[[], object]:
    in_header = pick((False, False, True), random)
    _FRAMES.tofile(folder / "a.raw")
    write(folder / "a.mhd", metaimage_header(_FRAMES.shape, "ElementDataFile = a.raw"), random if in_header else None)
    return _describing(write(folder / "a.xml", _RTK, None if in_header else random))


def _spoil_field(file: h5py.File, name: str, random: Random) -> None:
    way, parent = random.random(), name.rpartition("/")[0]
    if way < 0.15:
        file[name].attrs[random.choice(("units", "axes"))] = random.choice((*_FIELDS, "m", "J", "x:y:theta"))
        return
    unit = file[name].attrs.get("units", "")
    del file[name]
    if way < 0.65:
        file[name] = random.choice(_FIELDS)
        file[name].attrs["units"] = unit
    elif way < 0.8:
        file.create_dataset(name, shape := random.choice(_VAST), "f4", chunks=(1,) * len(shape)).attrs["units"] = unit
    elif way < 0.87:
        file[name] = random.choice((h5py.SoftLink(f"/{name}"), h5py.ExternalLink("absent.h5", "/a")))
    elif way < 0.92:  # groups that hold themselves
        file.update({f"{name}/{n}": file[parent] for n in range(random.choice((1, 100)))})


def _hdf5(path: Path, fields: dict[str, Any], random: Random | None) -> Callable[[], object]:
    with h5py.File(path, "w") as file:
        for name, (value, unit) in fields.items():
            file[name] = value
            file[name].attrs["units"] = unit
        for name in random.sample(list(fields), random.choice((1, 1, 2))) if random else ():
            _spoil_field(file, name, random)
    return _describing(path)


def nexus(folder: Path, random: Random | None) -> Callable[[], object]:
    return _hdf5(folder / "a.nx", _NEXUS, random)


def dataexchange(folder: Path, random: Random | None) -> Callable[[], object]:
    return _hdf5(folder / "a.h5", _EXCHANGE, random)


def helsinki(folder: Path, random: Random | None) -> Callable[[], object]:
    struct: dict[str, Any] = {"sinogram": _FRAMES[:, 0] / 1000, "parameters": dict(_HELSINKI)}
    for _ in range(random.choice((1, 2)) if random else 0):
        holder = pick([struct["parameters"]] * 6 + [struct], random)
        key = "sinogram" if holder is struct else pick(holder, random)
        holder[key] = pick((*_FIELDS, *NUMBERS, {"a": 1}), random)
    scipy.io.savemat(folder / "a.mat", {"Ct": struct})
    return _describing(folder / "a.mat")


def frames(folder: Path, random: Random | None) -> Callable[[], object]:
    """A plain folder, where the names are what is parsed."""
    shutil.rmtree(inner := folder / "frames", ignore_errors=True)
    inner.mkdir()
    names = "\n".join([*(f"80kV_th{b}_{n:02}.npy" for b in (20, 50) for n in range(3)), "flat_th20.npy", "dark/1.npy"])
    if random:
        names = spoil_text(names, random) if random.random() < 0.7 else names.replace("0", random.choice(PIECES))
    for name in names.split("\n")[:20]:
        with contextlib.suppress(OSError, ValueError):  # no file can have that name
            path = inner / name.replace("..", "_").lstrip("/")[:200]
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("wb") as file:
                np.save(file, _FRAMES[0])
    write(inner / "angles.txt", rows("", _DEGREES[:3]), None)
    return _describing(inner)
