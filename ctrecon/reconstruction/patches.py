"""Host arrays that cover a box of a run's grid, such as a region or a result's maps. They go in slab by slab."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter

from ctrecon.arrays import Array
from ctrecon.model.problem import Problem
from ctrecon.slabs import each_slab


def paste(problem: Problem, values: np.ndarray, corner: tuple[int, ...], image: Array) -> None:
    """Put the values in one image of the run, from that corner on."""
    box = [slice(first, first + length) for first, length in zip(corner, values.shape, strict=True)]
    if problem.grid.dims == 2:
        image[*box] = problem.backend.array(values)
        return
    for slab in each_slab(change=[image]):
        for z in range(max(slab.slices.start, box[0].start), min(slab.slices.stop, box[0].stop)):
            slab.arrays[0][z - slab.slices.start, *box[1:]] = problem.backend.array(values[z - box[0].start])


def window_corner(problem: Problem) -> tuple[int, ...]:
    """Where a result's maps begin in the run's grid, which may have a border around them."""
    return tuple(cut.indices(n)[0] for cut, n in zip(problem.reading.window, problem.grid.shape, strict=True))


@dataclass(frozen=True)
class Region:
    """A mask, cut to the box that holds it."""

    mask: np.ndarray
    corner: tuple[int, ...]

    @classmethod
    def of(cls, mask: np.ndarray, corner: tuple[int, ...]) -> "Region":
        """From a mask that begins at that corner."""
        axes = range(mask.ndim)
        used = [np.flatnonzero(mask.any(tuple(other for other in axes if other != axis))) for axis in axes]
        box = [slice(int(places[0]), int(places[-1]) + 1) for places in used]
        return cls(mask[*box], tuple(first + cut.start for first, cut in zip(corner, box, strict=True)))

    def indicator(self, problem: Problem) -> Array:
        """An image that is one in the region, and zero elsewhere."""
        paste(problem, self.mask, self.corner, image := problem.zeros())
        return image

    def means(self, problem: Problem, x: Array) -> np.ndarray:
        indicator = self.indicator(problem)
        return np.array([float((image * indicator).sum(dtype=float)) for image in x]) / np.count_nonzero(self.mask)

    def add(self, problem: Problem, amounts: np.ndarray, x: Array) -> None:
        """Raise each map by its amount in the region."""
        indicator = self.indicator(problem)
        for image, amount in zip(x, amounts.tolist(), strict=True):
            image += amount * indicator

    def is_within(self, pixels: int, other: "Region") -> bool:
        """Whether the two come that near, along every axis."""
        first, others_first = np.array(self.corner) - pixels, np.array(other.corner)
        low = np.maximum(first, others_first)
        high = np.minimum(first + self.mask.shape + 2 * pixels, others_first + other.mask.shape)
        if (low >= high).any():
            return False
        grown = maximum_filter(np.pad(self.mask, pixels), 2 * pixels + 1)
        mine, theirs = (tuple(map(slice, low - start, high - start)) for start in (first, others_first))
        return bool((grown[mine] & other.mask[theirs]).any())
