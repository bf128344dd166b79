"""Takes a split volume's numbers to the host, and to and from files."""

from collections.abc import Iterator, Sequence
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrecon.slabs.array import SlabArray
from ctrecon.slabs.places import assign, to_host
from ctrecon.slabs.scratch import Scratch
from ctrecon.slabs.walk import each_slab

if TYPE_CHECKING:
    from ctrecon.arrays import Array, Scalar

_LARGE = 16 << 20  # bytes of maps, from which a run in slabs leaves them in a scratch file


def total_over(image: "Array", shares: Sequence["Scalar"]) -> "Scalar":
    """The sum of one number for each slab of that image, over the ranks that have any."""
    if isinstance(image, SlabArray):
        return sum(image.slabs.gather(sum(map(float, shares))))
    return shares[0] if len(shares) == 1 else sum(map(float, shares))


def collect(image: "Array", window: Sequence[slice] = (), everywhere: bool = True) -> np.ndarray | None:
    """A copy on the host of that window, which cuts the last axes. Every rank must make the call.

    Without `everywhere`, only the first rank gets a split volume, and the others None.
    """
    if not isinstance(image, SlabArray):
        return to_host(image[..., *window]).copy()
    slices, *within = (range(n)[cut] for n, cut in zip(image.slabs.shape, window or [slice(None)] * 3, strict=True))
    shape, ranks = (*image.shape[:-3], len(slices), *map(len, within)), image.slabs.ranks
    arriving = _pieces(image, slices, window[1:] or [slice(None)] * 2, everywhere)
    if ranks and ranks.rank and not everywhere:
        for _ in arriving:
            pass
        return None
    if prod(shape) * image.dtype.itemsize < _LARGE:
        return np.concatenate([block for _, block in arriving], -3)
    scratch, slice_bytes = Scratch(), prod(shape[-2:]) * image.dtype.itemsize
    for first, block in arriving:
        for n, volume in enumerate(block.reshape(-1, *block.shape[-3:])):
            scratch.write((n * len(slices) + first) * slice_bytes, volume)
    return scratch.mapped(shape, image.dtype)


def _pieces(image: SlabArray, slices: range, within: Sequence[slice], everywhere: bool) -> Iterator[tuple[int, Any]]:
    """Every rank's slabs in turn, each with its first slice's place among `slices`."""
    ranks = image.slabs.ranks
    for owner, slabs in enumerate(image.slabs.gather(image.slabs.mine)):
        for slab in slabs:
            if wanted := range(max(slab.start, slices.start), min(slab.stop, slices.stop)):
                mine = ranks is None or ranks.rank == owner
                block = to_host(image.read(wanted)[..., *within]) if mine else None
                yield wanted.start - slices.start, ranks.pass_on(block, owner, everywhere) if ranks else block


def write_slabs(image: "Array", dataset: Any) -> None:
    """Put this rank's slices in their place in an array of the whole shape, such as an HDF5 dataset."""
    if not isinstance(image, SlabArray):
        dataset[...] = to_host(image)
        return
    for slab in each_slab([image], thickness=image.slabs.thickness):
        dataset[..., slab.slices.start : slab.slices.stop, :, :] = to_host(slab.arrays[0])


def read_slabs(dataset: Any, image: "Array") -> None:
    """The reverse of `write_slabs`, into an image that exists."""
    if not isinstance(image, SlabArray):
        for n, channel in enumerate(image):
            assign(channel, np.asarray(dataset[n], image.dtype))
        return
    for slab in image.slabs.mine:
        image.write(slab.start, np.asarray(dataset[..., slab.start : slab.stop, :, :], image.dtype))
