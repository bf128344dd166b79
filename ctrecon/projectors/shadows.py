"""Which rays pass through which heights of a volume."""

from dataclasses import dataclass, replace

import numpy as np

from ctrecon.projectors.geometry import Beams, Grid

_COLUMNS = 9  # that are traced in each row, besides the one nearest the axis
_RAYS_AT_ONCE = 10**6
_BORDER = 1.5  # voxels beyond the outermost centres: interpolation reaches one


@dataclass(frozen=True)
class Shadow:
    """The views and detector rows that hold every ray through a slab. Both are empty if there is none."""

    views: range
    rows: range

    def __bool__(self) -> bool:
        return bool(self.views)

    @property
    def lines(self) -> int:
        return len(self.views) * len(self.rows)


def traced_columns(beams: Beams) -> np.ndarray:
    nearest = np.abs(beams.offsets()).argmin()
    return np.unique([*np.linspace(0, beams.columns - 1, _COLUMNS).astype(int), nearest])


def heights(beams: Beams, columns: np.ndarray | slice, radius: float) -> tuple[np.ndarray, np.ndarray]:
    """The least and greatest z [view, row, column] of those columns' rays inside a cylinder about the axis."""
    points, heading = (np.moveaxis(vectors, -1, 0) for vectors in beams.rays(columns=columns))
    level = (heading[0] ** 2 + heading[1] ** 2).clip(1e-12)
    x, y, z = points - heading * (points[0] * heading[0] + points[1] * heading[1]) / level
    rise = np.abs(heading[2]) * np.sqrt((radius**2 - x**2 - y**2).clip(0) / level)
    return z - rise, z + rise


def hull(chosen: np.ndarray, first: int = 0) -> range:
    """From the first true entry to the last, with the entries counted from `first`."""
    where = np.flatnonzero(chosen) + first
    return range(int(where[0]), int(where[-1]) + 1) if len(where) else range(0)


def shadows(beams: Beams, views: range, grid: Grid, slabs: list[range]) -> list[Shadow]:
    """Among those views, for each of those runs of slices. It errs on the side of too many rays."""
    columns, z = traced_columns(beams), grid.coordinates()[2].ravel()
    radius = float(np.hypot(*(np.array(grid.shape[1:]) / 2 + _BORDER))) * grid.pixel
    hit_views, hit_rows = np.zeros((len(slabs), len(views)), bool), np.zeros((len(slabs), beams.rows), bool)
    step = max(1, _RAYS_AT_ONCE // (beams.rows * len(columns)))
    for first in range(0, len(views), step):
        some = views[first : first + step]
        ends = np.array(heights(beams.take(slice(some.start, some.stop)), columns, radius))
        between = np.abs(np.diff(ends)).max((0, 3), initial=0) / 2  # for the columns that were not traced
        bottom, top = ends[0].min(2) - between, ends[1].max(2) + between
        for n, slab in enumerate(slabs):
            hit = (top >= z[slab[0]] - _BORDER * grid.pixel) & (bottom <= z[slab[-1]] + _BORDER * grid.pixel)
            hit_views[n, first : first + step] = hit.any(1)
            hit_rows[n] |= hit.any(0)
    return [Shadow(hull(v, views.start), hull(r)) for v, r in zip(hit_views, hit_rows, strict=True)]


def all_rows(found: list[Shadow]) -> range:
    """The rows that hold those of every shadow."""
    found = [shadow for shadow in found if shadow]
    return range(min(s.rows.start for s in found), max(s.rows.stop for s in found)) if found else range(0)


def seen_from(beams: Beams, rows: range, grid: Grid, slices: range) -> tuple[Beams, Grid]:
    """Those rows and those slices as a scan of their own, with the slab's middle at the origin."""
    lowered = np.array([0, 0, (slices.start + slices.stop - grid.shape[0]) / 2 * grid.pixel])
    centre = beams.centre + (rows.start + rows.stop - beams.rows) / 2 * beams.up - lowered
    source = beams.source if beams.parallel else beams.source - lowered
    return replace(beams, source=source, centre=centre, rows=len(rows)), Grid(
        (len(slices), *grid.shape[1:]), grid.pixel
    )
