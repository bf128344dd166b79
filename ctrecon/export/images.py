"""Chooses the images to export, and writes them as TIFF or NIfTI."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError, about, suggest
from ctrecon.export.image import Image
from ctrecon.io import nifti
from ctrecon.io.arguments import as_flag, as_number, as_path, wrong
from ctrecon.io.output import atomic, claim, file_name
from ctrecon.reconstruction.result import Result

FORMATS = ("tiff", "nifti", "dicom")
DERIVED = ("vnc", "electron-density", "effective-z")
_ENDINGS = {"tiff": (".tif", ".tiff"), "nifti": nifti.ENDINGS, "dicom": ("",)}
_USUAL_KEV = 70  # gives about the contrast of a plain scan at 120 kV


def chosen_images(result: Result, kev: Sequence[float], derived: Sequence[str], hu: bool) -> list[Image]:
    """Those asked for; or, if none is, the maps and their deviations."""
    unit = "HU" if hu else "1/cm"
    with about("kev"):
        images = [
            Image(f"{energy:g}keV", result.monoenergetic(energy, hu=hu), unit, "VMI", energy)
            for energy in dict.fromkeys(kev)
        ]
    for name in dict.fromkeys(derived):
        if name == "vnc":
            images += [
                Image(f"vnc_{energy:g}keV", result.virtual_non_contrast(energy, hu=hu), unit, "MAT_REMOVED", energy)
                for energy in dict.fromkeys(kev or [_USUAL_KEV])
            ]
        elif name == "electron-density":
            images.append(Image(name, result.electron_density(), "relative to water", "ELECTRON_DENSITY"))
        elif name == "effective-z":
            images.append(Image(name, result.effective_atomic_number(), "Z", "EFF_ATOMIC_NUM"))
        else:
            raise InputError(f"there is no derived image {name!r}. {suggest(name, DERIVED)}")
    maps = result.materials | {f"{name}_deviation": image for name, image in result.uncertainty.items()}
    return images or [Image(name, image, "g/cm^3", "MAT_SPECIFIC") for name, image in maps.items()]


def export_images(
    result: Result,
    path: str | Path,
    format: str,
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
        format: "tiff", "nifti" or "dicom".
        kev: Energies in keV, for a monoenergetic image each. Default: none.
        derived: Any of "vnc", "electron-density" and "effective-z". Default: none. With no `kev` either, the maps and
            their deviations are written, in g/cm³.
        hu: Whether attenuation is in Hounsfield units rather than 1/cm, as it always is in DICOM. Default: False.
        overwrite: Whether to replace files that exist. Default: True.
    """
    if not isinstance(result, Result):
        raise wrong("result", "a Result, from reconstruct or load_result", result)
    if not isinstance(format, str):
        raise wrong("format", f"one of {', '.join(FORMATS)}", format)
    if format not in FORMATS:
        raise InputError(f"there is no format {format!r}. {suggest(format, FORMATS)}")
    path, hu, overwrite = as_path("path", path), as_flag("hu", hu), as_flag("overwrite", overwrite)
    energies = [as_number("kev", energy) for energy in _items(kev)]
    images = chosen_images(result, energies, [str(name) for name in _items(derived)], hu or format == "dicom")
    ending = next((ending for ending in _ENDINGS[format] if ending and path.name.lower().endswith(ending)), None)
    if ending is None:
        targets = [path / (file_name(image.name) + _ENDINGS[format][0]) for image in images]
    else:
        targets = [path.with_name(f"{path.name[: -len(ending)]}_{file_name(image.name)}{ending}") for image in images]
    if len(images) == 1 and (ending or format == "dicom"):
        targets = [path]
    if format == "dicom":
        from ctrecon.export.dicom import write_series  # here, as pydicom is slow to load

        return write_series(result, images, targets, overwrite)
    for target in targets:
        claim(target, overwrite)
    for image, target in zip(images, targets, strict=True):
        with atomic(target) as partial:
            (_tiff if format == "tiff" else _nifti)(image, result.pixel_mm, partial)
    return targets


def _items(given: Any) -> list[Any]:
    """Of a list or an array, however it is nested. A lone value stands for a list of one."""
    given = given.tolist() if isinstance(given, np.ndarray) else given
    if isinstance(given, str | bytes) or not isinstance(given, Iterable):
        return [given]
    return [item for part in given for item in _items(part)]


def _tiff(image: Image, pixel: float, path: Path) -> None:
    import tifffile

    values = image.values.astype(np.float32)
    metadata = {"axes": "ZYX"[-values.ndim :], "unit": "mm", "spacing": pixel, "Info": f"{image.name} ({image.unit})"}
    tifffile.imwrite(path, values, imagej=True, resolution=(1 / pixel, 1 / pixel), metadata=metadata)


def _nifti(image: Image, pixel: float, path: Path) -> None:
    nifti.write(path, image.values, pixel, f"{image.name} ({image.unit})")
