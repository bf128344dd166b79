"""Walking a map some slices at a time, so that it need never be in memory whole. An image is a volume of one slice."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np

from ctrecon.io.mapped import mapping_of, release
from ctrecon.slabs.scratch import Scratch

SLAB_VOXELS = 1 << 20  # in a slab, unless one slice has more
MAPPED_BYTES = 1 << 26  # from which arrays are left in a file
_MOST_SAMPLES = 1 << 21  # voxels from which a percentile is taken


@dataclass(frozen=True)
class Computed:
    """A volume that is worked out as it is read. `slices` gives [slice, row, column] for a range of them."""

    shape: tuple[int, ...]
    slices: Callable[[slice], np.ndarray]


Volume: TypeAlias = np.ndarray | Computed


def box_of(volume: Volume) -> tuple[int, ...]:
    return (1, *volume.shape)[-3:]


def slabs_of(volume: Volume, least: int = 1) -> Iterator[slice]:
    """The ranges of slices in which to walk it, each but the last at least so thick."""
    slices, rows, columns = box_of(volume)
    thickness = max(SLAB_VOXELS // (rows * columns), least)
    return (slice(start, min(start + thickness, slices)) for start in range(0, slices, thickness))


def read(volume: Volume, slab: slice) -> np.ndarray:
    """Those slices as [slice, row, column]. They may be a view, so do not change them."""
    if isinstance(volume, Computed):
        return volume.slices(slab)
    part = np.asarray(volume if volume.ndim == 3 else volume[None])[slab]
    if mapping_of(part) is None:
        return part
    copy = part.copy()
    release(part)
    return copy


def read_around(volume: Volume, slab: slice, reach: int) -> tuple[np.ndarray, slice]:
    """With so many more slices on either side, as far as there are any; and the slab's place among them."""
    start = max(slab.start - reach, 0)
    return read(volume, slice(start, slab.stop + reach)), slice(slab.start - start, slab.stop - start)


def blocks(volume: Volume) -> Iterator[np.ndarray]:
    return (read(volume, slab) for slab in slabs_of(volume))


def combined(function: Callable[..., np.ndarray], *volumes: Volume) -> Computed:
    """A function that works voxel by voxel, or within each slice."""
    return Computed(volumes[0].shape, lambda slab: function(*(read(volume, slab) for volume in volumes)))


def whole(volume: Volume, beside: np.ndarray | None = None) -> np.ndarray:
    """As an array. If `beside` stays in a file, then this goes to a scratch file."""
    if not isinstance(volume, Computed):
        return volume
    dtype = read(volume, slice(0, 1)).dtype
    if mapping_of(beside) is None:
        values = np.empty(box_of(volume), dtype)
        for slab in slabs_of(volume):
            values[slab] = read(volume, slab)
        return values.reshape(volume.shape)
    scratch, written = Scratch(), 0
    for block in blocks(volume):
        scratch.write(written, block)
        written += block.nbytes
    return np.asarray(scratch.mapped(volume.shape, dtype))


def value_range(volume: Volume) -> tuple[float, float]:
    lows, highs = zip(*((block.min(), block.max()) for block in blocks(volume)), strict=True)
    return float(np.min(lows)), float(np.max(highs))


def any_of(mask: Volume) -> bool:
    return any(block.any() for block in blocks(mask))


def sample(volume: Volume) -> np.ndarray:
    """Every voxel of a small volume, and evenly spread ones of a large."""
    step = math.ceil(math.prod(volume.shape) / _MOST_SAMPLES)
    while math.gcd(step, math.prod(volume.shape[-2:])) > 1:  # or the same columns would be taken again and again
        step += 1
    area = math.prod(volume.shape[-2:])
    parts = [read(volume, slab).ravel()[-slab.start * area % step :: step].copy() for slab in slabs_of(volume)]
    return np.concatenate(parts)
