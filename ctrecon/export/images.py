"""Chooses the images to export, and writes them as TIFF or NIfTI."""

import logging
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.analysis import nifti, volumes
from ctrecon.analysis.derived import (
    contrast_agents,
    effective_atomic_number,
    electron_density,
    monoenergetic,
    without_contrast,
)
from ctrecon.analysis.places import PlacedGrid
from ctrecon.errors import InputError, suggest
from ctrecon.export.image import Image
from ctrecon.io.arguments import as_flag, as_number, as_path, wrong
from ctrecon.io.output import atomic, file_name, reserved, together, warn_of_ending
from ctrecon.reconstruction.result import Result, as_result

FORMATS = ("tiff", "nifti", "dicom")
DERIVED = ("vnc", "electron-density", "effective-z")
_ENDINGS = {"tiff": (".tif", ".tiff"), "nifti": nifti.ENDINGS, "dicom": (".dcm",)}
_USUAL_KEV = 70  # gives about the contrast of a plain scan at 120 kV
_LARGEST_TIFF = 2**32 - 2**25  # bytes; a larger one has a header for its first slice alone, as ImageJ writes it
_DEVIATION = "Standard deviation from noise. This is not a map of the material."
log = logging.getLogger("ctrecon")


def chosen_images(result: Result, kev: Sequence[float], derived: Sequence[str], hu: bool) -> list[Image]:
    """Those asked for; or, if none is, the maps and their deviations."""
    unit, maps, basis = "HU" if hu else "1/cm", result.materials, result._basis
    images = [
        Image(f"{energy:g}keV", monoenergetic(maps, basis, energy, hu), unit, "VMI", energy)
        for energy in dict.fromkeys(kev)
    ]
    for name in dict.fromkeys(derived):
        if name == "vnc":
            plain = without_contrast(basis, None)
            images += [
                Image(f"vnc_{energy:g}keV", monoenergetic(maps, plain, energy, hu), unit, "MAT_REMOVED", energy)
                for energy in dict.fromkeys(kev or [_USUAL_KEV])
            ]
        elif name == "electron-density":
            images.append(Image(name, electron_density(maps, basis), "relative to water", "ELECTRON_DENSITY"))
        elif name == "effective-z":
            images.append(Image(name, effective_atomic_number(maps, basis), "Z", "EFF_ATOMIC_NUM"))
        else:
            raise InputError(f"there is no derived image {name!r}. {suggest(name, DERIVED)}")
    if images:
        return images
    return [Image(name, values, "g/cm^3", "MAT_SPECIFIC") for name, values in maps.items()] + [
        Image(f"{name}_deviation", values, "g/cm^3", "STD_DEVIATION", note=_DEVIATION)
        for name, values in result.uncertainty.items()
    ]


def export_images(
    result: Result,
    path: str | Path,
    format: str | None = None,
    *,
    kev: float | Sequence[float] = (),
    derived: str | Sequence[str] = (),
    hu: bool = False,
    overwrite: bool = True,
) -> list[Path]:
    """Write images into the folder `path`, or beside it if it names a file. Returns what was written.

    Args:
        result: A reconstruction, from `reconstruct` or `load_result`.
        path: A folder, or a file name with the format's ending.
        format: "tiff", "nifti" or "dicom". Default: the one that `path` ends as: .tif, .tiff, .nii, .nii.gz or .dcm.
        kev: Energies in keV, for a monoenergetic image each. Default: none.
        derived: Any of "vnc", "electron-density" and "effective-z". Default: none. With no `kev` either, the maps and
            their deviations are written, in g/cm³.
        hu: Whether attenuation is in Hounsfield units rather than 1/cm, as it always is in DICOM. It applies to the
            images of `kev` and to "vnc". Default: False.
        overwrite: Whether to replace files that exist. Default: True.
    """
    result, path = as_result(result), as_path("path", path)
    hu, overwrite = as_flag("hu", hu), as_flag("overwrite", overwrite)
    kind, ending = _format_and_ending(path, format, result._grid)
    energies = [as_number("kev", energy) for energy in _items(kev)]
    names = [str(name) for name in _items(derived)]
    images = chosen_images(result, energies, names, hu or kind == "dicom")
    targets = _targets(path, kind, ending, images)
    if hu and not any(image.unit == "HU" for image in images):
        log.warning("--hu has no effect here: only the images of --kev and of --derived vnc have Hounsfield units.")
    if "vnc" in names and not contrast_agents(result._basis):
        log.warning("--derived vnc removes nothing: none of %s is a contrast agent.", ", ".join(result.materials))
    _write(result, images, targets, kind, in_series=kind == "dicom" and not ending, overwrite=overwrite)
    return targets


