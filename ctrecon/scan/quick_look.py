"""A scan made smaller for a quick look: with fewer and larger pixels, with only some slices, or both.

The views and rows that it needs are read and cleaned at full resolution, like any scan's. Only then are pixels summed
(in model/quick_reading.py), so a fault is found in the pixel that has it, and is reported in the file's own numbers.
"""

import logging
import math
from collections.abc import Iterator
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctrecon.backend.ranks import Ranks
from ctrecon.errors import InputError
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.binning import Blocks, middle_blocks
from ctrecon.scan.description import ImageKeys, Selection
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.scan.faults.readout import LEAST_VIEWS
from ctrecon.scan.image import image_grid
from ctrecon.scan.reading import read
from ctrecon.scan.response import Response
from ctrecon.scan.scan import Scan
from ctrecon.scan.slab import Crossing, crossing

_MARGIN = 4  # slices beyond the rays that matter, which keep the poorly known ends of a slab away from them
_FEWEST = 4  # views and columns that binning must leave
_FEW_BLOCKS = 4  # of rows, below which a helix cannot spare the rows that are left over
log = logging.getLogger("ctrecon")


class Excerpt(Acquisition):
    """Some of the views and rows that an acquisition uses, which are counted among those. Its beam stays the same.

    Of several rows it must have two at least, as a lone one is taken to lie in the plane of the orbit.
    """

    def __init__(self, whole: Acquisition, views: range, rows: range, axis: float | None = None) -> None:
        layout = whole.layout
        self._whole, self._cut = whole, Blocks((len(layout.rows), layout.columns), rows, range(layout.columns))
        changes: dict[str, object] = {"views": _among(layout.views, views), "rows": _among(layout.rows, rows)}
        if axis is not None:
            changes["axis_column"] = axis
        super().__init__(whole.keys.model_copy(update=changes), whole.folder, whole.index)
        self.place = whole.place

    def _response(self) -> Response:
        return self._cut.response(self._whole.response)

    def summary(self) -> dict[str, Any]:
        return self._whole.summary()

    def stated_open_beam(self) -> np.ndarray | None:
        """`photons` is the count of the whole detector's brightest pixel."""
        if self.keys.sets("flat"):
            return super().stated_open_beam()
        stated = self._whole.stated_open_beam()
        return stated if stated is None or stated.shape[2] == 1 else self._cut.total(stated)


def _among(used: range, chosen: range) -> Selection:
    stored = used[chosen.start : chosen.stop : chosen.step]
    return Selection(start=stored.start, stop=stored[-1] + 1, step=stored.step)


@dataclass(frozen=True)
class Reduction:
    """How one acquisition becomes smaller."""

    excerpt: Excerpt  # what is read
    every: int  # so many of its views make way for one; above 1 only where cleaning needs more views than the solve
    blocks: Blocks  # of its pixels

    def beams(self, beams: Beams, height: float) -> Beams:
        """From the excerpt's rays, with z counted from that height in cm."""
        beams, drop = self.blocks.beams(beams.take(slice(None, None, self.every))), np.array([0, 0, height])
        return replace(
            beams, source=beams.source if beams.parallel else beams.source - drop, centre=beams.centre - drop
        )

    def acquisition(self, height: float) -> Acquisition:
        """The sizes, rays and spectra that the solve has. Its data come from the excerpt."""
        small = copy(self.excerpt)
        small.layout, small.placement = layout, placement = copy(small.layout), copy(small.placement)
        layout.views, layout.rows = layout.views[:: self.every], layout.rows[: len(self.blocks.rows)]
        layout.columns = len(self.blocks.columns)
        layout.pixels = len(layout.rows) * layout.columns
        placement.geometry = self.beams(_beams(self.excerpt), height)
        small.response = self.blocks.response(small.response)
        return small


