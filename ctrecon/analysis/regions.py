"""Means over regions, with their errors."""

from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.arrays import open_array
from ctrecon.projectors.geometry import Grid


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


def read_labels(reference: str, grid: Grid) -> dict[int, np.ndarray]:
    """A mask for each value but zero in a label image."""
    from ctrecon.io import nifti

    if reference.lower().endswith(nifti.ENDINGS):
        labels = nifti.read_onto(Path(reference), grid.box, 10 * grid.pixel)
    else:
        labels = open_array(reference, Path()).all()
    if labels.squeeze().shape != tuple(length for length in grid.shape if length > 1):
        raise InputError(f"{reference} has the shape {labels.shape}, but the maps have {grid.shape}")
    if not (np.isfinite(labels).all() and (labels == labels.round()).all()):
        raise InputError(f"{reference}: labels should be whole numbers")
    if not labels.any():
        raise InputError(f"{reference} marks no region: every value is zero")
    return {int(value): labels.reshape(grid.shape) == value for value in np.unique(labels[labels != 0])}


def select(grid: Grid, mask: Any = None, circle_mm: Any = None, box_mm: Any = None) -> np.ndarray:
    """A mask that is not empty. A shape given in x and y alone runs through every slice."""
    inside = _inside(grid, mask, circle_mm, box_mm)
    if not inside.any():
        raise InputError("the region holds no pixel. Places are in mm from the middle of the image, with y upwards")
    return inside


def _inside(grid: Grid, mask: Any, circle_mm: Any, box_mm: Any) -> np.ndarray:
    if sum(given is not None for given in (mask, circle_mm, box_mm)) != 1:
        raise InputError("give just one of a mask, circle_mm and box_mm")
    if mask is not None:
        if np.shape(mask) != grid.shape:
            raise InputError(f"mask: the region has the shape {np.shape(mask)}, but the maps have {grid.shape}")
        return np.asarray(mask) != 0
    places = [10 * coordinate for coordinate in grid.coordinates()]
    name, given = ("box_mm", box_mm) if circle_mm is None else ("circle_mm", circle_mm)
    try:
        numbers = np.ravel(given).astype(float)
    except (TypeError, ValueError):
        numbers = np.full(1, np.nan)
    if not np.isfinite(numbers).all():
        raise InputError(f"{name}: should be numbers, not {given!r}")
    if circle_mm is not None:
        if len(numbers) not in (3, 4) or numbers[-1] <= 0:
            raise InputError(
                f"circle_mm: a circle is x, y and a radius, or x, y, z and a radius; not {numbers.tolist()}"
            )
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
