"""Carries sinograms between the ranks that own the views and the slabs that their rays cross.

Every rank has as many parts of the views, and as many slabs to project. For one part of each rank, the ranks go
through their slabs in step, and only the rows and views in a slab's shadow are sent.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.backend.base import Backend
from ctrecon.backend.ranks import Ranks
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.projectors.layers import SLICES
from ctrecon.projectors.shadows import Shadow, all_rows, shadows
from ctrecon.slabs import SlabArray
from ctrecon.slabs.layout import Slabs


def projected_slabs(slices: int, ranks: Ranks, thickness: int) -> list[list[range]]:
    """As [step, rank]. None is thicker than that, unless a rank would be left with an empty one."""
    shares = [ranks.share(slices, rank) for rank in range(ranks.size)]
    count, unit = min(-(-max(map(len, shares)) // thickness), *map(len, shares)), 1
    if count > 1 and thickness >= SLICES:  # the CPU's projector pays for whole layers, so cut between them
        layers = [-(-len(share) // SLICES) for share in shares]
        if (steps := -(-max(layers) // (thickness // SLICES))) <= min(layers):
            count, unit = steps, SLICES

    def slab(share: range, step: int) -> range:
        units = -(-len(share) // unit)
        return share[units * step // count * unit : units * (step + 1) // count * unit]

    return [[slab(share, step) for share in shares] for step in range(count)]


class Overlaps:
    """For this rank's `views` of `beams`. Every rank must make it, and each call, at the same time."""

    def __init__(
        self, beams: Beams, views: range, grid: Grid, slabs: Slabs, thickness: int, backend: Backend, ranks: Ranks
    ) -> None:
        self.beams, self.views, self.grid, self.slabs = beams, views, grid, slabs
        self.backend, self.ranks = backend, ranks
        steps = projected_slabs(grid.shape[0], ranks, thickness)
        found = shadows(beams, views, grid, [slab for step in steps for slab in step])
        everyones = ranks.gather([found[n : n + ranks.size] for n in range(0, len(found), ranks.size)])
        self.slices = [step[ranks.rank] for step in steps]  # of this rank's slab in each step
        self.cast: list[list[Shadow]] = []  # [step, rank]: by that rank's slab, on this one's views
        self.caught: list[list[Shadow]] = []  # [step, rank]: by this rank's slab, on that one's views
        for step in zip(*everyones, strict=True):  # as [owner of the views, owner of the slab]
            # A slab takes the same rows from every rank, so that one projection serves them all.
            rows = [all_rows(list(of_slab)) for of_slab in zip(*step, strict=True)]
            self.cast.append([Shadow(s.views, r) for s, r in zip(step[ranks.rank], rows, strict=True)])
            self.caught.append([Shadow(of_views[ranks.rank].views, rows[ranks.rank]) for of_views in step])

    def to_slab(self, step: int, sinogram: Array) -> list[Array]:
        """From each rank's sinogram [material, view, pixel], what lies in the shadow of this rank's slab."""
        outgoing = [self._window(sinogram, shadow) for shadow in self.cast[step]]
        return self._swap(outgoing, self.caught[step], len(sinogram))

    def add_from_slab(self, step: int, pieces: list[Array], sinogram: Array) -> None:
        """The reverse: each rank gains the piece [material, view, row, column] that this one's slab has for it."""
        for shadow, piece in zip(self.cast[step], self._swap(pieces, self.cast[step], len(sinogram)), strict=True):
            if shadow:
                window = self._window(sinogram, shadow)
                window += piece

    @contextmanager
    def changing(self, step: int, image: Array) -> Iterator[Array]:
        """This rank's slab of the image, which is then put back."""
        block, slices = self.block(step, image), self.slices[step]
        yield block
        if not isinstance(image, SlabArray):
            image[:, slices.start : slices.stop] = block
        elif block is not image.resident:
            image.write(slices.start, block)

    def block(self, step: int, image: Array) -> Array:
        slices = self.slices[step]
        self.slabs.free_workspace()  # whose room the rays now need
        if not isinstance(image, SlabArray):
            return image[:, slices.start : slices.stop].copy()
        whole = image.resident if slices == image.slabs.owned else None
        return whole if whole is not None and whole.flags.c_contiguous else image.read(slices)

    def _window(self, sinogram: Array, shadow: Shadow) -> Array | None:
        if not shadow:
            return None
        views, rows = (shadow.views.start - self.views.start, shadow.views.stop - self.views.start), shadow.rows
        detector = sinogram.reshape(len(sinogram), len(self.views), self.beams.rows, -1)
        return detector[:, slice(*views), rows.start : rows.stop]

    def _swap(self, pieces: list[Array], expected: list[Shadow], materials: int) -> list[Array]:
        """One piece for each rank goes out, and one from each comes in. An empty shadow has None."""
        me, columns = self.ranks.rank, self.beams.columns
        outgoing = {
            rank: np.ascontiguousarray(to_host(piece))
            for rank, piece in enumerate(pieces)
            if piece is not None and rank != me
        }
        incoming = {
            rank: np.empty((materials, len(shadow.views), len(shadow.rows), columns), self.backend.dtype)
            for rank, shadow in enumerate(expected)
            if shadow and rank != me
        }
        self.ranks.exchange(outgoing, incoming)
        arrived = {rank: self.backend.array(piece) for rank, piece in incoming.items()} | {me: pieces[me]}
        return [arrived.get(rank) for rank in range(self.ranks.size)]
