"""Calibration on a scan of an object: one that is known, or one whose commonest content is."""

import copy
import logging
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import binary_dilation, binary_erosion, gaussian_filter, gaussian_filter1d
from scipy.optimize import minimize

from ctrecon.arrays import to_host
from ctrecon.backend.base import Backend
from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import choose_backend
from ctrecon.calibration.parameters import Curve, Unknowns
from ctrecon.errors import InputError
from ctrecon.physics.materials import Material
from ctrecon.projectors.choose import make_projector
from ctrecon.projectors.geometry import Beams, Geometry, Grid
from ctrecon.reconstruction.api import reconstruct
from ctrecon.scan.loading import Loaded
from ctrecon.scan.phantom import Phantom
from ctrecon.scan.response import Response
from ctrecon.scan.scan import Scan

_ROUNDS, _ITERATIONS = 8, 8  # of fitting, and of each round's reconstruction
_STRENGTH = 0.15  # of its prior: what a stronger one moves between the maps would be fitted into the spectra
_VIEWS, _RAYS = 60, 12_000  # that are fitted, of each acquisition
_MODEL_ERROR = 0.003  # in −log signal, beside the noise
_MOST_UNEXPLAINED = 0.3  # of the spread of the data; a phantom that leaves more is another object
_EVIDENCE = 3000  # independent rays that all of them count as, since they share the errors of the model
_WIDEST = {2: 224, 3: 96}  # pixels across the working image
log = logging.getLogger("ctrecon")


