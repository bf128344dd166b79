"""How near maps are to a known truth."""

import math
from collections.abc import Iterator, Mapping
from itertools import product

import numpy as np
from scipy.ndimage import uniform_filter

from ctrecon.analysis import volumes
from ctrecon.analysis.regions import as_image
from ctrecon.errors import InputError
from ctrecon.io.arguments import wrong

_WINDOW = 7  # pixels across, for the structural similarity
_TILE = 48  # rows and columns of windows taken at once, as each window needs a dozen numbers


def compare(maps: dict[str, np.ndarray], truth: dict[str, np.ndarray]) -> dict[str, dict[str, float]]:
    if not isinstance(truth, Mapping):
        raise wrong("truth", "arrays by the maps' names", truth)
    found = {}
    for name in filter(truth.__contains__, maps):
        wanted = as_image(f"truth of {name}", truth[name], maps[name].shape)
        with np.errstate(divide="ignore", invalid="ignore"):
            found[name] = {key: float(value) for key, value in _measures(maps[name], wanted).items()}
    if not found:
        raise InputError(f"truth: it has none of the maps {', '.join(maps)}")
    return found


def _measures(image: np.ndarray, wanted: np.ndarray) -> dict[str, float]:
    """The relative measures are those of Gao, Pan and Chen: of the map, and of its anisotropic total variation."""
    error = size = np.float64(0)
    for block, truth in zip(volumes.blocks(image), volumes.blocks(wanted), strict=True):
        error += np.square(np.subtract(block, truth, dtype=float)).sum()
        size += np.square(truth, dtype=float).sum()
    rmse, (low, high) = np.sqrt(error / image.size), volumes.value_range(wanted)
    return {
        "rmse": rmse,
        "psnr_db": 20 * np.log10(max(-low, high) / rmse),
        "ssim": ssim(image, wanted, high - low),
        "relative_error": np.sqrt(error / size),
        "relative_tv": np.abs(total_variation(image) / total_variation(wanted) - 1),
    }


def total_variation(image: np.ndarray) -> np.float64:
    total = np.float64(0)
    for slab in volumes.slabs_of(image):
        block = volumes.read(image, slice(slab.start, slab.stop + 1)).astype(float)
        own = block[: slab.stop - slab.start]
        total += sum(np.abs(np.diff(values, axis=axis)).sum() for axis, values in enumerate((block, own, own)))
    return total


def ssim(image: np.ndarray, wanted: np.ndarray, span: float) -> float:
    """Wang, Bovik, Sheikh and Simoncelli's structural similarity. `span` is the range of the wanted values."""
    size = [_WINDOW if length >= _WINDOW else 1 for length in volumes.box_of(image)]
    inner = tuple(slice(width // 2, -(width // 2) or None) for width in size)
    unbiased, total, windows = math.prod(size) / max(math.prod(size) - 1, 1), 0.0, 0
    for x, y in zip(_tiles(image, size), _tiles(wanted, size), strict=True):
        a, b, aa, bb, ab = (uniform_filter(v, size)[inner] for v in (x, y, x * x, y * y, x * y))
        level = (2 * a * b + (0.01 * span) ** 2) / (a * a + b * b + (0.01 * span) ** 2)
        detail = (2 * unbiased * (ab - a * b) + (0.03 * span) ** 2) / (
            unbiased * (aa - a * a + bb - b * b) + (0.03 * span) ** 2
        )
        total, windows = total + float((level * detail).sum()), windows + a.size
    return total / windows


def _tiles(image: np.ndarray, size: list[int]) -> Iterator[np.ndarray]:
    """Overlapping parts, such that each window of that size lies within just one."""
    slices, rows, columns = volumes.box_of(image)
    for slab in volumes.slabs_of(image, least=2 * _WINDOW):
        if slab.start + size[0] <= slices:
            block = volumes.read(image, slice(slab.start, slab.stop + size[0] - 1))
            for row, column in product(range(0, rows - size[1] + 1, _TILE), range(0, columns - size[2] + 1, _TILE)):
                yield block[:, row : row + _TILE + size[1] - 1, column : column + _TILE + size[2] - 1].astype(float)
            del block  # before the next is read
