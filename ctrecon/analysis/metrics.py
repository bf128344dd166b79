"""How near maps are to a known truth."""

import math
from collections.abc import Mapping

import numpy as np
from scipy.ndimage import uniform_filter

from ctrecon.analysis.regions import as_image
from ctrecon.errors import InputError
from ctrecon.io.arguments import wrong


def compare(maps: dict[str, np.ndarray], truth: dict[str, np.ndarray]) -> dict[str, dict[str, float]]:
    """The relative measures are those of Gao, Pan and Chen: of the map, and of its anisotropic total variation."""
    if not isinstance(truth, Mapping):
        raise wrong("truth", "arrays by the maps' names", truth)
    found = {}
    for name in filter(truth.__contains__, maps):
        image = maps[name].astype(float)
        wanted = as_image(f"truth of {name}", truth[name], image.shape).astype(float)
        rmse = np.sqrt(np.mean((image - wanted) ** 2))
        with np.errstate(divide="ignore", invalid="ignore"):
            measures = {
                "rmse": rmse,
                "psnr_db": 20 * np.log10(np.abs(wanted).max() / rmse),
                "ssim": ssim(image, wanted),
                "relative_error": np.linalg.norm(image - wanted) / np.linalg.norm(wanted),
                "relative_tv": np.abs(total_variation(image) / total_variation(wanted) - 1),
            }
        found[name] = {key: float(value) for key, value in measures.items()}
    if not found:
        raise InputError(f"truth: it has none of the maps {', '.join(maps)}")
    return found


def total_variation(image: np.ndarray) -> np.ndarray:
    return np.sum([np.abs(np.diff(image, axis=axis)).sum() for axis in range(image.ndim)])


def ssim(image: np.ndarray, wanted: np.ndarray) -> float:
    """Wang, Bovik, Sheikh and Simoncelli's structural similarity, over windows seven pixels wide."""
    size = [7 if length >= 7 else 1 for length in image.shape]
    inner = tuple(slice(3, -3) if width > 1 else slice(None) for width in size)
    a, b, aa, bb, ab = (uniform_filter(v, size)[inner] for v in (image, wanted, image**2, wanted**2, image * wanted))
    unbiased, span = math.prod(size) / max(math.prod(size) - 1, 1), np.ptp(wanted)
    level = (2 * a * b + (0.01 * span) ** 2) / (a * a + b * b + (0.01 * span) ** 2)
    detail = (2 * unbiased * (ab - a * b) + (0.03 * span) ** 2) / (
        unbiased * (aa - a * a + bb - b * b) + (0.03 * span) ** 2
    )
    return float(np.mean(level * detail))