@dataclass
class _Sample:
    """Some of an acquisition's rays. Arrays are [bin, ray]."""

    geometry: Geometry  # of the views that they come from
    rays: np.ndarray  # their places in those views
    logs: np.ndarray
    noise: np.ndarray
    spread: np.ndarray  # the signal as glare spreads it
    given: np.ndarray  # scatter that came as an array

    @classmethod
    def of(cls, loaded: Loaded) -> "_Sample":
        acquisition, random = loaded.acquisition, np.random.default_rng(0)
        count = max(_VIEWS, 2 * _RAYS // loaded.geometry.pixels)
        views = np.unique(np.linspace(0, loaded.geometry.views - 1, count).astype(int))
        arrays, first = [], 0
        for store in loaded.stores:
            signal = store["signal"]
            mine = views[(views >= first) & (views < first + signal.shape[1])] - first
            first += signal.shape[1]
            signal, spread = signal[:, mine], acquisition.spread(signal[:, mine])
            stated = acquisition.response.scatter[:, None, None] + acquisition.response.glare * spread
            given = store["scatter"][:, mine] - stated if acquisition.scatter_array else 0 * signal
            arrays.append([signal, store["weights"][:, mine], spread, given])
        signal, weights, spread, given = np.concatenate(arrays, 2).astype(float).reshape(4, len(signal), -1)
        usable = np.flatnonzero((weights > 0).all(0))
        rays = np.sort(
            random.permutation(usable)[: _RAYS if acquisition.response.spectra.counts.ndim == 2 else _RAYS // 6]
        )
        counts = (signal * weights)[:, rays] + 0.5  # which makes the logarithm nearly unbiased
        return cls(
            loaded.geometry.take(views),
            rays,
            -np.log(counts / weights[:, rays]),
            counts**-0.5,
            spread[:, rays],
            given[:, rays],
        )

    def model(
        self, nominal: Response, materials: list[Material], lines: np.ndarray
    ) -> Callable[[Response], np.ndarray]:
        """The −log signal behind those line integrals [material, ray], as a function of the response."""
        energies = nominal.spectra.energies.clip(1e-3)
        covered = np.all([material.covers(energies) for material in materials], 0)
        passed = np.exp(-(np.stack([m.over_steps(energies) for m in materials], 1) @ lines).clip(0, 300))[covered]

        def logs(response: Response) -> np.ndarray:
            counts = response.spectra.counts[covered]
            shares = counts / counts.sum(0).clip(1e-300)
            if shares.ndim == 3:
                primary = np.einsum("ebr,er->br", shares[..., self.rays % self.geometry.pixels], passed)
            else:
                primary = shares.T @ passed
            signal = response.gain[:, None] * ((1 - response.glare) * primary + response.scatter[:, None])
            return -np.log((signal + response.glare * self.spread + self.given).clip(1e-30))

        return logs


def _fit(
    unknowns: Unknowns,
    samples: list[_Sample],
    materials: list[Material],
    lines: list[np.ndarray],
    doubts: list[np.ndarray],
) -> list[Curve]:
    """`doubts` are how far each ray's −log signal may be off for want of knowing the object."""
    nominal = [acquisition.response for acquisition in unknowns.acquisitions]
    models = [
        sample.model(response, materials, path) for sample, response, path in zip(samples, nominal, lines, strict=True)
    ]
    errors = [np.sqrt(s.noise**2 + _MODEL_ERROR**2 + doubt**2) for s, doubt in zip(samples, doubts, strict=True)]

    def residuals(values: np.ndarray) -> np.ndarray:
        each = (((models[n](unknowns.response(n, values)) - s.logs) / errors[n]).ravel() for n, s in enumerate(samples))
        return np.concatenate(list(each))

    unknowns.fit(residuals, _EVIDENCE)
    curves = []
    for n, (sample, doubt) in enumerate(zip(samples, doubts, strict=True)):
        through = sample.logs.mean(0) > 0.1 * np.percentile(sample.logs.mean(0), 99)
        sure = through & (doubt <= max(np.median(sample.noise), np.percentile(doubt[through], 25)))
        arrays = (sample.logs, sample.noise, models[n](nominal[n]), models[n](unknowns.response(n, unknowns.values)))
        curves.append(Curve(*(array[:, sure] for array in arrays)))
    return curves


def fit_known(unknowns: Unknowns, loaded: list[Loaded], phantom: Phantom) -> tuple[list[Curve], list[str]]:
    samples = [_Sample.of(measured) for measured in loaded]

    def lines(sample: _Sample, shift: np.ndarray) -> np.ndarray:
        beams = sample.geometry
        if not isinstance(beams, Beams):
            raise InputError("a known object needs a beam geometry, not a matrix")
        move = np.append(shift, 0)
        source = beams.source if beams.parallel else beams.source - move  # a direction does not move
        beams = replace(beams, centre=beams.centre - move, source=source)
        return phantom.through(beams).reshape(len(phantom.materials), -1)[:, sample.rays]

    def unexplained(shift: np.ndarray) -> float:
        path = lines(samples[0], shift)
        basis = np.vstack([path, path.sum(0) ** 2, np.ones(path.shape[1])]).T
        measured = samples[0].logs.mean(0)
        return float(np.std(measured - basis @ np.linalg.lstsq(basis, measured)[0]) / np.std(measured))

    simplex = 0.1 * phantom.radius() * np.array([[0, 0], [1, 0], [0, 1]])
    found = minimize(
        unexplained, np.zeros(2), method="Nelder-Mead", options={"initial_simplex": simplex, "xatol": 1e-3}
    )
    if found.fun > _MOST_UNEXPLAINED:
        raise InputError(f"{phantom.path} does not look like the object in this scan, wherever it is placed")
    paths = [lines(sample, found.x) for sample in samples]
    curves = _fit(unknowns, samples, phantom.materials, paths, [np.zeros(path.shape[1]) for path in paths])
    return curves, [
        f"Assumed: the object is {phantom.path.name}, moved by ({10 * found.x[0]:.2f}, {10 * found.x[1]:.2f}) mm."
    ]


def fit_anchored(
    unknowns: Unknowns, loaded: list[Loaded], scan: Scan, anchor: int, density: float
) -> tuple[list[Curve], list[str]]:
    """Reconstruct, force the commonest content to be the anchor, fit the spectra to that object, and repeat."""
    samples, backend = [_Sample.of(measured) for measured in loaded], choose_backend("auto", "single", None, Ranks())
    working = copy.copy(scan)
    working.acquisitions = [copy.copy(acquisition) for acquisition in scan.acquisitions]
    if all(isinstance(measured.geometry, Beams) for measured in loaded):
        coarser = max(1, max(scan.grid.shape[-2:]) / _WIDEST[scan.grid.dims])
        working.grid = Grid(tuple(int(np.ceil(n / coarser)) for n in scan.grid.shape), scan.grid.pixel * coarser)
    for turn in range(_ROUNDS):
        log.info("Round %d of %d.", turn + 1, _ROUNDS)
        for n, acquisition in enumerate(working.acquisitions):
            acquisition.response = unknowns.response(n, unknowns.values)
        log.addFilter(silence := lambda record: False)
        try:
            result = reconstruct(working, prior="tv", strength=_STRENGTH, iterations=_ITERATIONS, backend=backend.name)
            maps = np.stack(list(result.materials.values()))
        finally:
            log.removeFilter(silence)
        # Attenuation at a middling energy hardly depends on how the maps were split.
        energy = 1.15 * np.mean([a.response.spectra.mean_energies().mean() for a in working.acquisitions])
        mu = np.array([material.at(energy) for material in scan.materials])
        maps, foreign, share = _anchored(maps, mu, anchor, density)
        paths = [_project(np.concatenate([maps, foreign[None]]), sample, working.grid, backend) for sample in samples]
        curves = _fit(
            unknowns, samples, scan.materials, [path[:-1] for path in paths], [0.3 * path[-1] for path in paths]
        )
    return curves, [
        f"Assumed: the commonest content of the object, {share:.0%} of it, is {scan.materials[anchor].name} at "
        f"{density:g} g/cm³, with no other material and no slow change in density. Densities are relative to that."
    ]


def _project(maps: np.ndarray, sample: _Sample, grid: Grid, backend: Backend) -> np.ndarray:
    projector = make_projector(sample.geometry, grid, backend)
    return np.stack([to_host(projector.forward(backend.array(image[None]))).ravel()[sample.rays] for image in maps])


def _anchored(maps: np.ndarray, mu: np.ndarray, anchor: int, density: float) -> tuple[np.ndarray, np.ndarray, float]:
    """The maps as the anchor demands, the attenuation of what is foreign to it, and the share of the object it has."""
    attenuation = np.tensordot(mu, maps, 1)
    smooth = gaussian_filter(attenuation, 0.7)
    inside = smooth > 0.25 * np.average(smooth.clip(0), weights=smooth.clip(0) ** 0.5 + 1e-30)
    if inside.sum() < 50:
        raise InputError("the scan shows no object to calibrate on")
    counts, edges = np.histogram(
        np.log(smooth[inside]), np.arange(np.log(smooth[inside].min()) - 0.1, np.log(smooth.max()) + 0.1, 0.005)
    )
    ratio = smooth / np.exp(edges[gaussian_filter1d(counts.astype(float), 5).argmax()])
    typical = binary_erosion(np.abs(ratio - 1) < 0.15, border_value=1)
    if typical.sum() < 0.1 * inside.sum():
        raise InputError(
            "no one material makes up much of this object, so it cannot anchor a fit. Use --slabs or --known"
        )
    # Contrast agents may add little attenuation, but they show in the split between materials.
    others = gaussian_filter(attenuation - mu[anchor] * maps[anchor], 1) / smooth.clip(1e-9)
    odd = np.abs(others - np.median(others[typical]))
    # Fat and plastic are thinner than the anchor. So is its own edge, but that is too narrow to outlast the erosion.
    strange = inside & ((ratio < 0.9) | (ratio > 1.2) | (odd > max(0.06, 6 * np.median(odd[typical]))))
    strange = binary_dilation(binary_erosion(strange, border_value=1) | (ratio > 1.2), iterations=2)
    typical &= ~strange
    width = 0.04 * max(attenuation.shape)
    near = gaussian_filter(typical * 1.0, width)
    level = (gaussian_filter(attenuation * typical, width) + 1e-3 * np.median(smooth[typical])) / (near + 1e-3)
    forced = np.zeros_like(maps)
    forced[anchor] = density * attenuation / level * binary_dilation(ratio > 0.1)
    forced[:, strange] = (maps * (density * mu[anchor] / level))[:, strange]
    foreign = strange * ((attenuation / level - 1).clip(0) + odd.clip(max=1) * inside) * density * mu[anchor]
    return forced, foreign, float(typical.sum() / binary_erosion(inside, border_value=1).sum())
