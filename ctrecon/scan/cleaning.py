"""Finds faulty pixels and drifted gains. Its tallies are plain sums, so they do not depend on how views are split."""

from math import comb

import numpy as np
from scipy.linalg import solveh_banded
from scipy.ndimage import median_filter

from ctrecon.backend.ranks import Ranks

_GROUPS = 6  # of views, by angle. The object moves between groups, and a pixel's gain does not.
_LEAST_COLUMNS = 32


def outliers(signal: np.ndarray, weights: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices of values far from both neighbours along the row; and which of them no object could cause.

    The neighbours lie one column away, or two for a pair of bad pixels. Zeros amid darkness are not outliers.
    """
    rows, flat = signal.reshape(-1, columns), signal.reshape(-1)
    # A cheap first cut: a step to one side that is large, and far beyond the noise.
    step = np.zeros(rows.shape, bool)
    larger, jump = np.maximum(rows[:, 1:], rows[:, :-1]), np.abs(np.diff(rows))
    step[:, 1:] = (3 * jump > larger) & (jump * jump * weights.reshape(rows.shape).max(1, keepdims=True) > 25 * larger)
    step[:, :-1] |= step[:, 1:]
    where = np.flatnonzero(step.reshape(-1) & (weights.reshape(-1) > 0))
    column, own, photons = where % columns, flat[where], weights.reshape(-1)[where]
    near = where[:, None] + np.array([-2, -1, 1, 2])
    near = np.where(
        np.abs(near - where[:, None] + column[:, None] - (columns - 1) / 2) < columns / 2,
        near,
        2 * where[:, None] - near,
    )
    around = np.sort(flat[near], 1)
    # Against the second darkest and second brightest, so that one bad neighbour hides nothing and an edge passes.
    low, high = around[:, 1], around[:, 2]
    dark = (own < low / 2) & ((low - own) ** 2 * photons > 36 * low) & (high < 1.5 * low)
    bright = (own > 1.5 * high) & ((own - high) ** 2 * photons > 49 * own) & (around[:, 0] > high / 2)
    bright |= (own > 1.5 * np.maximum(high, 1)) & ((own - high) ** 2 * photons > 49 * own)
    certain = (dark & (own == 0) & (low > 0.02)) | (bright & (own > 1.5))
    return where[dark | bright], certain[dark | bright]


class Cleaner:
    """Give it every view with `add`, call `decide`, and then `apply` it to every view."""

    def __init__(self, bins: int, rows: int, columns: int, angles: np.ndarray) -> None:
        self.columns, self.views = columns, len(angles)
        self.active = columns >= _LEAST_COLUMNS and self.views >= 4 * _GROUPS
        self.group = np.argsort(np.argsort(angles % (2 * np.pi), kind="stable")) * _GROUPS // len(angles)
        # For each group: Σ log signal, Σ its variance, the values summed, and the outliers.
        self.sums = np.zeros((4, _GROUPS * self.active, bins, rows * columns), np.float64)
        self.found: dict[range, tuple[np.ndarray, np.ndarray]] = {}
        self.masked = 0

    def add(self, views: range, signal: np.ndarray, weights: np.ndarray) -> None:
        if not self.active:
            return
        where, _ = self.found[views] = outliers(signal, weights, self.columns)
        b, view, pixel = np.unravel_index(where, signal.shape)
        group = self.group[views.start : views.stop]
        np.add.at(self.sums[3], (group[view], b, pixel), 1)
        used = weights > 0
        used.reshape(-1)[where] = False
        counts = weights * signal + 0.5
        logs = np.log(counts / np.maximum(weights, 1e-20))
        members = (group == np.arange(_GROUPS)[:, None]).astype(signal.dtype)
        for total, values in zip(self.sums, (logs * used, used / counts, used.astype(signal.dtype)), strict=False):
            total += (members @ values).swapaxes(0, 1)

    def decide(self, ranks: Ranks) -> None:
        self.gains = None
        if not self.active:
            return
        logs, variance, count, odd = ranks.add_up(self.sums)
        del self.sums
        self.faulty = odd.sum(0) >= max(4, 0.02 * self.views)
        self.dead = odd.sum(0) > 0.5 * self.views
        whole = (count > 0).all(0)
        profile = (logs / count.clip(1)).reshape(_GROUPS, -1, self.columns)
        noise = (np.sqrt(variance.sum(0)) / count.sum(0).clip(1)).reshape(-1, self.columns) + 1e-5
        whole = whole.reshape(noise.shape)
        for line in np.flatnonzero(~whole.all(1) & whole.any(1)):
            for own in profile[:, line]:
                own[~whole[line]] = np.interp(
                    np.flatnonzero(~whole[line]), np.flatnonzero(whole[line]), own[whole[line]]
                )
        drift = (_drift(profile, noise) * whole).reshape(self.dead.shape)
        self.dead |= np.abs(drift) > 0.3
        self.gains = np.exp(drift * ~self.dead) if drift.any() else None

    def apply(self, views: range, signal: np.ndarray, weights: np.ndarray) -> None:
        if not self.active:
            return
        # Only a pixel with a record of faults loses every outlier: a thin wire makes them too, but it moves.
        where, certain = self.found.pop(views)
        b, _, pixel = np.unravel_index(where, signal.shape)
        before = np.count_nonzero(weights)
        weights.reshape(-1)[where[certain | self.faulty[b, pixel]]] = 0
        weights.swapaxes(1, 2)[self.dead] = 0
        self.masked += int(before - np.count_nonzero(weights))
        if self.gains is not None:
            signal /= self.gains[:, None]
            weights *= self.gains[:, None]

    def report(self, ranks: Ranks) -> list[str]:
        if not self.active:
            return []
        notes, masked = [], int(ranks.total([self.masked])[0])
        if masked:
            columns = np.unique(np.flatnonzero((self.faulty | self.dead).any(0)) % self.columns).tolist()
            listed = f" (columns {', '.join(map(str, columns[:12]))}{', ...' * (len(columns) > 12)})" if columns else ""
            notes.append(f"masked {masked} values from dead or hot pixels{listed}.")
        if self.gains is not None:
            changed = np.log(self.gains[self.gains != 1])
            notes.append(
                f"corrected the gain of {changed.size} pixels by {np.sqrt(np.mean(changed**2)):.2%} rms, against rings."
            )
        return notes


def _drift(profile: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Log gains [line, column] from mean log signals [group, line, column]. Zero unless they stand out of the noise."""
    # First lone stripes: what every group shows above a running median, which keeps the edges of a centred object.
    slope = median_filter(np.diff(profile, prepend=profile[..., :1]), (1, 1, 7), mode="nearest")
    level = profile - np.cumsum(slope, -1)
    spikes = level - median_filter(level, (1, 1, 5), mode="mirror")
    agreed = np.median(spikes, 0)
    spread = 1.48 * np.median(np.abs(spikes - agreed), 0)
    lone = np.abs(agreed) > np.maximum(6 * noise + 3 * spread, 0.004)
    # The rim of a centred object looks like a stripe too, but lies on a steep part of the profile.
    mean = profile.mean(0)
    lone[:, 2:-2] &= np.abs(agreed[:, 2:-2]) > np.abs(mean[:, 4:] - mean[:, :-4] - 4 * np.median(slope, 0)[:, 2:-2]) / 2
    drift = agreed * lone

    # Then a spread of gains over a whole line: the roughness that two halves of the scan have in common.
    # The object's profile is rough only in places, so a low quantile passes it over; and gains are as rough at a
    # high order of differences as at a low one.
    first, second = (profile[half::2].mean(0) - drift for half in (0, 1))
    common, apart, coarse = (
        np.quantile(np.abs(np.diff(values / 2, order)), 0.3, 1) / (0.385 * comb(2 * order, order) ** 0.5)
        for values, order in ((first + second, 5), (first - second, 5), (first + second, 2))
    )
    size = np.sqrt((common**2 - apart**2).clip(0))
    for line in np.flatnonzero((size > 1.5 * apart) & (size > 3e-4) & (common > 0.4 * coarse)):
        own = mean[line] - drift[line]
        drift[line] += (own - _smooth(own, size[line])).clip(-4 * size[line], 4 * size[line])
    return drift


def _smooth(values: np.ndarray, noise: float) -> np.ndarray:
    """Whittaker's smoother on second differences, reweighted so that it bends where the values truly do."""
    stiffness = np.full(len(values) - 2, 100.0)
    for _ in range(12):
        bands = np.zeros((3, len(values)))
        bands[0] = 1 + np.convolve(stiffness, [1, 4, 1])
        bands[1, :-1], bands[2, :-2] = np.convolve(stiffness, [-2, -2]), stiffness
        smooth = solveh_banded(bands, values, lower=True)
        stiffness = 3000 / (1 + (np.diff(smooth, 2) / (0.03 * noise)) ** 2) ** 0.75
    return smooth
