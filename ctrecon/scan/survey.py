"""The central sinogram of an acquisition, and what it shows about the axis and the noise."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.ndimage import binary_opening, gaussian_filter1d, map_coordinates
from scipy.optimize import minimize_scalar

from ctrecon.errors import InputError
from ctrecon.scan.faults.extent import is_full_turn, matter
from ctrecon.scan.faults.filling import fill_in
from ctrecon.scan.placement import Placement

_MEDIAN_CHI_SQUARE = 0.455  # the median of a squared unit Gaussian
_VIEWS = 40  # that are compared with their opposites
_MOST_PHOTONS = 1e7  # the most that data with no visible noise are credited with
_NARROW = 0.25  # of the columns: an offset detector has fewer on both sides of the axis
_BENT = 2  # columns at either end
_SUBSETS = 4  # of the views, whose axes give the error of that of all
_LEAST_AXIS_ERROR = 0.1  # columns, for what all views share, such as a pixel's gain
_ALL = slice(None)
_WIDE = 5  # columns; a narrower hole in a bin is bridged from its sides
_MOST_PATTERNS, _LEAST_WHOLE = 8, 100  # of missing bins that are made up for, and the rays with all bins that it takes
_AT_ODDS = 0.03  # a disagreement of opposite rays; sound scans with little noise have a tenth of it
_UNRELATED = 0.6  # a disagreement; rays that have nothing in common give 1
_FAR_BETTER = 4  # times, that other angles must make them agree
_LEAST_VIEWS = 24  # with fewer, opposite rays lie too far from any view


@dataclass(eq=False)
class Survey:
    signal: np.ndarray  # [bin, view, column]
    weights: np.ndarray
    placement: Placement
    pixels: slice  # of the detector, that these are
    scatter: np.ndarray | None
    stretch: float = 1.0  # a factor on the described angles, to try others

    @cached_property
    def attenuation(self) -> np.ndarray:
        """−log of the signal in all bins, with masked values filled in from other bins or from their neighbours."""
        values, live = _depth(self.signal, self.weights), self.weights > 0
        missing = np.asarray(~live[live.any((1, 2))].all(0))
        partial = missing & live.any(0)
        if partial.any() and (~missing).sum() >= _LEAST_WHOLE:
            wide, whole = binary_opening(missing, np.ones((1, _WIDE))) & partial, ~missing
            patterns, counts = np.unique(live[:, wide], axis=1, return_counts=True)
            for bins in patterns.T[np.argsort(-counts, kind="stable")[:_MOST_PATTERNS]]:
                # The rays that have every bin show how the attenuation in these goes with that in all.
                depth = _depth(self.signal[bins], self.weights[bins])
                powers = np.stack([depth, depth**2], -1)
                rays = wide & (live == bins[:, None, None]).all(0)
                values[rays] = powers[rays] @ np.linalg.lstsq(powers[whole], values[whole], rcond=1e-2)[0]
                missing[rays] = False
        fill_in(values, missing)
        return values

    def photon_scale(self) -> np.ndarray:
        """For each bin, the factor on the weights that makes the noise Poisson."""
        order = np.argsort(self.placement.angles) if self.placement.circular else slice(None)
        scales = []
        for signal, weights in zip(self.signal[:, order], self.weights[:, order], strict=True):
            along, across = _variance(signal, weights), _variance(signal.T, weights.T)
            # A scintillator's blur hides noise across columns; a coarse step in angle adds the object along views.
            variance = along if along < 3 * across else across
            scales.append(1 / max(variance if np.isfinite(variance) else 1, weights.max() / _MOST_PHOTONS, 1e-30))
        return np.array(scales)

    @cached_property
    def _sorted(self) -> tuple[np.ndarray, np.ndarray]:
        """Distinct angles, from just after the widest gap, and their smoothed views."""
        used = np.flatnonzero(self.weights.any((0, 2)) | ~self.weights.any())
        angles = np.round(self.stretch * self.placement.angles[used] % (2 * np.pi), 6)
        angles, first = np.unique(angles, return_index=True)
        start = int(np.diff(angles, append=angles[0] + 2 * np.pi).argmax()) + 1
        angles, first = np.roll(angles, -start), np.roll(first, -start)
        return (angles - angles[0]) % (2 * np.pi), gaussian_filter1d(self.attenuation[used[first]], 1.5)

    def disagreement(self, axis: float, reversed_: bool = False, among: slice = _ALL) -> float:
        """The rms difference between opposite rays over their spread; infinite if there are too few."""
        (angles, views), placement = self._sorted, self.placement
        if len(angles) < 8:
            return np.inf
        columns = np.arange(views.shape[1])
        columns = columns[np.abs(2 * axis - columns - columns.mean()) <= columns.mean()]
        narrow = len(columns) < _NARROW * views.shape[1]
        if narrow:  # smoothing has bent the ends, and there are few rays in each view
            columns = columns[np.abs(columns - axis) <= min(axis, views.shape[1] - 1 - axis) - _BENT]
        fan = np.zeros(len(columns))
        if placement.distances:
            fan = (columns - axis) * placement.pitch[1] / placement.distances[1] * (-1 if reversed_ else 1)
            fan = fan if placement.keys.curved else np.arctan(fan)
        chosen = np.unique(np.linspace(0, len(angles) - 1, 4 * _VIEWS if narrow else _VIEWS).astype(int))[among]
        reach = 1.6 * np.median(np.diff(angles))  # a half turn has opposites only just beyond its ends
        wanted = (angles[chosen, None] + np.pi - 2 * fan + reach) % (2 * np.pi) - reach
        view, column = np.nonzero(wanted <= angles[-1] + reach)
        if len(view) < 16:
            return np.inf
        wanted, mirrored = wanted[view, column], 2 * axis - columns[column]
        before = (np.searchsorted(angles, wanted) - 1).clip(0, len(angles) - 2)
        one, other = (map_coordinates(views, [before + n, mirrored], order=1, mode="nearest") for n in (0, 1))
        opposite = one + (other - one) * ((wanted - angles[before]) / np.diff(angles)[before]).clip(-2, 3)
        direct = views[chosen[view], columns[column]]
        return float(np.sqrt(np.mean((direct - opposite) ** 2) / (direct.var() + opposite.var() + 1e-12)))

    def find_axis(self, reversed_: bool = False, near_sides: bool = True) -> float:
        columns = self.signal.shape[2]
        trials, step = np.linspace(0.15 * columns, 0.85 * columns, 81, retstep=True)
        scores = [self.disagreement(trial, reversed_) for trial in trials]
        if not np.isfinite(min(scores)):
            raise InputError('axis_column = "auto" needs at least half a turn; give the column')
        best, least = trials[np.argmin(scores)], min(scores)
        for trial in self._offset_trials() if near_sides else []:
            if (score := self.disagreement(trial, reversed_)) < least:
                best, least = trial, score
        bounds = (best - step, best + step)
        return float(minimize_scalar(self.disagreement, args=(reversed_,), bounds=bounds, options={"xatol": 0.01}).x)

    def _offset_trials(self) -> list[float]:
        """Axes near an edge that the object covers, as it does that of an offset detector."""
        if not is_full_turn(self.placement.angles):
            return []
        columns = self.signal.shape[2]
        covered = matter(self.attenuation, float(np.median(self.weights.sum(0))))[:, [0, -1]].mean(0) > 0.5
        near = np.arange(_BENT + 1, 0.15 * columns, max(0.5, 0.7 * columns / 160))
        return [*(near if covered[0] else []), *(columns - 1 - near if covered[1] else [])]

    def axis_error(self, axis: float) -> float:
        """In columns, from the axes that parts of the turn give."""
        quarters = [slice(n * _VIEWS // _SUBSETS, (n + 1) * _VIEWS // _SUBSETS) for n in range(_SUBSETS)]
        found = [
            minimize_scalar(self.disagreement, args=(False, among), bounds=(axis - 2, axis + 2)).x
            for among in quarters
            if np.isfinite([self.disagreement(axis + shift, False, among) for shift in (-2, 2)]).all()
        ]
        return float(np.hypot(np.std(found) / np.sqrt(len(found) - 1) if len(found) > 1 else 0, _LEAST_AXIS_ERROR))

    def better_axis(self, axis: float) -> float | None:
        """The column about which opposite rays agree clearly better than about this one, if there is such."""
        here, *beside = (self.disagreement(axis + shift) for shift in (0, -1.5, 1.5))
        if not np.isfinite(here) or (here <= min(beside) and here <= 0.3):
            return None
        found = self.find_axis()
        return found if abs(found - axis) > 0.6 and self.disagreement(found) < here / 1.1 else None

    def _is_centred(self, axis: float) -> bool:
        """An offset detector has too few opposite rays to judge the angles by."""
        return abs(axis / self.signal.shape[2] - 0.5) < _NARROW

    def better_span(self, axis: float) -> float | None:
        """A full turn or half of one in radians, if views spread over that agree far better than about any axis."""
        angles, columns = self.placement.angles, self.signal.shape[2]
        steps, span = np.diff(angles), float(np.ptp(angles))
        in_order = len(angles) >= _LEAST_VIEWS and ((steps > 0).all() or (steps < 0).all())
        if not (in_order and self._is_centred(axis) and _AT_ODDS < self.disagreement(axis) < np.inf):
            return None

        def least(survey: Survey) -> float:
            bounds = (axis - columns / 10, axis + columns / 10)
            return minimize_scalar(lambda trial: min(survey.disagreement(trial), 10), bounds=bounds).fun

        if (described := min(least(self), self.disagreement(axis))) < _AT_ODDS:
            return None
        other = np.pi if is_full_turn(angles) else 2 * np.pi
        spans = (span, span + span / len(steps))  # the last view may repeat the first, or stop a step short
        best = min(least(replace(self, stretch=other / one)) for one in spans)
        return other if best < described / _FAR_BETTER else None

    def geometry_warnings(self, axis: float) -> list[str]:
        if self.placement.distances:
            here, other = self.disagreement(axis), self.disagreement(axis, True)
            if other < here / 1.5 < np.inf:
                return [
                    f"the rotation looks reversed: opposite rays agree {here / max(other, 1e-9):.1f} times "
                    "better the other way round. Try the angles with the opposite sign."
                ]
        if span := self.better_span(axis):
            return [
                f"the angles may be wrong: opposite rays disagree about any axis, but agree if the views span "
                f"{np.degrees(span):.0f}° and not {np.degrees(np.ptp(self.placement.angles)):.0f}°. Check the angles."
            ]
        found = self.better_axis(axis)
        best = axis if found is None else found
        sought, centred = found is not None or self.placement.find_axis, self._is_centred(best)
        if sought and centred and _UNRELATED < self.disagreement(best) < np.inf:
            return [
                "opposite rays disagree about any axis, so they cannot tell where it is. The angles may be wrong, or "
                "the object may have moved, or be too faint. Check the angles, and give axis_column as a number."
            ]
        if found is None:
            return []
        return [f'axis_column is {axis:.1f}, but opposite rays agree best at {found:.1f}. Set that, or "auto".']


def _depth(signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    return -np.log(((weights * signal).sum(0) + 0.5) / (weights.sum(0) + 0.5))


def _variance(signal: np.ndarray, weights: np.ndarray) -> float:
    """Of the signal over that of Poisson counts, from second differences along the first axis."""
    used = (weights[2:] > 0) & (weights[1:-1] > 0) & (weights[:-2] > 0) & (signal[1:-1] > 0)
    level = (signal[2:] + 4 * signal[1:-1] + signal[:-2])[used]
    ratios = np.diff(signal, 2, axis=0)[used] ** 2 * weights[1:-1][used] / level
    ratios = ratios[ratios > 0]  # air that was clipped or simulated without noise says nothing
    return float(np.median(ratios)) / _MEDIAN_CHI_SQUARE if len(ratios) >= 20 else np.inf
