"""Projection and filtered back projection of a volume in slabs.

A line integral is the sum of those through each slab alone, as Joseph's interpolation falls to zero outside one.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.base import Backend
from ctrecon.projectors.base import Projector
from ctrecon.projectors.choose import Choice, choose_projector, make_projector
from ctrecon.projectors.fbp import FilteredBackProjection
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.projectors.overlaps import Overlaps
from ctrecon.projectors.shadows import all_rows, seen_from, shadows
from ctrecon.slabs import SlabArray
from ctrecon.slabs.layout import cut


def choose_for_slabs(beams: Beams, grid: Grid, thickness: int, backend: Backend, wanted: str) -> Choice:
    """The whole volume would not fit a trial, so it is made on the lowest slab that is well inside the beam."""
    if backend.name != "cuda":
        return choose_projector(beams, grid, backend, wanted)
    slabs = cut(range(grid.shape[0]), thickness)
    found = shadows(beams, range(beams.views), grid, slabs)
    most = max(shadow.lines for shadow in found)
    slices, shadow = next(pair for pair in zip(slabs, found, strict=True) if pair[1].lines >= most / 2)
    views, rows = (shadow.views, shadow.rows) if shadow else (range(beams.views), range(beams.rows))
    return choose_projector(*seen_from(beams.take(np.array(views)), rows, grid, slices), backend, wanted)


class SlabProjector(Projector):
    """Its sinograms are of this rank's views, and its images are split. Every rank must make each call."""

    def __init__(self, overlaps: Overlaps, choice: Choice) -> None:
        beams, views, grid, backend = overlaps.beams, overlaps.views, overlaps.grid, overlaps.backend
        super().__init__(beams.take(slice(views.start, views.stop)), grid, backend)
        self.overlaps = overlaps
        self.of_slabs: list[Projector | None] = []
        for slices, caught in zip(overlaps.slices, overlaps.caught, strict=True):
            crossing = beams.take(np.array([view for shadow in caught for view in shadow.views], int))
            scan = seen_from(crossing, all_rows(caught), grid, slices)
            self.of_slabs.append(make_projector(*scan, backend, choice) if any(caught) else None)

    def adjoint(self, y: Array, add_to: Array | None = None) -> Array:
        add_to = SlabArray.zeros(self.overlaps.slabs, (len(y),), y.dtype) if add_to is None else add_to
        return super().adjoint(y, add_to)

    def _project(self, x: Array, out: Array) -> None:
        self._check_shapes(x, out)
        out.fill(0)
        for step in range(len(self.of_slabs)):
            self.overlaps.add_from_slab(step, self._pieces(step, x), out)

    def _pieces(self, step: int, x: Array) -> list[Array]:
        """The slab's line integrals, for each rank."""
        projector, caught = self.of_slabs[step], self.overlaps.caught[step]
        if projector is None:
            return [None] * len(caught)
        lines = projector.forward(self.overlaps.block(step, x))
        lines = lines.reshape(*lines.shape[:2], -1, self.overlaps.beams.columns)
        ends = np.cumsum([len(shadow.views) for shadow in caught]).tolist()
        return [lines[:, end - len(s.views) : end] if s else None for s, end in zip(caught, ends, strict=True)]

    def _add_back(self, y: Array, image: Array) -> None:
        self._check_shapes(image, y)
        for step, projector in enumerate(self.of_slabs):
            pieces = [piece for piece in self.overlaps.to_slab(step, y) if piece is not None]
            if projector:
                lines = np.concatenate(pieces, 1).reshape(len(y), *projector.sinogram_shape)
                pieces.clear()
                with self.overlaps.changing(step, image) as block:
                    projector.adjoint(self.backend.xp.ascontiguousarray(lines), block)


class SlabBackProjection:
    """`FilteredBackProjection` into a split volume. `each` has the overlaps of every part that will be added."""

    def __init__(self, beams: Beams, each: list[Overlaps], materials: int) -> None:
        first = each[0]
        self.beams, self.each, self.backend = beams, {overlaps.views: overlaps for overlaps in each}, first.backend
        self.whole = FilteredBackProjection(beams, first.grid, first.backend, materials)
        self.sums = self.whole.sums = SlabArray.zeros(first.slabs, (materials + 1,), first.backend.dtype)

    def add(self, lines: Array, views: slice) -> None:
        """The rows of `lines` may be wider than the detector's, if those of `beams` are."""
        overlaps = copy(self.each[range(views.start, views.stop)])
        overlaps.beams = replace(overlaps.beams, columns=self.beams.columns)
        for step, (slices, caught) in enumerate(zip(overlaps.slices, overlaps.caught, strict=True)):
            pieces = overlaps.to_slab(step, lines)
            if not any(caught):
                continue
            scan = seen_from(self.beams, all_rows(caught), overlaps.grid, slices)
            of_slab = FilteredBackProjection(*scan, self.backend, len(lines))
            with overlaps.changing(step, self.sums) as of_slab.sums:
                for shadow, piece in zip(caught, pieces, strict=True):
                    if shadow:
                        piece = self.backend.xp.ascontiguousarray(piece).reshape(len(lines), len(shadow.views), -1)
                        of_slab.add(piece, slice(shadow.views.start, shadow.views.stop))

    def image(self) -> Array:
        return self.whole.image()
