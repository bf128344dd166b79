"""Tells a pixel's gain from the object: a gain stays put from view to view, and is unrelated to its neighbours'."""

from math import comb

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import binary_erosion, gaussian_filter1d, maximum_filter1d, median_filter

_LEAST_STRIPE = 0.004
_LEAST_SPREAD = 5e-4
_ALIKE = 0.3  # of a thin ridge's height, the least that it keeps wherever the pixels fall on it
_SHOULDER = 0.1  # likewise, the least that is left of it beside the ridge
_WALL_COLUMNS = 7
_LEAST_MIRRORED = 16  # columns
_SIGMA_PER_MAD = 1.48  # a Gaussian's deviation over its median absolute deviation
_MEDIAN_ERROR = 1.25  # √(π/2), the standard error of a median over that of a mean
_LOW_QUANTILE, _LOW_NORMAL = 0.3, 0.385  # a quantile, and its value for the magnitude of a unit Gaussian


def log_gains(profiles: np.ndarray, axis: float) -> tuple[np.ndarray, float]:
    """Gains [row, column] and their spread, from one bin's mean log signals [group of views, row, column].

    Both are zero unless they stand out.
    """
    gains = _stripes(profiles)
    if gains.any():  # a tube about the axis makes a stripe on either side of it
        level = _over_groups(profiles)
        ridges = level - median_filter(level, (1, 7), mode="nearest")
        for sign in (1, -1):
            gains[(sign * gains > 0) & mirrored(np.maximum(sign * ridges, sign * gains), axis)] = 0
        gains[np.abs(gains) < wall_heights(profiles, axis)] = 0
    gains[:, np.abs(np.arange(gains.shape[1]) - axis) < 3] = 0  # there, a stripe may be a thin rod or a ball's pole
    # The median over groups passes over every edge that moves.
    bends = np.diff(profiles - gains, 2)
    bend, error = _consensus(bends)
    spread = _spread(bends, bend, axis - 1)
    for row in range(len(gains) if spread else 0):
        gains[row] += _unbend(bend[row], error[row], spread)
        gains[row] += _in_air(profiles[:, row] - gains[row])
    return gains, spread


def mirrored(heights: np.ndarray, axis: float) -> np.ndarray:
    """Where a peak [row, column] has its like at the same distance on the other side of the axis."""
    columns = np.arange(heights.shape[1])
    opposite = np.round(2 * axis - columns).astype(int)
    seen = (opposite >= 0) & (opposite < len(columns)) & (np.abs(opposite - columns) > 3)
    return seen & (maximum_filter1d(heights, 3)[:, opposite.clip(0, len(columns) - 1)] > _ALIKE * heights)


def wall_heights(profiles: np.ndarray, axis: float) -> np.ndarray:
    """How high a stripe [row, column] the wall of a tube or a skull about the axis could make, in log signal.

    How its ridge looks depends on where the pixels fall. But it has a shoulder that is wider than any stripe, and the
    profile is rough on the other side of the axis too.
    """

    def roughness(values: np.ndarray) -> np.ndarray:
        bends = np.abs(np.diff(values, 2, prepend=values[..., :1], append=values[..., -1:]))
        bends = _over_groups(maximum_filter1d(bends, _WALL_COLUMNS))
        return np.maximum(bends - 2 * np.median(bends, 1, keepdims=True), 0)

    opposite = np.round(2 * axis - np.arange(profiles.shape[2])).astype(int)
    seen = (opposite >= 0) & (opposite < len(opposite))
    across = seen * roughness(profiles)[:, opposite.clip(0, len(opposite) - 1)]
    return np.minimum(across / _ALIKE, roughness(median_filter(profiles, (1, 1, 7), mode="nearest")) / _SHOULDER)


