"""The beam's strength in each view, from the air beside the object; and views with no object or no beam in them."""

import numpy as np
from scipy.ndimage import gaussian_filter1d, label, uniform_filter1d

from ctrecon.backend.ranks import Ranks
from ctrecon.backend.threads import in_threads
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.faults.corrections import Correction, listed
from ctrecon.scan.faults.filling import fill_in

_BANDS = 4  # of rows, each looked at by itself
_STRIP = 1 / 64  # of the columns. At each side, the outermost strip is compared with the next
_NO_BEAM = 0.05  # of the usual view's brightest part
_NO_OBJECT = 0.02  # of the usual view's variance of attenuation
# In log signal. Measured scans with a fresh flat are up to 0.013 off in air, which is left to calibration.
_LEAST_OFFSET, _LEAST_DRIFT = 0.02, 0.005
_SHADOW_SLOPE = 0.01  # of its depth, from strip to strip: the least for an object up to twice the detector's width
_NEUTRAL = 0.1  # of an offset: the most by which bins may differ in it. Matter dims them unequally
_DEEP = 0.15  # in log signal: edges this dark, and unlike air, are behind something
_SIGMAS = 4


class Monitor:
    """Give it every view with `add`, and then `gather` what the other ranks saw."""

    def __init__(self, acquisition: Acquisition, saturated: np.ndarray) -> None:
        self.saturated = saturated  # [bin], of those whose counters are full in air, and so tell nothing of the beam
        self.acquisition, layout = acquisition, acquisition.layout
        rows = len(layout.rows)
        self.bands = np.unique(np.arange(_BANDS) * rows // _BANDS)  # the first row of each
        self.strip = max(2, round(_STRIP * layout.columns))
        self.parts: list[tuple[np.ndarray, np.ndarray]] = []
        self.outline = np.zeros((rows, layout.columns))  # the mean signal over views

    def add(self, signal: np.ndarray, weights: np.ndarray, scatter: np.ndarray | None) -> None:
        bins, views = signal.shape[:2]
        shape = (views, *self.outline.shape)

        def of_bin(b: int) -> tuple[np.ndarray, np.ndarray]:
            values, photons = signal[b].reshape(shape), weights[b].reshape(shape)
            counts, air = banded = np.empty((2, views, len(self.bands), shape[2]), signal.dtype)
            self._in_bands(air, photons)
            if scatter is not None:
                air *= 1 - self.acquisition.response.glare
                air += self._in_bands(counts, photons, scatter[b].reshape(shape))
            self._in_bands(counts, photons, values)
            return banded, values.sum(0)

        sums, edges = np.zeros((2, views, len(self.bands), shape[2]), np.float32), []
        for saturated, (banded, outline) in zip(self.saturated, in_threads(of_bin, range(bins)), strict=True):
            sums += banded
            sides = np.stack([banded[..., : 2 * self.strip], banded[..., : -2 * self.strip - 1 : -1]], -2)
            edges.append(sides.reshape(2, views, -1, 2, self.strip).sum(-1) * ~saturated)
            self.outline += outline / (bins * len(self.acquisition.layout.views))
        self.parts.append((sums, np.stack(edges, -1)))

    def _in_bands(self, out: np.ndarray, *factors: np.ndarray) -> np.ndarray:
        """The product of arrays [view, row, column], summed over the rows of each band."""
        rule = ",".join(["vrc"] * len(factors)) + "->vc"
        for band, rows in enumerate(zip(*(np.split(values, self.bands[1:], 1) for values in factors), strict=True)):
            np.einsum(rule, *rows, out=out[:, band])
        return out

    def gather(self, ranks: Ranks) -> None:
        parts = [part for of_rank in ranks.gather(self.parts) for part in of_rank]
        self.counts, self.air = np.concatenate([sums for sums, _ in parts], 1)  # [view, band, column]
        self.edges = np.concatenate([edges for _, edges in parts], 1).astype(float)  # [2, view, side, strip, bin]
        self.gains = np.ones(len(self.counts))  # zero for a view that is left out
        self.parts, self.outline = [], ranks.add_up(self.outline)

    def shadow(self) -> np.ndarray:
        """The attenuation [view, column] of the darkest band of rows."""
        air = self.air * self.gains[:, None, None].astype(self.air.dtype)
        depth = -np.log((self.counts + 0.5) / (air + 0.5))
        fill_in(depth, air == 0)
        return depth.max(1)

    def decide(self, variance: float) -> list[Correction]:
        """`variance` is that of the data over that of Poisson counts."""
        return self._stray_views() + self._flux(variance)

    def _stray_views(self) -> list[Correction]:
        counts, air = self.counts.sum(1), self.air.sum(1)
        depth, seen = -np.log((counts + 0.5) / (air + 0.5)), air.any(1)
        fill_in(depth, air == 0)
        brightest = np.exp(-uniform_filter1d(depth, 3 * self.strip).min(1))
        dark = seen & (brightest < _NO_BEAM * np.percentile(brightest, 75))
        # Neighbouring columns share the object but not the noise.
        depth -= depth.mean(1, keepdims=True)
        products = (depth[:, 1:] * depth[:, :-1]).mean(1)
        usual, noise = np.percentile(products[~dark], 75), np.median(depth.var(1)) / np.sqrt(depth.shape[1])
        empty = seen & ~dark & (products < _NO_OBJECT * usual) & (usual > 2 * noise)
        runs, number = label(empty | dark)
        for run in (np.flatnonzero(runs == n) for n in range(1, number + 1)):
            beside = [view for view in (run[0] - 1, run[-1] + 1) if 0 <= view < len(runs)]
            if products[beside].min(initial=np.inf) < usual / 3:  # the object left the view by degrees
                empty[run] = False
        found = []
        for kind, views, what in (
            ("lost beam", dark, "had no beam"),
            ("stray flats", empty, "show only the open beam"),
        ):
            if views.any():
                self.gains[views] = 0
                numbers = np.array(self.acquisition.layout.views)[views].tolist()
                found.append(Correction(kind, f"left out views {listed(numbers)}, which {what}.", {"views": numbers}))
        return found

    def _flux(self, variance: float) -> list[Correction]:
        counts, air = self.edges
        usable = (air.sum(-1) > 0).all(-1) & (self.gains > 0)[:, None]
        levels, errors = _log_ratio(counts.sum((2, 3)), air.sum((2, 3)), variance)
        best = np.where(usable, levels - errors, -np.inf).argmax(1)[:, None]
        level, error = (np.take_along_axis(values, best, 1) for values in (levels, errors))
        chosen = usable & (levels > level - _SIGMAS * np.hypot(error, errors)) & (errors < 3 * error)
        counts, air = (np.einsum("vpsb,vp->vsb", values, chosen) for values in (counts, air))
        level, error = _log_ratio(counts.sum((1, 2)), air.sum((1, 2)), variance)
        slope = np.diff(-_log_ratio(counts.sum(2), air.sum(2), variance)[0])[:, 0]
        good = chosen.any(1)
        if good.mean() < 0.5:
            return []
        good &= np.abs(slope - np.median(slope[good])) < 2 * _SIGMAS * error + _LEAST_OFFSET
        if good.mean() < 0.5:
            return []

        def is_shadow(share: np.ndarray, allowed: float = 0) -> bool:
            """Whether, in that combination of views, the signal slopes across the strips as behind an object."""
            allowed += _SHADOW_SLOPE * abs(share @ level[good]) + 3 * np.linalg.norm(2 * share * error[good])
            return bool(abs(share @ slope[good]) > allowed)

        mean, even = level[good].mean(), np.full(good.sum(), 1 / good.sum())
        if is_shadow(even, _LEAST_DRIFT):
            return []
        changes = level[good] - mean
        excess = changes.var() - np.mean(error[good] ** 2)
        unsteady = excess > max(_LEAST_DRIFT**2, _SIGMAS * np.sqrt(2 / good.sum()) * np.mean(error[good] ** 2))
        unsteady |= (np.abs(changes) > 2 * _SIGMAS * error[good] + 2 * _LEAST_OFFSET).any()
        unsteady = unsteady and not is_shadow(changes / np.abs(changes).sum())
        by_bin, bin_errors = _log_ratio(counts[good].sum((0, 1)), air[good].sum((0, 1)), variance)
        unequal = (np.abs(by_bin - np.average(by_bin, weights=bin_errors**-2)) - _SIGMAS * bin_errors).max()
        is_air = unequal < _NEUTRAL * abs(mean) + _LEAST_DRIFT and not (mean < 0 and is_shadow(even))
        unsteady = unsteady and (is_air or mean > -_DEEP)
        if not (unsteady or (is_air and abs(mean) > _LEAST_OFFSET)):
            return []
        logs = np.full(len(level), mean if is_air else 0.0)
        if unsteady:
            logs += np.interp(np.arange(len(level)), np.flatnonzero(good), _smoothed(changes, error[good]))
        self.gains *= np.exp(logs)
        low, high = np.exp([logs.min(), logs.max()])
        if unsteady:
            message = f"the beam's strength varies, from {low:.3f} to {high:.3f} of the open beam"
        else:
            message = f"air reads {low:.3f} of the open beam, as if that had another exposure"
        message += ". Each view was scaled by the air beside the object."
        return [Correction("flux", message, {"gains": self.gains.round(5).tolist()})]

    def apply(self, views: range, signal: np.ndarray, weights: np.ndarray, scatter: np.ndarray | None) -> None:
        """The counts stay as they are, and the open beam of each view changes."""
        gains = self.gains[views.start : views.stop, None].astype(signal.dtype)
        weights *= gains
        signal *= _inverse(gains)
        if scatter is not None:  # but for a stated share, it was measured in the data's own counts
            stated = self.acquisition.response.scatter[:, None, None]
            scatter[:] = stated + (scatter - stated) * _inverse(gains)


def _inverse(gains: np.ndarray) -> np.ndarray:
    return np.divide(1, gains, out=np.zeros_like(gains), where=gains > 0)


def _log_ratio(counts: np.ndarray, air: np.ndarray, variance: float) -> tuple[np.ndarray, np.ndarray]:
    return np.log((counts + 1e-9) / (air + 1e-9)), np.sqrt(variance / (counts + 1e-9))


def _smoothed(values: np.ndarray, errors: np.ndarray) -> np.ndarray:
    """With the width of least risk by Stein's estimate. A jump or a flicker that stands out of the noise is kept."""
    best, least = values, np.sum(errors**2)
    for width in (1, 2, 4, 8, 16):
        smooth = gaussian_filter1d(values, width)
        kept = np.abs(values - smooth) > _SIGMAS * errors
        smooth, own_share = np.where(kept, values, smooth), np.where(kept, 1, 1 / (np.sqrt(2 * np.pi) * width))
        if (risk := np.sum((values - smooth) ** 2 + errors**2 * (2 * own_share - 1))) < least:
            best, least = smooth, risk
    return best
