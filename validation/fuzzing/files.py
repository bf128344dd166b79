"""Targets that read one file: tables, lists and arrays."""

import gzip
import io
import zlib
from collections.abc import Callable
from pathlib import Path
from random import Random
from typing import Any

import numpy as np
import tifffile

from ctrecon.analysis import nifti
from ctrecon.analysis.places import PlacedGrid
from ctrecon.calibration.wedge_table import read_thicknesses, read_wedge
from ctrecon.io import lists, tables
from ctrecon.io.arrays import open_array
from validation.fuzzing.mutations import as_saved, spoil_bytes, spoil_text

FRAMES = np.arange(100, 100 + 3 * 4 * 5, dtype="<u2").reshape(3, 4, 5)
_KEV = np.arange(20, 130, 10)
_MU = 0.15 + 5000 / _KEV**3
_VIEWS = np.arange(12)
_SMALL = 10**6  # values in an array that is read whole


def pick(choices: Any, random: Random | None) -> Any:
    return random.choice(list(choices)) if random else next(iter(choices))


def write(path: Path, text: str, random: Random | None) -> Path:
    path.write_bytes(as_saved(spoil_text(text, random), random) if random else text.encode())
    return path


def rows(separator: str, *columns: Any) -> str:
    return "".join(separator.join(f"{value:.6g}" for value in row) + "\n" for row in zip(*columns, strict=True))


def finite(*arrays: Any) -> None:
    assert all(np.isfinite(array).all() for array in arrays), "a number that is not finite was accepted"


SPECTRUM = "energy_keV,bin 1,bin 2\n" + rows(",", _KEV, 1e4 * (130 - _KEV), 1e2 * _KEV)
ATTENUATION = "Energy (keV)\tmu/rho (cm2/g)\n" + rows("\t", _KEV, _MU)
_TABLES = (
    ("spectrum", SPECTRUM),
    ("spectrum", '"E [eV]";"low";"high";"Total"\n' + rows(";", 1e3 * _KEV, _MU, _MU, 2 * _MU).replace(".", ",")),
    ("tube", "# spekpy version 2\n# Energy  fluence  char\n" + rows("  ", _KEV + 0.5, 130 - _KEV, 0 * _KEV)),
    ("attenuation", ATTENUATION),
    (
        "attenuation",
        "Photon|Coherent|Tot. w/|Tot. wo/\nEnergy|Scatter.|Coherent|Coherent\n"
        + rows("|", _KEV / 1e3, _MU / 10, _MU, 0.9 * _MU).replace("0.04|", "K 0.04|"),
    ),
)
_LISTS = (
    ("angles_deg", rows("", 30 * _VIEWS)),
    ("angles_deg", "frame;time (s);Angle [deg]\n" + rows(";", _VIEWS, _VIEWS / 4, 30.5 * _VIEWS).replace(".", ",")),
    ("angles_rad", "# file theta (rad)\n" + "".join(f"view_{n:02}.tif {n / 2}\n" for n in _VIEWS)),
    ("angles_deg", rows(",", _VIEWS, 30 * _VIEWS)),
    ("heights_mm", "z / mm\n" + rows("", _VIEWS / 3)),
)


def table(folder: Path, random: Random | None) -> Callable[[], object]:
    kind, text = pick(_TABLES, random)
    path, columns = write(folder / "table.csv", text, random), pick([None] * 5 + ["B", "low,high"], random)

    def read() -> None:
        found = tables.read_table(path, kind, columns=columns, bins=2, material="water")
        finite(found.energies, found.values)

    return read


def angles(folder: Path, random: Random | None) -> Callable[[], object]:
    key, text = pick(_LISTS, random)
    path, column = write(folder / "list.txt", text, random), pick([None] * 6 + ["B"], random)
    return lambda: lists.read_list(path, column, key)


def wedge(folder: Path, random: Random | None) -> Callable[[], object]:
    mm = np.arange(8.0)
    text = "thickness (mm),low,high\n" + rows(",", mm, np.exp(-mm / 3), np.exp(-mm / 5))
    reader, text = pick([(read_wedge, text), (read_wedge, text), (read_thicknesses, "mm\n" + rows("", mm / 2))], random)
    path = write(folder / "wedge.csv", text, random)
    return lambda: finite(*reader(path))


