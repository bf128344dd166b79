"""How a detector answers photons: absorption, energy bins, dead time, and the spread of light."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import lambertw, ndtr

from ctrecon.physics.materials import known_material
from ctrecon.physics.spectra import Spectra, expected

_MOST_BUSY = 0.95  # the share of the time that a counter may be dead; nearer to 1, undoing the loss magnifies any error
_PILEUP_PASSES = 8  # of the fixed-point iteration that takes piled pulses apart


def binned(energies: np.ndarray, thresholds: np.ndarray, blur: float, tail: float) -> np.ndarray:
    """The chance [energy, bin] that an absorbed photon is counted in each bin; the last has no upper end.

    Its height is its energy plus Gaussian noise of deviation `blur`. Charge sharing spreads a share `tail` of the
    photons evenly between zero and their energy.
    """
    energy = energies[:, None]
    # With no blur, a threshold still cuts through an energy step.
    spread = max(blur, float(np.median(np.diff(energies))) / 4 if len(energies) > 1 else 1e-3)

    def ramp(z: np.ndarray) -> np.ndarray:
        return z * ndtr(z) + np.exp(-z * z / 2) / np.sqrt(2 * np.pi)

    z = (energy - thresholds) / spread
    above = (1 - tail) * ndtr(z) + tail * spread / energy.clip(1e-9) * (ramp(z) - ramp(-thresholds / spread))
    return -np.diff(above, append=0).clip(max=0)


def binned_response(response: np.ndarray, heights: np.ndarray, thresholds: np.ndarray) -> np.ndarray:
    """A measured response [energy, height] summed into bins. Each height stands for the step about it."""
    widths = np.gradient(heights)[:, None]
    above = ((heights[:, None] - thresholds) / widths + 0.5).clip(0, 1)
    return -np.diff(response @ above, append=0).clip(max=0)


def integrating_variance(spectra: Spectra, signal: np.ndarray) -> np.ndarray:
    """The variance of a signal [bin, ...] over that of Poisson counts, relative to the open beam.

    A photon's signal is its energy, so the variance is Σ n E² where the signal is Σ n E. The ratio grows as the beam
    hardens; the object is taken as water of whatever thickness gives the signal.
    """
    averaged, mu = spectra.average().through([known_material("water")])
    depths = np.append(0, np.geomspace(0.01, 200, 80))[None]
    level, square = (expected(averaged.shares() * averaged.energies[:, None] ** n, mu, depths) for n in (0, 1))
    ratio = square / level / square[:, :1]
    return np.stack([np.interp(s, a[::-1], r[::-1]) for s, a, r in zip(signal, level, ratio, strict=True)])


def glare(signal: np.ndarray, rows: int, width: float | None) -> np.ndarray:
    """A signal [bin, view, pixel] spread over the detector: by a Gaussian of `width` pixels, or evenly."""
    if width is None:
        return np.broadcast_to(signal.mean(-1, keepdims=True), signal.shape)
    from scipy.ndimage import uniform_filter

    frames = signal.reshape(*signal.shape[:2], rows, -1)
    size = 2 * int(width) + 1
    for _ in range(3):  # three boxes make a near Gaussian, at a cost that does not grow with the width
        frames = uniform_filter(frames, (1, 1, size, size), mode="nearest")
    return frames.reshape(signal.shape)


@dataclass(frozen=True, eq=False)
class DeadTime:
    """Counting losses and pile-up, for counts [bin, ...].

    With n true counts in all bins and a = n × `per_count`, the counter records n/(1 + a), or n exp(−a) if it is
    paralysable. A share 1 − exp(−pileup × a) of those are two photons, counted at the sum of their energies.
    """

    per_count: float  # the dead time over the exposure
    paralysable: bool
    pileup: float
    spectra: Spectra

    def record(self, counts: np.ndarray) -> np.ndarray:
        total = counts.sum(0).clip(1e-30)
        load, shares = total * self.per_count, counts / total
        piled = -np.expm1(-self.pileup * load)
        return total * self._kept(load) * ((1 - piled) * shares + piled * self._paired(shares))

    def restore(self, recorded: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The true counts, NaN where none could give the record, and the share of them that was recorded."""
        total = recorded.sum(0).clip(1e-30)
        busy = total * self.per_count
        busy = np.where(busy < (np.exp(-1) if self.paralysable else _MOST_BUSY), busy, np.nan)
        load = -lambertw(-busy).real if self.paralysable else busy / (1 - busy)
        shares = seen = recorded / total
        piled = -np.expm1(-self.pileup * load)
        for _ in range(_PILEUP_PASSES if self.pileup else 0):
            shares = ((seen - piled * self._paired(shares)) / (1 - piled)).clip(0)
        return total / self._kept(load) * shares, self._kept(load)

    def _kept(self, load: np.ndarray) -> np.ndarray:
        return np.exp(-load) if self.paralysable else 1 / (1 + load)

    def _paired(self, shares: np.ndarray) -> np.ndarray:
        return np.stack([(np.tensordot(pairs, shares, 1) * shares).sum(0) for pairs in self._landing])

    @cached_property
    def _landing(self) -> np.ndarray:
        """[bin, one photon's bin, the other's]: where pairs fall, with energies spread as in the open beam."""
        spectra = self.spectra.average()
        lit = spectra.counts.any(1)
        energies, counts, within = spectra.energies[lit], spectra.counts[lit], spectra.shares()[lit]
        sums = energies[:, None] + energies
        top = np.eye(spectra.bins)[spectra.mean_energies().argmax()]
        chances = zip((counts / counts.sum(1, keepdims=True)).T, top, strict=True)
        return np.array(
            [within.T @ np.interp(sums, energies, in_bin, right=beyond) @ within for in_bin, beyond in chances]
        )
