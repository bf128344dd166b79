"""The rays that cross some slices of a volume, and how far above and below them those rays go."""

from dataclasses import dataclass

import numpy as np

from ctrecon.projectors.geometry import Beams, Grid

_COLUMNS = 9  # that are traced in each row, besides the one nearest the axis
_RAYS_AT_ONCE = 10**6


@dataclass(frozen=True)
class Crossing:
    views: range
    rows: range
    low: float  # the least z in cm that any of the rays has within the image
    high: float


def crossing(beams: Beams, grid: Grid, low: float, high: float) -> Crossing | None:
    """The views and rows with a ray that passes between those heights, in cm, within the width of the grid."""
    offsets = np.abs(beams.offsets())
    columns = np.unique([*np.linspace(0, beams.columns - 1, _COLUMNS).astype(int), offsets.argmin()])
    sides = np.array(grid.shape[-2:]) * grid.pixel / 2
    radius = np.clip(offsets.max(), sides.max(), np.hypot(*sides))  # the corners count as far as every view sees them
    views, rows, reach = np.zeros(beams.views, bool), np.zeros(beams.rows, bool), [low, high]
    step = max(1, _RAYS_AT_ONCE // (beams.rows * len(columns)))
    for part in (slice(first, first + step) for first in range(0, beams.views, step)):
        bottom, top = _heights(beams.take(part), columns, radius)
        hit = (top >= low) & (bottom <= high)
        views[part] = hit.any(1)
        rows |= hit.any(0)
        reach = [bottom.min(where=hit, initial=reach[0]), top.max(where=hit, initial=reach[1])]
    return Crossing(_hull(views), _hull(rows), *reach) if rows.any() else None


def _heights(beams: Beams, columns: np.ndarray, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest z [view, row] of those columns' rays inside a cylinder about the axis."""
    points, heading = (np.moveaxis(vectors, -1, 0) for vectors in beams.rays(columns=columns))
    level = (heading[0] ** 2 + heading[1] ** 2).clip(1e-12)
    x, y, z = points - heading * (points[0] * heading[0] + points[1] * heading[1]) / level
    rise = np.abs(heading[2]) * np.sqrt((radius**2 - x**2 - y**2).clip(0) / level)
    return (z - rise).min(2), (z + rise).max(2)


def _hull(chosen: np.ndarray) -> range:
    where = np.flatnonzero(chosen)
    return range(int(where[0]), int(where[-1]) + 1)
