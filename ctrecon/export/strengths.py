"""The table of a sweep: how smooth each strength of the prior makes the maps, and what that costs."""

import numpy as np

from ctrecon.analysis.contents import bright_region, object_region
from ctrecon.reconstruction.result import Result

_TITLES = (
    *("material", "strength", "roughness_g_cm3", "bright_mean_g_cm3", "resolution_mm", "misfit_over_noise"),
    *("iterations", "converged"),
)
_LAG = 3  # pixels; nearer ones share much of their noise
_MEDIAN_OF_GAUSSIAN = 0.6745  # of its absolute value, in deviations


def middle_result(results: dict[float, Result]) -> Result:
    """The one that sets the planes, grey scales and regions for all."""
    return list(results.values())[len(results) // 2]


def sweep_table(results: dict[float, Result]) -> list[tuple]:
    """The titles, and a row for each material and strength. docs/results.md explains the columns."""
    middle = middle_result(results)
    inside = object_region(middle.materials)
    rows: list[tuple] = [_TITLES]
    for name, reference in middle.materials.items():
        bright = bright_region(reference, inside)
        for strength, result in results.items():
            image = result.materials[name]
            mean = float(image[bright].mean(dtype=float)) if bright.any() else np.nan
            misfit = max((residual["typical"] for residual in result.residuals), default=np.nan)
            figures = (_roughness(image, inside), mean, result.resolution_mm.get(name, np.nan), misfit)
            rows.append((name, strength, *figures, result.iterations, "yes" if result.converged else "no"))
    return rows


def _roughness(image: np.ndarray, inside: np.ndarray) -> float:
    """From second differences along the rows, scaled to the deviation of noise that pixels do not share.

    Those are blind to a slope, and their median passes over the few that cross an edge.
    """
    parts = (np.s_[..., : -2 * _LAG], np.s_[..., _LAG:-_LAG], np.s_[..., 2 * _LAG :])
    usable = np.logical_and.reduce([inside[part] for part in parts])
    if not usable.any():
        return np.nan
    left, middle, right = (image[part][usable] for part in parts)
    return float(np.median(np.abs(left - 2 * middle + right)) / (_MEDIAN_OF_GAUSSIAN * np.sqrt(6)))
