"""The image's grid from its keys."""

import math

import numpy as np

from ctrecon.errors import InputError
from ctrecon.projectors.geometry import Beams, Geometry, Grid, MatrixRays
from ctrecon.scan.description import ImageKeys
from ctrecon.scan.faults.extent import is_full_turn

MOST_VOXELS = 8192**3
_OFFSET = 0.6  # the short side of a detector over its long side, below which it was offset to widen the field


def image_grid(keys: ImageKeys, geometries: list[Geometry], widen: bool = True) -> Grid:
    """What is not given is the field of view, at the detector's resolution. `widen` is for an offset one."""
    beams = [geometry for geometry in geometries if isinstance(geometry, Beams)]
    if not beams and keys.shape is None:
        raise InputError("shape: matrix geometry needs the image's shape")
    pixel, shape = (keys.pixel_mm or 1) / 10, keys.shape
    if beams:
        pitches = [float(np.linalg.norm(b.across[0])) / b.magnification() for b in beams]
        width = max(
            (_field_columns(b) if widen else b.columns) * pitch for b, pitch in zip(beams, pitches, strict=True)
        )
        height = max(
            b.rows * float(np.linalg.norm(b.up[0])) / b.magnification() + float(np.ptp(b.centre[:, 2])) for b in beams
        )
        volume = any(b.rows > 1 or np.ptp(b.centre[:, 2]) > 0 for b in beams)
        if keys.pixel_mm is None:
            pixel = width / max(shape[-2:]) if shape else min(pitches)
        lengths = [height, width, width] if volume else [width, width]
        shape = shape or [max(1, round(length / pixel)) for length in lengths]
        if volume and len(shape) == 2:
            raise InputError(
                f"shape = {shape} is one slice, but the scan has several detector rows or heights. Give three numbers, "
                "or choose one row, as in rows = { start = 0, stop = 1 }"
            )
        for b in beams:
            if not b.parallel and np.linalg.norm(b.source, axis=1).min() < pixel * max(shape[-2:]) / 2:
                raise InputError(
                    f"the source lies inside the {pixel * max(shape[-2:]) * 10:g} mm image; see source_axis_mm"
                )
    assert shape
    grid = Grid(tuple(shape), pixel)
    if grid.size > MOST_VOXELS:
        raise InputError(
            f"shape = {shape} needs {math.prod(shape) * 4e-9:.3g} GB of memory for one map; the limit is 8192³ voxels"
        )
    for geometry in geometries:
        if isinstance(geometry, MatrixRays) and geometry.matrix.shape[1] != grid.size:
            raise InputError(
                f"shape = {shape} has {grid.size} pixels, but matrix_cm has the shape {geometry.matrix.shape}"
            )
    return grid


def _field_columns(beams: Beams) -> int:
    """An offset detector sees the other half of its field in the opposite views."""
    short, long = np.sort(np.abs(beams.offsets()[[0, -1]]))
    if short >= _OFFSET * long or not is_full_turn(beams.angles()):
        return beams.columns
    return round(2 * beams.columns * long / (short + long))
