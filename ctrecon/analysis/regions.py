"""Means over regions, with their errors."""

import logging
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctrecon.analysis.places import PlacedGrid, in_mm
from ctrecon.arrays import to_host
from ctrecon.errors import InputError, about
from ctrecon.io.arguments import refuse_unknown, wrong
from ctrecon.io.arrays import open_array
from ctrecon.projectors.geometry import Grid

log = logging.getLogger("ctrecon")


class _Figures(NamedTuple):
    mean: float  # g/cm³
    error: float  # its standard deviation from noise; NaN if the uncertainty was not estimated
    volume_mm3: float  # an image counts as one pixel thick
    pixels: int


class Measurement(_Figures):
    """It unpacks to its four figures. The recovery is an attribute beside them, and NaN unless it was asked for."""

    recovery: float = np.nan
    recovery_of: str = ""  # "mean"; or "insert", a standard one, where the region holds too little of the material

    def __repr__(self) -> str:
        figures = super().__repr__()
        return (
            figures
            if np.isnan(self.recovery)
            else f"{figures[:-1]}, recovery={self.recovery:.3f} of {self.recovery_of})"
        )


def as_image(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """An argument that should be finite numbers in the maps' shape."""
    image = _as_array(name, given, "an array of numbers in the maps' shape")
    if image.shape != shape:
        raise InputError(f"{name}: it has the shape {image.shape}, but the maps have {shape}")
    return image


def _as_array(name: str, given: Any, wanted: str) -> np.ndarray:
    """The masked part of a masked array counts as zero."""
    try:
        array = to_host(given) if hasattr(given, "__cuda_array_interface__") else np.asarray(np.ma.filled(given, 0))
    except (TypeError, ValueError):
        raise wrong(name, wanted, given) from None
    if array.dtype.kind not in "biuf":
        raise wrong(name, wanted, given)
    if not np.isfinite(array).all():
        raise InputError(f"{name}: should be {wanted}, but it holds NaN or infinity")
    return array


def read_labels(reference: str, grid: PlacedGrid) -> dict[int, np.ndarray]:
    """A mask for each value but zero in a label image."""
    from ctrecon.io import nifti

    if reference.lower().endswith(nifti.ENDINGS):
        labels = nifti.read_onto(Path(reference), grid.box, 10 * grid.pixel, grid.centre_mm)
    else:
        labels = open_array(reference, Path()).all()
    if labels.squeeze().shape != tuple(length for length in grid.shape if length > 1):
        raise InputError(f"{reference} has the shape {labels.shape}, but the maps have {grid.shape}")
    if not (np.isfinite(labels).all() and (labels == labels.round()).all()):
        raise InputError(f"{reference}: labels should be whole numbers")
    if not labels.any():
        raise InputError(f"{reference} marks no region: every value is zero")
    return {int(value): labels.reshape(grid.shape) == value for value in np.unique(labels[labels != 0])}


def select_named(grid: Grid, regions: Any) -> dict[str, np.ndarray]:
    """The masks of regions by name. Each is given as a mask, or as a dict of one keyword of `select`."""
    if not isinstance(regions, Mapping):
        raise wrong("regions", 'a dict by name, such as {"vial": {"circle_mm": (18, 12, 5)}}', regions)
    masks = {}
    for name, region in regions.items():
        with about(f"regions: {name}"):
            keywords = {str(key): value for key, value in region.items()} if isinstance(region, Mapping) else None
            refuse_unknown(keywords or (), ("mask", "circle_mm", "box_mm"))
            masks[str(name)] = select(grid, region) if keywords is None else select(grid, **keywords)
    return masks


def select(grid: Grid, mask: Any = None, circle_mm: Any = None, box_mm: Any = None) -> np.ndarray:
    """A mask that is not empty. A shape given in x and y alone runs through every slice."""
    inside = _inside(grid, mask, circle_mm, box_mm)
    if mask is not None:
        if not inside.any():
            raise InputError("mask: the region holds no pixel")
        return inside
    spans = ", ".join(
        f"{axis} = {in_mm(places).min():.4g} to {in_mm(places).max():.4g}"
        for axis, places in zip("xyz"[: grid.dims], grid.coordinates(), strict=False)
    )
    kind, given = ("box", box_mm) if circle_mm is None else ("circle", circle_mm)
    if not inside.any():
        raise InputError(f"{kind}_mm: the region holds no pixel. The pixels lie at {spans} mm, with y upwards")
    numbers = _as_array(kind, given, "numbers").ravel()
    if _goes_beyond(grid, kind, numbers):
        log.warning(
            "the %s %s lies partly outside the maps, whose pixels are at %s mm. Only the part inside is measured.",
            kind,
            " ".join(f"{number:g}" for number in numbers),
            spans,
        )
    return inside


def _goes_beyond(grid: Grid, kind: str, numbers: np.ndarray) -> bool:
    """Whether one more voxel on every side would add to the region. Along z, only a shape that has a z can end."""
    has_z = len(numbers) == {"circle": 4, "box": 6}[kind]
    rims = [int(has_z), 1, 1][-grid.dims :]
    larger = replace(grid, shape=tuple(length + 2 * rim for length, rim in zip(grid.shape, rims, strict=True)))
    inside = _inside(larger, None, *((numbers, None) if kind == "circle" else (None, numbers)))
    return bool(inside.sum() > inside[tuple(slice(rim, -rim or None) for rim in rims)].sum())


def _inside(grid: Grid, mask: Any, circle_mm: Any, box_mm: Any) -> np.ndarray:
    if sum(given is not None for given in (mask, circle_mm, box_mm)) != 1:
        raise InputError("give just one of a mask, circle_mm and box_mm")
    if mask is not None:
        return as_image("mask", mask, grid.shape) != 0
    places = [in_mm(coordinate) for coordinate in grid.coordinates()]
    name, given = ("box_mm", box_mm) if circle_mm is None else ("circle_mm", circle_mm)
    numbers = _as_array(name, given, "numbers").ravel().astype(float)
    if circle_mm is not None:
        if len(numbers) not in (3, 4):
            raise InputError(
                f"circle_mm: a circle is x, y and a radius, or x, y, z and a radius; not {numbers.tolist()}"
            )
        if numbers[-1] <= 0:
            raise InputError(f"circle_mm: the radius, which comes last, should be above zero, and not {numbers[-1]:g}")
        inside = sum((p - c) ** 2 for p, c in zip(places, numbers[:-1], strict=False)) <= numbers[-1] ** 2
    else:
        if len(numbers) not in (4, 6):
            raise InputError(f"box_mm: a box is two opposite corners, each x, y or x, y, z; not {numbers.tolist()}")
        low, high = np.sort(numbers.reshape(2, -1), 0)
        inside = sum((p < a) | (p > b) for p, a, b in zip(places, low, high, strict=False)) == 0
    return np.broadcast_to(inside, grid.box).reshape(grid.shape)


def measure(
    maps: dict[str, np.ndarray], replicates: dict[str, np.ndarray], grid: Grid, mask: np.ndarray
) -> dict[str, Measurement]:
    """Neighbouring pixels share their noise, so the error comes from the region's mean in each replicate."""
    pixels = int(mask.sum())
    found = {}
    for name, image in maps.items():
        error = replicates[name][:, mask].mean(1, dtype=float).std(ddof=1) if replicates else np.nan
        found[name] = Measurement(
            float(image[mask].mean(dtype=float)), float(error), pixels * (10 * grid.pixel) ** 3, pixels
        )
    return found
