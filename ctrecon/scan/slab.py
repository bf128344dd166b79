"""The rays that cross some slices of a volume, and how far above and below them those rays go."""

from dataclasses import dataclass

import numpy as np

from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.projectors.shadows import heights, hull, traced_columns

_RAYS_AT_ONCE = 10**6


@dataclass(frozen=True)
class Crossing:
    views: range
    rows: range
    low: float  # the least z in cm that any of the rays has within the image
    high: float


def crossing(beams: Beams, grid: Grid, low: float, high: float) -> Crossing | None:
    """The views and rows with a ray that passes between those heights, in cm, within the width of the grid."""
    offsets, columns = np.abs(beams.offsets()), traced_columns(beams)
    sides = np.array(grid.shape[-2:]) * grid.pixel / 2
    radius = np.clip(offsets.max(), sides.max(), np.hypot(*sides))  # the corners count as far as every view sees them
    views, rows, reach = np.zeros(beams.views, bool), np.zeros(beams.rows, bool), [low, high]
    step = max(1, _RAYS_AT_ONCE // (beams.rows * len(columns)))
    for part in (slice(first, first + step) for first in range(0, beams.views, step)):
        lowest, highest = heights(beams.take(part), columns, radius)
        bottom, top = lowest.min(2), highest.max(2)
        hit = (top >= low) & (bottom <= high)
        views[part] = hit.any(1)
        rows |= hit.any(0)
        reach = [bottom.min(where=hit, initial=reach[0]), top.max(where=hit, initial=reach[1])]
    return Crossing(hull(views), hull(rows), *reach) if rows.any() else None