def _format_and_ending(path: Path, format: Any, grid: PlacedGrid) -> tuple[str, str]:
    """The ending is empty if `path` is to be a folder."""
    endings = {ending: kind for kind, listed in _ENDINGS.items() for ending in listed}
    ending = next((ending for ending in endings if path.name.lower().endswith(ending)), "")
    if format is None:
        if not ending:
            known = ", ".join(endings)
            raise InputError(f"format: {path} ends in none of {known}, so give --format as one of {', '.join(FORMATS)}")
        several_files = endings[ending] == "dicom" and grid.box[0] > 1
        return endings[ending], "" if several_files else ending
    if not isinstance(format, str):
        raise wrong("format", f"one of {', '.join(FORMATS)}", format)
    if format not in FORMATS:
        raise InputError(f"there is no format {format!r}. {suggest(format, FORMATS)}")
    if ending and endings[ending] != format:
        log.warning("%s is taken as a folder, because the format is %s and not %s.", path, format, endings[ending])
        return format, ""
    if not (ending or path.is_dir()):
        warn_of_ending(path, "a folder")
    return format, "" if format == "dicom" else ending


def _targets(path: Path, kind: str, ending: str, images: list[Image]) -> list[Path]:
    """A file for each image, or for a DICOM series a folder."""
    names = [file_name(image.name) for image in images]
    if repeated := [name for name in names if names.count(name) > 1]:
        raise InputError(f"two images would both be called {repeated[0]}; check kev and the materials' names")
    if len(images) == 1 and (ending or kind == "dicom"):
        return [path]
    if ending:
        return [path.with_name(f"{path.name[: -len(ending)]}_{name}{ending}") for name in names]
    return [path / (name if kind == "dicom" else name + _ENDINGS[kind][0]) for name in names]


def _write(
    result: Result, images: list[Image], targets: list[Path], kind: str, *, in_series: bool, overwrite: bool
) -> None:
    files = [[target] for target in targets]
    stale: list[Path] = []  # slices of an earlier and longer series
    if in_series:
        files = [[folder / f"slice_{n:04d}.dcm" for n in range(result._grid.box[0])] for folder in targets]
        for folder, slices in zip(targets, files, strict=True):
            stale += sorted(set(folder.glob("slice_*.dcm")) - set(slices))
    outputs = [*(file for listed in files for file in listed), *stale]
    with reserved(outputs, overwrite, result._files_to_spare()), together(stale):
        if kind == "dicom":
            from ctrecon.export import dicom  # here, as pydicom is slow to load

            dicom.write_slices(result, images, files)
        else:
            for image, target in zip(images, targets, strict=True):
                with atomic(target) as partial:
                    (_tiff if kind == "tiff" else _nifti)(image, result, partial)


def _items(given: Any) -> list[Any]:
    """Of a list or an array, however it is nested. A lone value stands for a list of one."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return [given]
    return [item for part in given for item in _items(part)]


def _tiff(image: Image, result: Result, path: Path) -> None:
    import tifffile

    shape, pixel = image.values.shape, result.pixel_mm
    metadata = {"axes": "ZYX"[-len(shape) :], "unit": "mm", "spacing": pixel, "Info": f"{image.name} ({image.unit})"}
    # ImageJ's origin is counted in pixels from the first, and its y runs down the rows.
    x, y, z = (float(result._grid.along(axis)[0]) / pixel for axis in "xyz")
    metadata |= {"xorigin": -x, "yorigin": y, "zorigin": -z}
    slices = (pixels.astype(np.float32) for block in volumes.blocks(image.values) for pixels in block)
    with tifffile.TiffWriter(path, imagej=True) as file:
        file.write(
            slices,
            shape=shape,
            dtype=np.float32,
            resolution=(1 / pixel, 1 / pixel),
            metadata=metadata,
            truncate=4 * math.prod(shape) > _LARGEST_TIFF,
        )


def _nifti(image: Image, result: Result, path: Path) -> None:
    nifti.write(path, image.values, result.pixel_mm, f"{image.name} ({image.unit})", result.centre_mm)