class QuickScan(Scan):
    """Its `grid` is what is solved on: the slices that were asked for, which are `kept`, and a margin about them."""

    def __init__(
        self, whole: Scan, binning: int, slices: slice | None, clean: Cleaning, max_memory: int | None
    ) -> None:
        vars(self).update(vars(whole))
        self.max_memory = max_memory
        for acquisition in whole.acquisitions:
            _check(acquisition, binning, slices)
        axes, image = _find_axes(whole, binning, clean)
        coarse, middle = _coarser(image, binning)
        self.kept = solved = range(coarse.box[0])
        rays = [_coarse_rays(acquisition, binning) for acquisition in whole.acquisitions]
        if slices is not None:
            self.kept = _covering(slices, image, binning)
            solved, rays = _slab(whole.acquisitions, rays, coarse, middle, self.kept)
        self.cut_ends = [end for end, cut in ((-1, solved.start > 0), (1, solved.stop < coarse.box[0])) if cut]
        self.height, self.kept_height = (_height(part, coarse, middle) for part in (solved, self.kept))
        self.kept = range(self.kept.start - solved.start, self.kept.stop - solved.start)
        self.grid = Grid((len(solved), *coarse.shape[1:]), coarse.pixel) if coarse.dims == 3 else coarse
        self.reductions = [_reduction(a, *r, axis) for a, r, axis in zip(whole.acquisitions, rays, axes, strict=True)]
        self.acquisitions = [reduction.acquisition(self.height) for reduction in self.reductions]

    def excerpts(self) -> Scan:
        """What is read."""
        return _with(self, [reduction.excerpt for reduction in self.reductions])


def _with(scan: Scan, acquisitions: list[Acquisition]) -> Scan:
    other = copy(scan)
    other.acquisitions = acquisitions
    return other


def _beams(acquisition: Acquisition) -> Beams:
    assert isinstance(acquisition.placement.geometry, Beams)
    return acquisition.placement.geometry


