"""Regions that the maps mark out themselves, for when the user has drawn none."""

from collections.abc import Mapping

import numpy as np
from scipy.ndimage import uniform_filter

from ctrecon.analysis import volumes
from ctrecon.analysis.volumes import Computed, Volume

Maps = Mapping[str, np.ndarray]
_SMOOTHING = 3  # pixels, so that a peak is not one noisy pixel
_DENSE = 99  # the percentile of the total density that stands for the object's densest part
_AIR = 0.2  # of that density, below which a pixel is outside the object


def bulk_material(maps: Maps) -> str:
    """The one of which there is most, by mass."""
    return max(maps, key=lambda name: sum(block.sum(dtype=float) for block in volumes.blocks(maps[name])))


def object_region(maps: Maps) -> Computed:
    """Where the bulk material is present, or the others are denser than it. Dense inserts do not move the limit."""
    limit = _AIR * max(np.percentile(volumes.sample(maps[bulk_material(maps)]), _DENSE), 0)
    return volumes.combined(lambda *blocks: sum(blocks[1:], blocks[0]) > limit, *maps.values())


def bright_region(image: np.ndarray, inside: Volume) -> Computed:
    """The part of `inside` where a map, lightly smoothed, is above half its peak."""

    def smoothed(slab: slice) -> np.ndarray:
        block, own = volumes.read_around(image, slab, _SMOOTHING // 2)
        return uniform_filter(block, _SMOOTHING)[own]

    within = volumes.combined(lambda smooth, mask: np.where(mask, smooth, 0), Computed(image.shape, smoothed), inside)
    peak = max(volumes.value_range(within)[1], 0)
    return volumes.combined(lambda smooth: smooth > peak / 2, within)


def own_regions(maps: Maps) -> dict[str, Volume]:
    """The whole object, and the bright part of each map but that of the bulk material. None is empty."""
    inside, bulk = object_region(maps), bulk_material(maps)
    found = {"whole object": inside} | {
        f"{name} above half its peak": bright_region(image, inside) for name, image in maps.items() if name != bulk
    }
    return {name: mask for name, mask in found.items() if volumes.any_of(mask)}
