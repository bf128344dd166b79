"""Finds faulty pixels and drifted gains. Its tallies are plain sums, so they do not depend on how views are split."""

import numpy as np
from scipy.ndimage import uniform_filter1d

from ctrecon.backend.ranks import Ranks
from ctrecon.scan.faults.corrections import Correction, listed
from ctrecon.scan.faults.gains import log_gains, mirrored, wall_heights

_LEAST_VIEWS = 24
_LEAST_COLUMNS = 32
# How far from its neighbours a value must be, in Poisson deviations: so far that noise all but never does it.
_STEP_SIGMAS, _DARK_SIGMAS, _BRIGHT_SIGMAS = 5, 6, 7
_MOST_DRIFT = 0.3  # in log gain; a pixel that is further off is broken, and is masked rather than corrected
# Shares of the views in which a faulty pixel is an outlier: a stark one, or any. A ridge of bone that lingers where its
# path turns makes mild ones in up to a sixth of them.
_OFTEN, _MOSTLY = 0.05, 0.3
_FLAT_NOISE = 0.003  # in log gain: that of a flat with 100,000 counts in each pixel
_STARK = 8  # times darker or brighter than its neighbours


def outliers(signal: np.ndarray, weights: np.ndarray, columns: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Flat indices of values far from both neighbours along the row; which are stark; and which no object could cause.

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
    stark = certain | (_STARK * value < low) | (value > _STARK * high)
    return where[dark | bright], stark[dark | bright], certain[dark | bright]


class Cleaner:
    """Give it every view with `add`, call `decide`, and then `apply` it to every view."""

    def __init__(
        self, shape: tuple[int, int, int], angles: np.ndarray, dtype: np.dtype, stuck: np.ndarray | None, wanted: bool
    ) -> None:
        bins, rows, columns = shape
        self.columns, self.views = columns, len(angles)
        self.stuck, self.dead = stuck, np.zeros((bins, rows * columns), bool)
        self.gains: np.ndarray | None = None
        self.active = wanted and columns >= _LEAST_COLUMNS and self.views >= _LEAST_VIEWS
        groups = min(self.views // 3, 24 if rows * columns < 10**5 else 8) if self.active else 0  # of views, by angle
        self.group = np.argsort(np.argsort(angles % (2 * np.pi), kind="stable")) * groups // len(angles)
        self.sums = np.zeros((2, bins, groups, rows * columns), dtype)  # of the log signal, and of one
        self.odd = np.zeros((3, bins, rows * columns), np.float32)  # outliers: all, stark and certain
        self.spread = np.zeros((bins, 1, 1), dtype)  # of the gains
        self.found: dict[range, np.ndarray] = {}  # the certain outliers of each part
        self.masked = 0

    def mask_stuck(self, signal: np.ndarray, weights: np.ndarray, cumulative: bool) -> None:
        if self.stuck is None:
            return
        stuck = self.stuck.copy()
        if cumulative:  # a counter bounds the bin below it too
            stuck[:-1] |= self.stuck[1:]
        used = np.count_nonzero(weights, axis=1) * stuck
        self.masked += int(used.sum())
        self.dead |= used > 0
        signal.swapaxes(1, 2)[stuck] = weights.swapaxes(1, 2)[stuck] = 0

    def add(self, views: range, signal: np.ndarray, weights: np.ndarray) -> None:
        if not self.active:
            return
        where, stark, certain = outliers(signal, weights, self.columns)
        self.found[views] = where[certain]
        bins, _, pixels = np.unravel_index(where, signal.shape)
        for tally, chosen in zip(self.odd, (np.ones_like(stark), stark, certain), strict=True):
            np.add.at(tally, (bins[chosen], pixels[chosen]), 1)
        members = (self.group[views.start : views.stop] == np.arange(self.sums.shape[2])[:, None]).astype(signal.dtype)
        used = weights > 0
        used.reshape(-1)[where] = False
        for b in range(len(signal)):
            logs = np.log(signal[b] + 0.5 / np.maximum(weights[b], 1e-20))
            if used[b].all():
                self.sums[0, b] += members @ logs
                self.sums[1, b] += members.sum(1, keepdims=True)
            else:
                self.sums[0, b] += members @ (logs * used[b])
                self.sums[1, b] += members @ used[b].astype(signal.dtype)

    def decide(self, ranks: Ranks, axis: float) -> None:
        if not self.active:
            return
        odd, stark, certain = ranks.add_up(self.odd)
        drift, centred = np.zeros(odd.shape), np.zeros(odd.shape, bool)
        for b, (logs, count) in enumerate(ranks.add_up(self.sums).swapaxes(0, 1)):
            profiles, known = (v.reshape(-1, self.columns) for v in (logs / count.clip(1), count > 0))
            for line in np.flatnonzero(~known.all(1) & known.any(1)):
                missing, present = np.flatnonzero(~known[line]), np.flatnonzero(known[line])
                profiles[line, missing] = np.interp(missing, present, profiles[line, present])
            profiles = profiles.reshape(len(logs), -1, self.columns)
            found, self.spread[b] = log_gains(profiles, axis)
            if odd[b].max() >= _MOSTLY * self.views:
                walls = wall_heights(profiles, axis) > np.log(2)
                centred[b] = (walls | mirrored(odd[b].reshape(-1, self.columns), axis)).ravel()
            drift[b] = found.ravel() * count.any(0)
        del self.sums
        # A pixel with a record of faults is rarely right in between. A thin wire makes outliers too, but it moves.
        often = max(6, _OFTEN * self.views)
        suspect = (stark >= often) | ((odd >= _MOSTLY * self.views) & ~centred)
        passing = 9 * uniform_filter1d((odd * ~suspect).reshape(-1, self.columns), 9).reshape(odd.shape)
        self.dead |= (certain >= often) | (suspect & (passing < odd / 2)) | (np.abs(drift) > _MOST_DRIFT)
        self.gains = np.exp(drift * ~self.dead) if (drift * ~self.dead).any() else None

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

    def dead_on(self, ranks: Ranks) -> np.ndarray:
        """The pixels [bin, pixel] that any rank has masked in all its views."""
        return ranks.add_up(self.dead.astype(np.float32)) > 0

    def report(self, ranks: Ranks) -> list[Correction]:
        found, masked = [], int(ranks.total([self.masked])[0])
        if masked:
            dead = self.dead_on(ranks).reshape(len(self.dead), -1, self.columns)
            found.append(_masked(masked, dead, "gaps or " if self.stuck is not None else ""))
        if self.gains is not None:
            changed = np.log(self.gains[self.gains != 1])
            rms = float(np.sqrt(np.mean(changed**2)))
            message = f"corrected the gain of {changed.size} pixels by {rms:.2%} rms, against rings."
            message += " So little may be only the noise of the flat." if rms < _FLAT_NOISE else ""
            found.append(Correction("gains", message, {"pixels": changed.size, "rms": rms}))
        return found


def _masked(count: int, dead: np.ndarray, gaps: str) -> Correction:
    """Names whole bins and rows as such, and the columns of the other `dead` [bin, row, column]."""
    bins = dead.all((1, 2))
    rows = dead[~bins].all(2).any(0)
    columns = dead[~bins][:, ~rows].any((0, 1))
    places = {"bins": bins, "rows": rows, "columns": columns}
    numbers = {name: np.flatnonzero(chosen).tolist() for name, chosen in places.items()}
    where = "; ".join(f"{name} {listed(chosen)}" for name, chosen in numbers.items() if chosen)
    message = f"masked {count} values from {gaps}dead or hot pixels" + (f" ({where})." if where else ".")
    return Correction("pixels", message, {"count": count, **numbers})
