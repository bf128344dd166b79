"""Finds faulty pixels and drifted gains. Its tallies are plain sums, so they do not depend on how views are split."""

import numpy as np

from ctrecon.backend.ranks import Ranks
from ctrecon.scan.gains import log_gains

_LEAST_VIEWS = 24
_LEAST_COLUMNS = 32
_MOST_LISTED = 12  # columns that a warning names
# How far from its neighbours a value must be, in Poisson deviations: so far that noise all but never does it.
_STEP_SIGMAS, _DARK_SIGMAS, _BRIGHT_SIGMAS = 5, 6, 7
_MOST_DRIFT = 0.3  # in log gain; a pixel that is further off is broken, and is masked rather than corrected


def outliers(signal: np.ndarray, weights: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Flat indices of values far from both neighbours along the row; and which of them no object could cause.

    The neighbours lie one column away, or two for a pair of bad pixels. Zeros amid darkness are not outliers.
    """
    rows, flat = signal.reshape(-1, columns), signal.reshape(-1)
    # A cheap first cut: a step to one side that is large, and far beyond the noise.
    step = np.zeros(rows.shape, bool)
    larger, jump = np.maximum(rows[:, 1:], rows[:, :-1]), np.abs(np.diff(rows))
    step[:, 1:] = (3 * jump > larger) & (
        jump * jump * weights.reshape(rows.shape).max(1, keepdims=True) > _STEP_SIGMAS**2 * larger
    )
    step[:, :-1] |= step[:, 1:]
    where = np.flatnonzero(step.reshape(-1) & (weights.reshape(-1) > 0))
    column, value, photons = where % columns, flat[where], weights.reshape(-1)[where]
    near = where[:, None] + np.array([-2, -1, 1, 2])
    near = np.where(
        np.abs(near - where[:, None] + column[:, None] - (columns - 1) / 2) < columns / 2,
        near,
        2 * where[:, None] - near,
    )
    around = np.sort(flat[near], 1)
    # Against the second darkest and second brightest, so that one bad neighbour hides nothing and an edge passes.
    low, high = around[:, 1], around[:, 2]
    dark = (value < low / 2) & ((low - value) ** 2 * photons > _DARK_SIGMAS**2 * low) & (high < 1.5 * low)
    bright = (
        (value > 1.5 * high) & ((value - high) ** 2 * photons > _BRIGHT_SIGMAS**2 * value) & (around[:, 0] > high / 2)
    )
    bright |= (value > 1.5 * np.maximum(high, 1)) & ((value - high) ** 2 * photons > _BRIGHT_SIGMAS**2 * value)
    certain = (dark & (value == 0) & (low > 0.02)) | (bright & (value > 1.5))
    return where[dark | bright], certain[dark | bright]


class Cleaner:
    """Give it every view with `add`, call `decide`, and then `apply` it to every view."""

    def __init__(self, bins: int, rows: int, columns: int, angles: np.ndarray, dtype: np.dtype) -> None:
        self.columns, self.views = columns, len(angles)
        self.active = columns >= _LEAST_COLUMNS and self.views >= _LEAST_VIEWS
        groups = min(self.views // 3, 24 if rows * columns < 10**5 else 8) if self.active else 0  # of views, by angle
        self.group = np.argsort(np.argsort(angles % (2 * np.pi), kind="stable")) * groups // len(angles)
        self.sums = np.zeros((2, bins, groups, rows * columns), dtype)  # of the log signal, and of one
        self.odd = np.zeros((bins, rows * columns))  # outliers
        self.spread = np.zeros((bins, 1, 1), dtype)  # of the gains
        self.found: dict[range, np.ndarray] = {}  # the certain outliers of each part
        self.masked = 0

    def add(self, views: range, signal: np.ndarray, weights: np.ndarray) -> None:
        if not self.active:
            return
        where, certain = outliers(signal, weights, self.columns)
        self.found[views] = where[certain]
        bins, _, pixels = np.unravel_index(where, signal.shape)
        np.add.at(self.odd, (bins, pixels), 1)
        members = (self.group[views.start : views.stop] == np.arange(self.sums.shape[2])[:, None]).astype(signal.dtype)
        used = weights > 0
        used.reshape(-1)[where] = False
        for b in range(len(signal)):
            self.sums[0, b] += members @ (np.log(signal[b] + 0.5 / np.maximum(weights[b], 1e-20)) * used[b])
            self.sums[1, b] += members @ used[b].astype(signal.dtype)

    def decide(self, ranks: Ranks, axis: float) -> None:
        self.gains = None
        if not self.active:
            return
        odd, drift = ranks.add_up(self.odd), np.zeros(self.odd.shape)
        for b, (logs, count) in enumerate(ranks.add_up(self.sums).swapaxes(0, 1)):
            profiles, known = (v.reshape(-1, self.columns) for v in (logs / count.clip(1), count > 0))
            for line in np.flatnonzero(~known.all(1) & known.any(1)):
                missing, present = np.flatnonzero(~known[line]), np.flatnonzero(known[line])
                profiles[line, missing] = np.interp(missing, present, profiles[line, present])
            found, self.spread[b] = log_gains(profiles.reshape(len(logs), -1, self.columns), axis)
            drift[b] = found.ravel() * count.any(0)
        del self.sums
        # A pixel with a record of faults is rarely right in between. A thin wire makes outliers too, but it moves.
        self.dead = (odd >= max(6, 0.05 * self.views)) | (np.abs(drift) > _MOST_DRIFT)
        self.gains = np.exp(drift * ~self.dead) if drift.any() else None

    def apply(self, views: range, signal: np.ndarray, weights: np.ndarray) -> None:
        if not self.active:
            return
        before = np.count_nonzero(weights)
        weights.reshape(-1)[self.found.pop(views)] = 0
        weights.swapaxes(1, 2)[self.dead] = 0
        self.masked += int(before - np.count_nonzero(weights))
        if self.gains is not None:
            signal /= self.gains[:, None]
            # Their slow part cannot be told from the object, so what is left of it counts as noise.
            weights /= 1 / self.gains[:, None] + weights * signal * self.spread**2

    def report(self, ranks: Ranks) -> list[str]:
        if not self.active:
            return []
        notes, masked = [], int(ranks.total([self.masked])[0])
        if masked:
            columns = np.unique(np.flatnonzero(self.dead.any(0)) % self.columns).tolist()
            more = ", ..." if len(columns) > _MOST_LISTED else ""
            listed = f" (columns {', '.join(map(str, columns[:_MOST_LISTED]))}{more})" if columns else ""
            notes.append(f"masked {masked} values from dead or hot pixels{listed}.")
        if self.gains is not None:
            changed = np.log(self.gains[self.gains != 1])
            notes.append(
                f"corrected the gain of {changed.size} pixels by {np.sqrt(np.mean(changed**2)):.2%} rms, against rings."
            )
        return notes