def read_array(reference: Any, folder: Path) -> None:
    """All of a small one, and the first value of a large one."""
    stored = open_array(reference, folder)
    if stored.size <= _SMALL:
        assert stored.all().shape == stored.shape, "the values have another shape than was stated"
    else:
        stored.part((slice(1),) * len(stored.shape))


def metaimage_header(shape: tuple[int, ...], *more: str) -> str:
    sizes = " ".join(map(str, shape[::-1]))
    lines = ["ObjectType = Image", "NDims = 3", f"DimSize = {sizes}", "ElementType = MET_USHORT", "Offset = -2 -1.5 0"]
    return "\n".join([*lines, "ElementSpacing = 1 1 1", "TransformMatrix = 1 0 0 0 1 0 0 0 1", *more, ""])


def metaimage(folder: Path, random: Random | None) -> Callable[[], object]:
    compressed, apart = pick((False, True), random), pick((False, True), random)
    values = zlib.compress(FRAMES.tobytes()) if compressed else FRAMES.tobytes()
    place = ["HeaderSize = 0", "ElementDataFile = a.raw"] if apart else ["ElementDataFile = LOCAL"]
    path = write(folder / "a.mha", metaimage_header(FRAMES.shape, f"CompressedData = {compressed}", *place), random)
    with (folder / "a.raw" if apart else path).open("wb" if apart else "ab") as file:
        file.write(values)
    return lambda: read_array(path, folder)


def pixet(folder: Path, random: Random | None) -> Callable[[], object]:
    matrix = rows(" ", *FRAMES[0].T)
    forms = [("A", 1, "matrix", matrix), ("A", 2, "matrix", 2 * matrix), ("B", 3, "matrix", "")]
    forms += [("A", 1, "[X,C]", "3 7\n12 1\n"), ("A", 2, "[X,Y,C]", "1 2 7\n4 3 1\n#\n0 0 5\n")]
    kind, frames, layout, text = pick(forms, random)
    header = f'{kind}{frames:09}\n[F0]\nType=u16 {layout} width=5 height=4\n"T" ("Threshold [keV]"):\ndouble[1]\n7.5\n'
    in_header = not text or pick((True, False), random)
    write(folder / "a.pmf.dsc", header, random if in_header else None)
    write(folder / "a.pmf", text, None if in_header else random)
    if not text:
        FRAMES.tofile(folder / "a.pmf")
    return lambda: read_array("a.pmf", folder)


def volume(folder: Path, random: Random | None) -> Callable[[], object]:
    """NIfTI."""
    if not random:
        nifti.write(folder / "sound.nii", FRAMES, 2.0, "")
    content, packed = (folder / "sound.nii").read_bytes(), pick((False, False, True), random)
    if random:  # the sizes and types, or anywhere in the header
        start, length = random.choice(((40, 80), (252, 76), (0, 352)))
        content = content[:start] + spoil_bytes(content[start:], random, length)
    path = folder / ("a.nii.gz" if packed else "a.nii")
    path.write_bytes(gzip.compress(content) if packed else content)
    return lambda: nifti.read_onto(path, PlacedGrid(FRAMES.shape, 0.2))


_WRITERS: dict[str, Callable[[io.BytesIO], object]] = {
    "a.npy": lambda file: np.save(file, FRAMES),
    "a.npz": lambda file: np.savez_compressed(file, frames=FRAMES),
    "a.tif": lambda file: tifffile.imwrite(file, FRAMES, photometric="minisblack"),
    "b.tif": lambda file: tifffile.imwrite(file, FRAMES, photometric="minisblack", compression="zlib", metadata=None),
}


def array(folder: Path, random: Random | None) -> Callable[[], object]:
    name, file = pick(_WRITERS, random), io.BytesIO()
    _WRITERS[name](file)
    content = file.getvalue()
    if random and name == "a.npy" and random.random() < 0.7:  # its header is text
        header = spoil_text(content[10:128].decode(), random).encode()[:60_000]
        content = content[:8] + len(header).to_bytes(2, "little") + header + content[128:]
    elif random:
        content = spoil_bytes(content, random, 300)
    (folder / name).write_bytes(content)
    return lambda: read_array(name, folder)
