"""Regions that the maps mark out themselves, for when the user has drawn none."""

import numpy as np
from scipy.ndimage import uniform_filter

Maps = dict[str, np.ndarray]
_SMOOTHING = 3  # pixels, so that a peak is not one noisy pixel
_DENSE = 99  # the percentile of the total density that stands for the object's densest part
_AIR = 0.2  # of that density, below which a pixel is outside the object


def bulk_material(maps: Maps) -> str:
    """The one of which there is most, by mass."""
    return max(maps, key=lambda name: maps[name].sum(dtype=float))


def object_region(maps: Maps) -> np.ndarray:
    """Where the bulk material is present, or the others are denser than it. Dense inserts do not move the limit."""
    bulk = maps[bulk_material(maps)]
    total = sum(maps.values(), np.zeros_like(bulk))
    return total > _AIR * max(np.percentile(bulk, _DENSE), 0)


def bright_region(image: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """The part of `inside` where a map, lightly smoothed, is above half its peak."""
    smooth = uniform_filter(image, _SMOOTHING)
    return inside & (smooth > smooth.max(where=inside, initial=0) / 2)


def own_regions(maps: Maps) -> dict[str, np.ndarray]:
    """The whole object, and the bright part of each map but that of the bulk material. None is empty."""
    inside, bulk = object_region(maps), bulk_material(maps)
    found = {"whole object": inside} | {
        f"{name} above half its peak": bright_region(image, inside) for name, image in maps.items() if name != bulk
    }
    return {name: mask for name, mask in found.items() if mask.any()}
