"""Counters that fill up. A full value says only that the signal lies between it and the open beam."""

import numpy as np
from scipy.special import ndtr

from ctrecon.physics.materials import known_material
from ctrecon.scan.acquisition import Acquisition, of_views
from ctrecon.scan.faults.corrections import Correction, listed
from ctrecon.scan.faults.filling import nearest_known

_SCORES = np.linspace(-6, 1, 141)  # of a true mean above the ceiling, in deviations; past these nothing tells it
# The mean of a Gaussian that is cut off at the ceiling, as deviations below that, for each true mean.
_DENSITIES = np.exp(-(_SCORES**2) / 2) / np.sqrt(2 * np.pi)
_SHORTFALLS = _DENSITIES - _SCORES * ndtr(-_SCORES)
_EXCESSES = _SCORES + _DENSITIES / ndtr(_SCORES)  # likewise, the mean of the values that reach it, above it
_LOST = 0.2  # deviations: a shortfall below this is that of a true mean half a deviation above the ceiling
_LEVEL = 3.5  # deviations below the ceiling, within which neighbours differ by noise alone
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
        shortfall = (top - flat) / np.sqrt(ceiling)
        clipped = (shortfall < _SHORTFALLS[0]) & (shortfall > -1)
        lost = clipped & (shortfall < _SHORTFALLS[-1])
        if not clipped.any():
            return
        flat = np.where(clipped, top + np.sqrt(ceiling) * np.interp(-shortfall, -_SHORTFALLS, _SCORES), flat)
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
        """Put in place of each full value what its neighbours and its bounds lead one to expect."""
        full = (raw == self.ceiling) & (weights > 0)
        self.full += full.sum((1, 2))
        if self.acquisition.keys.cumulative:  # a difference of counters has no bound
            weights[full] = weights[:-1][full[1:]] = 0
            return
        lines = (len(raw), -1, self.acquisition.layout.columns)
        raw, signal, weights, lost = (values.reshape(lines) for values in (raw, signal, weights, np.zeros_like(full)))
        for b in np.flatnonzero(full.any((1, 2))):
            lost[b] = self._restore_near_ceiling(raw[b], signal[b], weights[b])
        spectra, mu = self.acquisition.response.spectra.average().through([known_material("water")])
        _bound_by_thickness(lost, signal, weights, (mu[:, 0] @ spectra.shares()).astype(signal.dtype))

    def _restore_near_ceiling(self, raw: np.ndarray, signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Where only noise filled the counter, take the mean of a count that reaches it. Returns the values left.

        The neighbours decide which those are. Were it each value's own noise, the ones that stay would be too dark.
        """
        deviation, columns, full = np.sqrt(self.ceiling), raw.shape[1], raw == self.ceiling
        padded = np.pad(np.where(weights > 0, (self.ceiling - raw) / deviation, np.inf), [(0, 0), (2, 2)], "reflect")
        neighbours = np.stack([padded[:, n : n + columns] for n in (0, 1, 3, 4)])
        shortfall = neighbours.mean(0)
        level = (neighbours.max(0) < _LEVEL) & neighbours[:2].any(0) & neighbours[2:].any(0)
        lost = (weights > 0) & ((shortfall < _LOST) | (full & ~level))
        kept = full & ~lost & (weights > 0)
        signal[kept] *= 1 + np.interp(-shortfall[kept], -_SHORTFALLS, _EXCESSES) / deviation
        return lost

    def matters(self) -> bool:
        """Air that was stored without noise also piles up on one value, but nothing lies beyond that."""
        depth = np.log2(self.ceiling + 1)
        whole_bits = abs(depth - round(depth)) < 1e-9
        air = of_views(self.open_beam, range(1))
        brightest = float(np.nanmax(np.nansum(air, 0) if self.acquisition.keys.cumulative else air))
        return brightest > self.ceiling * (1 + _NO_LOSS) or (whole_bits and brightest > 0.9 * self.ceiling)

    def report(self, full: np.ndarray) -> Correction:
        """`full` is the sum over ranks."""
        layout, bins = self.acquisition.layout, np.flatnonzero(full)
        share = full.sum() / (layout.bins * len(layout.views) * layout.pixels)
        used = "were left out" if self.acquisition.keys.cumulative else "count as lower bounds"
        where = f"bin{'s' if len(bins) > 1 else ''} {listed(bins)}"
        message = f"the counters saturate at {self.ceiling:.0f}: {share:.1%} of the values ({where}) {used}."
        if self.unknown:
            message += " The open beam is saturated in every bin, so densities will be wrong."
            message += " Give its true count as photons."
        elif self.source:
            message += f" The open beam is saturated too, and was taken from {self.source}."
        return Correction("saturation", message, {"ceiling": self.ceiling, "count": int(full.sum())})


def _bound_by_thickness(lost: np.ndarray, signal: np.ndarray, weights: np.ndarray, water: np.ndarray) -> None:
    """Give each `lost` value [bin, line, column] a place within its bounds, and the variance of an even spread there.

    The place is that of the thickness of water that the ray's other bins show. `water` [bin] is its attenuation.
    """
    depth, water = -np.log(signal.clip(1e-9)), water[:, None, None]
    shares = weights * signal * ~lost * water
    information = (shares * water).sum(0)
    thickness = (shares * depth).sum(0) / np.maximum(information, 1e-30)
    most = np.where(lost, depth / water, np.inf).min(0)
    thickness = np.where(information > 0, thickness, np.minimum(_continued(thickness, information > 0), most))
    signal[lost] = np.exp(-np.minimum((thickness * water)[lost], depth[lost]))
    weights[lost] = np.minimum(weights[lost], 12 / np.maximum(depth[lost], 1e-6) ** 2)


def _continued(thickness: np.ndarray, known: np.ndarray) -> np.ndarray:
    """From the `known` part of each line outwards. At a smooth outline, the square of the thickness falls linearly."""
    squares, columns = np.zeros_like(thickness), known.shape[1]
    for edge, inwards in zip(nearest_known(known), (-_SLOPE_PIXELS, _SLOPE_PIXELS), strict=True):
        rim, inside = (np.take_along_axis(thickness, (edge + n).clip(0, columns - 1), 1) ** 2 for n in (0, inwards))
        carried = rim - np.abs(inside - rim) / _SLOPE_PIXELS * np.abs(np.arange(columns) - edge)
        squares = np.maximum(squares, np.where((edge >= 0) & (edge < columns), carried, 0))
    return np.sqrt(squares)