def _check(acquisition: Acquisition, binning: int, slices: slice | None) -> None:
    layout = acquisition.layout
    if not isinstance(acquisition.placement.geometry, Beams):
        raise InputError(
            f"{'binning' if slices is None else 'slices'}: {acquisition.place} has matrix geometry, which does not "
            "tell where its rays lie, so it has no quick look"
        )
    if binning > 1 and binning > (most := min(len(layout.views), layout.columns) // _FEWEST):
        raise InputError(
            f"binning: {binning} leaves too little of the {len(layout.views)} views and {layout.columns} columns of "
            f"{acquisition.place}; the most is {max(most, 1)}"
        )


def _read_step(views: int, binning: int) -> int:
    """The largest step that takes in every view of the solve, and enough others to show faulty pixels."""
    steps = [step for step in range(1, binning + 1) if binning % step == 0 and views / step >= LEAST_VIEWS]
    return max(steps, default=1)


def _find_axes(scan: Scan, binning: int, clean: Cleaning) -> tuple[list[float | None], Grid]:
    """The axes that are "auto", from the rows in the plane of the orbit; and the whole image, which they may widen."""
    sought, axes = [a for a in scan.acquisitions if a.placement.find_axis], {}
    if not sought:
        return [None] * len(scan.acquisitions), scan.grid
    central = _with(scan, [_central_rows(acquisition, binning) for acquisition in sought])
    reading = read(central, lambda views, pixels: [views], Ranks(), np.dtype("f4"), clean, dict, lambda grid: False)
    for loaded in reading.loaded:
        axes[loaded.acquisition.index] = loaded.axis
        log.info("%s: the axis is at column %.2f.", loaded.acquisition.label, loaded.axis)
    rays = [a.placement.about_axis(axes[a.index]) if a.index in axes else _beams(a) for a in scan.acquisitions]
    image = image_grid(ImageKeys.parse(scan.description.get("image", {})), list(rays))
    return [axes.get(acquisition.index) for acquisition in scan.acquisitions], image


def _central_rows(acquisition: Acquisition, binning: int) -> Excerpt:
    beams = _beams(acquisition)
    heights = beams.take(slice(1)).rays(columns=[beams.columns // 2])[0][0, :, 0, 2]
    row = int(np.abs(heights - (heights.mean() if beams.parallel else beams.source[0, 2])).round(9).argmin())
    rows = range(beams.rows)[max(row - 1, 0) : row + 2]
    return Excerpt(acquisition, range(0, beams.views, _read_step(beams.views, binning)), rows)


def _coarser(image: Grid, binning: int) -> tuple[Grid, float]:
    """The grid of larger voxels, and the z of its middle in cm. Its slices are blocks, as a detector's rows are."""
    sides = [math.ceil(side / binning) for side in image.shape[-2:]]
    if image.dims == 2:
        return Grid(tuple(sides), image.pixel * binning), 0.0
    blocks = middle_blocks(image.shape[0], binning)
    middle = (blocks.start + (len(blocks) * blocks.step - image.shape[0]) / 2) * image.pixel
    return Grid((len(blocks), *sides), image.pixel * binning), middle


def _covering(slices: slice, image: Grid, binning: int) -> range:
    """The binned slices that hold those of the whole image."""
    if image.dims == 2:
        raise InputError(f"slices: the scan makes one image of {' × '.join(map(str, image.shape))}, and not a volume")
    count = image.shape[0]
    start, stop = slices.start or 0, slices.stop or count
    if stop > count or start >= count:
        raise InputError(f"slices: the volume has {count} slices, so they must lie within 0:{count}")
    blocks = middle_blocks(count, binning)
    first, last = (int(np.clip((n - blocks.start) // blocks.step, 0, len(blocks) - 1)) for n in (start, stop - 1))
    return range(first, last + 1)


def _height(slices: range, grid: Grid, middle: float) -> float:
    """The z in cm of the middle of those slices."""
    return middle + (slices.start + slices.stop - grid.box[0]) / 2 * grid.pixel


def _coarse_rays(acquisition: Acquisition, binning: int) -> tuple[range, Blocks]:
    """The views and the blocks of pixels that the whole of a binned volume takes."""
    beams, height = _beams(acquisition), binning
    if np.ptp(beams.centre[:, 2]) > 0 and beams.rows < _FEW_BLOCKS * binning:
        height = beams.rows // math.ceil(beams.rows / binning)
    rows, columns = middle_blocks(beams.rows, height), middle_blocks(beams.columns, binning)
    return range(0, beams.views, binning), Blocks((beams.rows, beams.columns), rows, columns)


def _slab(
    acquisitions: list[Acquisition], rays: list[tuple[range, Blocks]], grid: Grid, middle: float, kept: range
) -> tuple[range, list[tuple[range, Blocks]]]:
    """The slices that rays through the kept ones cross, with a margin; and the rays through any of those."""
    bottom = middle - (grid.shape[0] - 1) / 2 * grid.pixel

    def crossings(slices: range) -> Iterator[Crossing]:
        low, high = (bottom + n * grid.pixel for n in (slices.start - 0.5, slices.stop - 0.5))
        for acquisition, (views, blocks) in zip(acquisitions, rays, strict=True):
            beams = blocks.beams(_beams(acquisition).take(slice(None, None, views.step)))
            if (found := crossing(beams, grid, low, high)) is None:
                raise InputError(f"slices: no ray of {acquisition.place} passes through them")
            yield found

    ends = [round((z - bottom) / grid.pixel, 6) for found in crossings(kept) for z in (found.low, found.high)]
    solved = range(max(0, math.ceil(min(ends)) - _MARGIN), min(grid.shape[0], math.floor(max(ends)) + 1 + _MARGIN))
    needed = []
    for (views, blocks), found in zip(rays, crossings(solved), strict=True):
        rows = blocks.rows[found.rows.start : found.rows.stop]
        needed.append((views[found.views.start : found.views.stop], replace(blocks, rows=rows)))
    return solved, needed


def _reduction(whole: Acquisition, views: range, blocks: Blocks, axis: float | None) -> Reduction:
    step = _read_step(len(views) * views.step, views.step)
    rows = range(blocks.rows.start, blocks.rows[-1] + blocks.rows.step)
    if len(rows) == 1 or whole.response.glare or whole.response.object_scatter:  # those two come from every row
        rows = range(blocks.detector[0])
    starts = range(blocks.rows.start - rows.start, blocks.rows[-1] - rows.start + 1, blocks.rows.step)
    excerpt = Excerpt(whole, range(views.start, min(views[-1] + views.step, len(whole.layout.views)), step), rows, axis)
    return Reduction(excerpt, views.step // step, Blocks((len(rows), blocks.detector[1]), starts, blocks.columns))
