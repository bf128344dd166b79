"""A sample of a scan's rays, and what a response makes of an object along them."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ctrecon.calibration.parameters import kernel_widths_mm
from ctrecon.errors import InputError
from ctrecon.physics.materials import Material
from ctrecon.projectors.geometry import Geometry
from ctrecon.scan.loading import Loaded
from ctrecon.scan.response import Response

_VIEWS, _RAYS, _VALUES = 60, 14_000, 36_000  # that are drawn, of each acquisition
_HOLD_EVERY = 5  # one of so many views is kept out of the fit

Beam = tuple[Response, np.ndarray | None]  # with what a bowtie lets through [energy, ray]


@dataclass(frozen=True)
class Sample:
    """Some of an acquisition's rays. Arrays are [bin, ray]."""

    geometry: Geometry  # of the views that they come from
    rays: np.ndarray  # their places in those views
    held: np.ndarray  # [ray], whether it is kept out of the fit
    logs: np.ndarray
    noise: np.ndarray
    spread: np.ndarray  # the signal as glare spreads it
    given: np.ndarray  # scatter that came as an array
    widths_mm: np.ndarray  # of some kernels of the object's scatter
    scattered: np.ndarray  # [width, bin, ray], by each of them at a strength of one

    @classmethod
    def of(cls, loaded: Loaded, earlier: Response) -> Self:
        """`earlier` is the response that the fit must beat, whose kernel is wanted too."""
        acquisition, random = loaded.acquisition, np.random.default_rng(0)
        response, layout, pitch = acquisition.response, acquisition.layout, acquisition.keys.pitch_mm
        count = max(_VIEWS, 2 * _RAYS // loaded.geometry.pixels)
        views = np.unique(np.linspace(0, loaded.geometry.views - 1, count).astype(int))
        sought = kernel_widths_mm(acquisition)
        widths = np.zeros(0) if sought is None else np.geomspace(sought[0], sought[-1], 5)
        widths = np.union1d(widths, [earlier.object_scatter_mm] if earlier.object_scatter else [])
        kernels = [replace(response, object_scatter=1, object_scatter_mm=width) for width in widths]
        wanted = min(_RAYS, max(_VALUES // layout.bins, 1500)) // (
            1 if acquisition.keys.tube or response.spectra.counts.ndim == 2 else 3
        )
        places, arrays, first = [], [], 0
        for store in loaded.stores:
            signals, all_weights = store["signal"], store["weights"]
            scatters = store["scatter"] if acquisition.scatter_array else None
            for n in np.flatnonzero((views >= first) & (views < first + signals.shape[1])):
                one = np.s_[:, views[n] - first, None]
                signal, weights, given = signals[one], all_weights[one], np.zeros_like(signals[one])
                spread = acquisition.spread(signal)
                if scatters is not None:
                    given = scatters[one] - response.scatter[:, None, None] - response.glare * spread
                    given -= response.scattered(signal, layout.columns, pitch) if response.object_scatter else 0
                scattered = [kernel.scattered(signal, layout.columns, pitch) for kernel in kernels]
                usable = np.flatnonzero((weights[:, 0] > 0).all(0))
                pixels = np.sort(random.permutation(usable)[: -(-wanted // len(views))])
                places.append(n * loaded.geometry.pixels + pixels)
                arrays.append([array[:, 0, pixels] for array in (signal, weights, spread, given, *scattered)])
            first += signals.shape[1]
        rays = np.concatenate(places)
        if len(rays) < 10 * _HOLD_EVERY:
            raise InputError(
                f"{acquisition.label} has only {len(rays)} rays with every bin usable: too few to calibrate on"
            )
        drawn = np.concatenate(arrays, 2).astype(float)
        # Loading divided by the gain of any earlier calibration, and each response that is tried brings its own.
        drawn[np.arange(len(drawn)) != 1] *= response.gain[:, None]
        signal, weights, spread, given = drawn[:4]
        counts = signal * weights + 0.5  # which makes the logarithm nearly unbiased
        groups = rays // loaded.geometry.pixels if len(views) >= _HOLD_EVERY else np.arange(len(rays))
        held = groups % _HOLD_EVERY == _HOLD_EVERY // 2
        logs = -np.log(counts / weights)
        return cls(loaded.geometry.take(views), rays, held, logs, counts**-0.5, spread, given, widths, drawn[4:])

    def take(self, rays: np.ndarray) -> Self:
        names = ("rays", "held", "logs", "noise", "spread", "given", "scattered")
        return replace(self, **{name: getattr(self, name)[..., rays] for name in names})

    @property
    def pixels(self) -> np.ndarray:
        return self.rays % self.geometry.pixels

    def background(self, response: Response) -> np.ndarray:
        level = response.gain[:, None] * response.scatter[:, None] + response.glare * self.spread + self.given
        if not response.object_scatter:
            return level
        hats = np.eye(len(self.widths_mm))
        mixture = [np.interp(np.log(response.object_scatter_mm), np.log(self.widths_mm), hat) for hat in hats]
        return level + response.object_scatter * np.tensordot(mixture, self.scattered, 1)


class Transmission:
    """What an object lets through on a sample's rays, at the energies of a response."""

    def __init__(self, sample: Sample, energies: np.ndarray, materials: list[Material]) -> None:
        self.sample, energies = sample, energies.clip(1e-3)
        self.covered = np.all([material.covers(energies) for material in materials], 0)
        self.mu = np.stack([material.over_steps(energies) for material in materials], 1)[self.covered]
        self._lines = self._passed = np.zeros(0)

    def logs(self, response: Response, across: np.ndarray | None, lines: np.ndarray) -> np.ndarray:
        """The −log signal [bin, ray] behind line integrals [material, ray], and a filter `across` [energy, ray]."""
        primary = self._primary(response, across, lines, np.ones((len(self.mu), 1)))[0]
        return -np.log((primary + self.sample.background(response)).clip(1e-30))

    def slopes(self, response: Response, across: np.ndarray | None, lines: np.ndarray) -> np.ndarray:
        """Its derivatives [material, bin, ray] by the line integrals."""
        return self._primary(response, across, lines, self.mu) * np.exp(self.logs(response, across, lines))

    def _primary(
        self, response: Response, across: np.ndarray | None, lines: np.ndarray, factors: np.ndarray
    ) -> np.ndarray:
        """[factor, bin, ray]: the primary signal, with each energy's part times a factor [energy, factor]."""
        if not np.array_equal(lines, self._lines):
            self._lines, self._passed = lines, np.exp(-(self.mu @ lines).clip(-3, 200))
        counts, passed = response.spectra.counts[self.covered], self._passed
        if counts.ndim == 3:
            counts = counts[..., self.sample.pixels]
            sums, totals = np.einsum("ef,ebr->fbr", factors, counts * passed[:, None], optimize=True), counts.sum(0)
        else:
            totals = counts.sum(0)[:, None]
            if across is not None:
                passed, totals = passed * across[self.covered], counts.T @ across[self.covered]
            sums = (factors.T[:, None] * counts.T) @ passed
        return response.gain[:, None] * (1 - response.glare) * sums / totals.clip(1e-300)