def _over_groups(values: np.ndarray) -> np.ndarray:
    """The median along the first axis. It is so short that sorting is several times quicker than NumPy's median."""
    ordered = np.sort(values, 0)
    return (ordered[(len(values) - 1) // 2] + ordered[len(values) // 2]) / 2


def _consensus(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The median over groups, and its standard error."""
    middle = _over_groups(values)
    deviation = _SIGMA_PER_MAD * _over_groups(np.abs(values - middle))
    return middle, _MEDIAN_ERROR * maximum_filter1d(deviation, 3) / len(values) ** 0.5


def _stripes(profiles: np.ndarray) -> np.ndarray:
    """A clear step that is undone within three columns. The rim of a centred object is a step that is not."""
    steps, error = _consensus(np.diff(profiles))
    steps -= median_filter(steps, (1, 9), mode="nearest")
    usual = _SIGMA_PER_MAD * np.median(np.abs(steps), 1, keepdims=True)
    steps *= np.abs(steps) > np.maximum(5 * np.maximum(error, usual), _LEAST_STRIPE)
    gains = np.zeros(profiles.shape[1:])
    for row, first in np.argwhere(steps):
        for last in range(first + 1, min(first + 4, steps.shape[1])):
            up, down = steps[row, first], steps[row, last]
            if up * down < 0 and 0.6 < -up / down < 1 / 0.6:
                gains[row, first + 1 : last + 1] = (up - down) / 2
                steps[row, [first, last]] = 0
    return gains


def _spread(bends: np.ndarray, bend: np.ndarray, axis: float) -> float:
    """The deviation of the gains, if the two halves of the scan share a roughness that is white.

    The object is rough only in places, so a low quantile passes it over. What is the same on both sides of the axis
    is a centred object's.
    """

    def roughness(values: np.ndarray, order: int) -> float:
        return float(
            np.quantile(np.abs(np.diff(values, order - 2)), _LOW_QUANTILE)
            / (_LOW_NORMAL * comb(2 * order, order) ** 0.5)
        )

    def noise_of(run: int) -> float:
        """From halves that take so many groups in turn."""
        first = np.arange(len(bends)) // run % 2 == 0
        return roughness(_over_groups(bends[first]) - _over_groups(bends[~first]), 5) / 2

    shared, noise = roughness(bend, 5), noise_of(1)
    if shared > 2.5 * noise:  # one split may be quiet by chance
        noise = float(np.mean([noise, noise_of(2), noise_of(3)]))
    clear = shared > max(2.5 * noise, _LEAST_SPREAD, 0.7 * roughness(bend, 2))
    reach = int(min(axis, bend.shape[1] - 1 - axis))
    if clear and reach >= _LEAST_MIRRORED:
        right = np.arange(int(axis) + 1, int(axis) + reach)
        unlike = roughness(bend[:, right] - bend[:, round(2 * axis) - right], 5) / 2**0.5
        clear = unlike > max(_ALIKE * shared, 2 * noise)
    return (shared**2 - noise**2) ** 0.5 if clear else 0.0


def _in_air(profiles: np.ndarray) -> np.ndarray:
    """Beyond the object's reach, whatever is not smooth is gain."""
    level = _over_groups(profiles)
    quiet = (np.abs(level) < 0.05) & (np.ptp(profiles, axis=0) < 0.05)
    air = binary_erosion(
        np.minimum.accumulate(quiet) | np.minimum.accumulate(quiet[::-1])[::-1], iterations=3, border_value=1
    )
    return air * (level - gaussian_filter1d(level * air, 15) / gaussian_filter1d(1.0 * air, 15).clip(1e-9))


def _unbend(bend: np.ndarray, error: np.ndarray, spread: float) -> np.ndarray:
    """The likeliest white gains, given second differences in which the object's own curvature is one more error."""
    bend = bend - gaussian_filter1d(median_filter(gaussian_filter1d(bend, 2.5), 15), 4)
    curvature = maximum_filter1d(np.abs(gaussian_filter1d(bend, 3)), 7)
    left = np.where(np.abs(bend) > 10 * spread, 2 * bend, 0)
    for _ in range(4):
        weights = spread**2 / (0.1 * error**2 + curvature**2 + maximum_filter1d(left**2, 3) + (0.01 * spread) ** 2)
        bands = np.zeros((3, len(bend) + 2))
        bands[0] = 1 + np.convolve(weights, [1, 4, 1])
        bands[1, :-1], bands[2, :-2] = np.convolve(weights, [-2, -2]), weights
        gains = solveh_banded(bands, np.convolve(weights * bend, [1, -2, 1]), lower=True)
        left = bend - np.diff(gains, 2)
    return gains
