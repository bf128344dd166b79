"""The table of a sweep: how smooth each strength of the prior makes the maps, and what that costs."""

import numpy as np

from ctrecon.analysis import volumes
from ctrecon.analysis.contents import bright_region, object_region
from ctrecon.analysis.regions import means
from ctrecon.analysis.volumes import Volume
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
        images = [result.materials[name] for result in results.values()]
        bright = means(images, [bright_region(reference, inside)])[0][0].tolist()
        for (strength, result), image, mean in zip(results.items(), images, bright, strict=True):
            misfit = max((residual["typical"] for residual in result.residuals), default=np.nan)
            figures = (_roughness(image, inside), mean, result.resolution_mm.get(name, np.nan), misfit)
            rows.append((name, strength, *figures, result.iterations, "yes" if result.converged else "no"))
    return rows


def _roughness(image: np.ndarray, inside: Volume) -> float:
    """From second differences along the rows, scaled to the deviation of noise that pixels do not share.

    Those are blind to a slope, and their median passes over the few that cross an edge.
    """
    steps = volumes.sample(volumes.combined(_second_differences, image, inside))
    steps = steps[~np.isnan(steps)]
    return float(np.median(np.abs(steps)) / (_MEDIAN_OF_GAUSSIAN * np.sqrt(6))) if steps.size else np.nan


def _second_differences(image: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """NaN where one of the three pixels is not inside."""
    known, found = np.where(inside, image, np.nan), np.full_like(image, np.nan)
    found[..., _LAG:-_LAG] = known[..., : -2 * _LAG] - 2 * known[..., _LAG:-_LAG] + known[..., 2 * _LAG :]
    return found
