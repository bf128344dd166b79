"""Finds faulty pixels and drifted gains. Its tallies are plain sums, so they do not depend on how views are split."""

from itertools import pairwise
from typing import Any

import numpy as np
from scipy.ndimage import uniform_filter1d

from ctrecon.backend.ranks import Ranks
from ctrecon.backend.threads import blocks, in_threads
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
    flat, where = signal.reshape(-1), _beside_steps(signal.reshape(-1), weights.reshape(-1), columns)
    if not len(where):
        return where, np.zeros(0, bool), np.zeros(0, bool)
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


def _beside_steps(signal: np.ndarray, weights: np.ndarray, columns: int) -> np.ndarray:
    """A cheap first cut: the places in flat arrays with a step to one side that is large, and far beyond the noise."""
    larger, jump = np.maximum(signal[1:], signal[:-1]), np.diff(signal)
    np.abs(jump, out=jump)
    large = 3 * jump > larger
    large[columns - 1 :: columns] = False  # from one row to the next
    if len(before := np.flatnonzero(large)):
        photons = weights.reshape(-1, columns).max(1)[before // columns]
        before = before[jump[before] ** 2 * photons > _STEP_SIGMAS**2 * larger[before]]
    where = np.union1d(before, before + 1)
    return where[weights[where] > 0]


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
        used = np.count_nonzero(weights.swapaxes(1, 2)[stuck], axis=1)
        self.masked += int(used.sum())
        self.dead[stuck] |= used > 0
        signal.swapaxes(1, 2)[stuck] = weights.swapaxes(1, 2)[stuck] = 0

    def add(self, views: range, signal: np.ndarray, weights: np.ndarray) -> None:
        if not self.active:
            return
        groups, (bins, _, pixels) = self.group[views.start : views.stop], signal.shape

        def of_bin(b: int) -> list[np.ndarray]:
            return [
                (b * len(views) + block.start) * pixels
                + self._tally(b, groups[block], signal[b, block], weights[b, block])
                for block in blocks(len(views), pixels)
            ]

        self.found[views] = np.concatenate([places for found in in_threads(of_bin, range(bins)) for places in found])

    def _tally(self, b: int, groups: np.ndarray, signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Of some views [view, pixel] of one bin, in those groups. Returns the flat indices of the certain outliers."""
        where, stark, certain = outliers(signal, weights, self.columns)
        for tally, chosen in zip(self.odd, (where, where[stark], where[certain]), strict=True):
            np.add.at(tally[b], chosen % signal.shape[1], 1)
        logs = np.maximum(weights, 1e-20)
        np.divide(0.5, logs, out=logs)
        logs += signal
        np.log(logs, out=logs)
        used = weights > 0
        used.reshape(-1)[where] = False
        if some_unused := not used.all():
            logs *= used
        for first, last in pairwise([0, *np.flatnonzero(np.diff(groups)) + 1, len(groups)]):
            total, count = self.sums[:, b, groups[first]]
            total += logs[first:last].sum(0)
            count += used[first:last].sum(0, dtype=count.dtype) if some_unused else int(last - first)
        return where[certain]

    def _drift(self, logs: np.ndarray, count: np.ndarray, odd: np.ndarray, axis: float) -> tuple[Any, Any, float]:
        """One bin's log gains [pixel], the pixels whose outliers a centred object may make, and the gains' spread."""
        profiles, known = (v.reshape(-1, self.columns) for v in (logs / count.clip(1), count > 0))
        for line in np.flatnonzero(~known.all(1) & known.any(1)):
            missing, present = np.flatnonzero(~known[line]), np.flatnonzero(known[line])
            profiles[line, missing] = np.interp(missing, present, profiles[line, present])
        profiles = profiles.reshape(len(logs), -1, self.columns)
        (found, spread), centred = log_gains(profiles, axis), np.zeros(len(odd), bool)
        if odd.max() >= _MOSTLY * self.views:
            walls = wall_heights(profiles, axis) > np.log(2)
            centred = (walls | mirrored(odd.reshape(-1, self.columns), axis)).ravel()
        return found.ravel() * count.any(0), centred, spread

    def decide(self, ranks: Ranks, axis: float) -> None:
        """Ranks and threads share out the bins."""
        if not self.active:
            return
        odd, stark, certain = ranks.add_up(self.odd)
        ranks.add_up(self.sums)
        mine = in_threads(lambda b: self._drift(self.sums[0, b], self.sums[1, b], odd[b], axis), ranks.share(len(odd)))
        by_bin = [found for of_rank in ranks.gather(mine) for found in of_rank]
        drift, centred, self.spread[:, 0, 0] = map(np.array, zip(*by_bin, strict=True))
        del self.sums
        # A pixel with a record of faults is rarely right in between. A thin wire makes outliers too, but it moves.
        often = max(6, _OFTEN * self.views)
        suspect = (stark >= often) | ((odd >= _MOSTLY * self.views) & ~centred)
        passing = 9 * uniform_filter1d((odd * ~suspect).reshape(-1, self.columns), 9).reshape(odd.shape)
        self.dead |= (certain >= often) | (suspect & (passing < odd / 2)) | (np.abs(drift) > _MOST_DRIFT)
        self.gains = np.exp(drift * ~self.dead) if (drift * ~self.dead).any() else None

    def apply(self, views: range, signal: np.ndarray, weights: np.ndarray) -> bool:
        """Returns whether anything has changed."""
        if not self.active:
            return False
        before = self.masked
        for values, faulty in ((weights.reshape(-1), self.found.pop(views)), (weights.swapaxes(1, 2), self.dead)):
            self.masked += int(np.count_nonzero(values[faulty]))
            values[faulty] = 0
        if self.gains is None:
            return self.masked > before
        gains = self.gains[:, None].astype(signal.dtype)
        inverse = 1 / gains

        def correct(block: slice) -> None:
            signal[:, block] /= gains
            # Their slow part cannot be told from the object, so what is left of it counts as noise.
            weights[:, block] /= inverse + weights[:, block] * signal[:, block] * self.spread**2

        in_threads(correct, blocks(len(views), gains.size))
        return True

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
