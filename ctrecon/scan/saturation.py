"""Counters that fill up. A full value says only that the signal lies between it and the open beam."""

import numpy as np
from scipy.special import ndtr

from ctrecon.scan.acquisition import Acquisition, of_views
from ctrecon.scan.corrections import Correction, listed
from ctrecon.scan.filling import nearest_known

_SCORES = np.linspace(-6, 1, 141)  # of a true mean above the ceiling, in deviations; past these nothing tells it
_MOST_OVER = 30  # times the ceiling: spectra that sum to more are on some other scale
_SLOPE_PIXELS = 3  # over which the object's edge is measured, to be carried on
_NO_LOSS = 0.005  # in log signal


class Saturation:
    """`open_beam` is what the flat would have held, had the counters been deep enough."""

    def __init__(self, acquisition: Acquisition, ceiling: float, open_beam: np.ndarray) -> None:
        self.acquisition, self.ceiling, self.open_beam = acquisition, ceiling, open_beam
        self.full = np.zeros(acquisition.layout.bins)  # values in each bin
        self.source = ""  # of the open beam, where the flat is full too
        self.unknown = False  # nothing tells it
        measured = acquisition.flat is not None or acquisition.stated_open_beam() is None
        if measured and open_beam.shape[1] == 1:
            self._restore_open_beam()

    def _restore_open_beam(self) -> None:
        acquisition, keys, ceiling = self.acquisition, self.acquisition.keys, self.ceiling
        nominal = acquisition.response.spectra.open_beam()[:, None]
        flat = self.open_beam if acquisition.flat is None else acquisition.flat
        if keys.cumulative:
            flat, nominal = (np.cumsum(bins[::-1], 0)[::-1] for bins in (flat, nominal))
        top = ceiling - (0 if acquisition.dark is None else acquisition.dark)
        # The mean of a Gaussian that is cut off at the ceiling, as deviations below that, for each true mean.
        shortfalls = np.exp(-(_SCORES**2) / 2) / np.sqrt(2 * np.pi) - _SCORES * ndtr(-_SCORES)
        shortfall = (top - flat) / np.sqrt(ceiling)
        clipped = (shortfall < shortfalls[0]) & (shortfall > -1)
        lost = clipped & (shortfall < shortfalls[-1])
        if not clipped.any():
            return
        flat = np.where(clipped, top + np.sqrt(ceiling) * np.interp(-shortfall, -shortfalls, _SCORES), flat)
        if lost.any():
            known = (nominal * ~lost).sum(0)
            scale = np.where(known > 0, (flat * ~lost).sum(0) / np.maximum(known, 1e-300), self._stated_scale(nominal))
            self.source = "the other bins" if known.all() else "photons" if keys.photons else "the spectra"
            self.unknown = not scale.all()
            flat = np.where(lost, np.maximum(scale * nominal, top), flat)
        flat = -np.diff(flat, axis=0, append=0) if keys.cumulative else flat
        restore = acquisition.response.dead_time and acquisition.flat is not None
        self.open_beam = acquisition.dead_time().restore(flat)[0] if restore else flat

    def _stated_scale(self, nominal: np.ndarray) -> float:
        """The factor on the spectra that gives counts, or zero if the description does not tell it."""
        acquisition = self.acquisition
        if acquisition.keys.photons:
            return sum(acquisition.keys.photons) / float(acquisition.response.spectra.open_beam().sum(0).max())
        absolute = acquisition.response.open_beam is not None
        return 1.0 if absolute and 1 < nominal.max() / self.ceiling < _MOST_OVER else 0.0

    def bound(self, views: range, raw: np.ndarray, signal: np.ndarray, weights: np.ndarray) -> None:
        """Give each full value a place within its bounds, and the variance of an even spread between them.

        The place continues the shadow beside it, whose squared attenuation falls linearly at a smooth outline.
        """
        full = (raw == self.ceiling) & (weights > 0)
        self.full += full.sum((1, 2))
        if self.acquisition.keys.cumulative:  # a difference of counters has no bound
            weights[full] = weights[:-1][full[1:]] = 0
            return
        columns = self.acquisition.layout.columns
        for b in np.flatnonzero(full.any((1, 2))):
            depth = -np.log(signal[b].clip(1e-9, 1)).reshape(-1, columns)
            known = (~full[b] & (weights[b] > 0)).reshape(depth.shape)
            squares = np.zeros_like(depth)
            for edge, inwards in zip(nearest_known(known), (-_SLOPE_PIXELS, _SLOPE_PIXELS), strict=True):
                rim, inside = (np.take_along_axis(depth, (edge + n).clip(0, columns - 1), 1) ** 2 for n in (0, inwards))
                carried = rim - np.abs(inside - rim) / _SLOPE_PIXELS * np.abs(np.arange(columns) - edge)
                squares = np.maximum(squares, np.where((edge >= 0) & (edge < columns), carried, 0))
            most = depth.reshape(full[b].shape)[full[b]]
            signal[b][full[b]] = np.exp(-np.minimum(np.sqrt(squares).reshape(full[b].shape)[full[b]], most))
            weights[b][full[b]] = np.minimum(weights[b][full[b]], 12 / np.maximum(most, 1e-6) ** 2)

    def matters(self) -> bool:
        """Air that was stored without noise also piles up on one value, but nothing lies beyond that."""
        depth = np.log2(self.ceiling + 1)
        whole_bits = abs(depth - round(depth)) < 1e-9
        brightest = float(np.nanmax(of_views(self.open_beam, range(1))))
        return brightest > self.ceiling * (1 + _NO_LOSS) or (whole_bits and brightest > 0.9 * self.ceiling)

    def report(self, full: np.ndarray) -> Correction:
        """`full` is the sum over ranks."""
        layout, bins = self.acquisition.layout, np.flatnonzero(full)
        share = full.sum() / (layout.bins * len(layout.views) * layout.pixels)
        used = "were left out" if self.acquisition.keys.cumulative else "count as lower bounds"
        message = f"the counters saturate at {self.ceiling:.0f}: {share:.1%} of the values (bin {listed(bins)}) {used}."
        if self.unknown:
            message += " The open beam is saturated in every bin, so densities will be too low."
            message += " Give its true count as photons."
        elif self.source:
            message += f" The open beam is saturated too, and was taken from {self.source}."
        return Correction("saturation", message, {"ceiling": self.ceiling, "count": int(full.sum())})
