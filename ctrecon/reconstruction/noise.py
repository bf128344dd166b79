"""Poisson counts that depend neither on how the views are split, nor on rounding in their means.

The usual generators use up more random numbers for some counts than for others. The least change in one mean can then
change every count after it. Here each ray has one random number, and its count is that quantile of its distribution.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import ndtr

_FEW = 10  # photons, below which the distribution is summed term by term
_MOST_TERMS = 50  # of that sum; a higher count has a chance below 10⁻¹⁹


def draw_counts(means: np.ndarray, seed: Sequence[int]) -> np.ndarray:
    means = means.astype(float)
    normal = np.random.default_rng(seed).standard_normal(means.shape)
    few = means < _FEW
    counts = _from_normal(np.where(few, _FEW, means), normal)
    counts[few] = _by_summing(means[few], ndtr(normal[few]))
    return counts


def _from_normal(means: np.ndarray, z: np.ndarray) -> np.ndarray:
    """The expansion of the quantile in Giles, "Algorithm 955", ACM Trans. Math. Softw. 42 (2016)."""
    root, square = np.sqrt(means), z * z
    return np.floor(means + root * z + (2 + square) / 6 - z * (2 + square) / (72 * root)).clip(0)


def _by_summing(means: np.ndarray, chances: np.ndarray) -> np.ndarray:
    counts, term = np.zeros_like(means), np.exp(-means)
    left = chances - term
    for count in range(1, _MOST_TERMS):
        if not (more := left > 0).any():
            break
        counts += more
        term *= means / count
        left -= term
    return counts
