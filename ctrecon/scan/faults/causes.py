"""Tests of what is most often wrong with a description, on single rays. They need no image, so `inspect` has them."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import combinations, permutations
from typing import Self

import numpy as np
from scipy.optimize import minimize

from ctrecon.physics.materials import Material
from ctrecon.scan.faults.plausibility import REVERSED_BINS
from ctrecon.scan.loading import Loaded

BOWTIE = "a bowtie"
_RAYS, _SURVEYED = 160, 10_000  # that are fitted, and that they are drawn from
_STEPS, _SETTLED = 8, 0.1  # a fit ends once a step gains less than this in the typical ray's chi-square
_STRAINED, _FITS, _POOR = 1.15, 1.3, 2.0  # times the noise; that many sound rays give 1 ± 0.05
_EXPLAINED = 0.85  # of the variance beyond the noise: the least that a cause must account for
_FAR_BETTER = 2.5  # times, that bins in the right order fit
_CLEARLY = 1.08  # the ratio of two misfits on the same rays that chance does not reach
_MOST_CHANGES = np.array([3, 0.1])  # of a spectrum: the power of the energy that tilts it, and its log scale
_MODEL_ERROR = 0.01  # in log signal, beside which orders of the bins are compared
_FLOORS = np.geomspace(1e-3, 0.2, 12)  # of scatter, as shares of the open beam
# The object's thickness in its materials, at their usual densities, over its width. A solid disc has about 1.
_TOO_DENSE, _TOO_LIGHT = 4.0, 0.14
_UNKNOWN_DENSITY = 2.0  # g/cm³
_HARDER = 1.05  # the ratio of attenuations by which two beams clearly differ
_BOWTIE = 1.3  # times as bright in the middle as at both sides


@dataclass(frozen=True)
class Cause:
    name: str  # completes "the likely cause is ..."
    message: str


@dataclass(frozen=True)
class Rays:
    """A sample of those through the object, each decomposed by itself. Arrays are [ray, bin]."""

    signal: np.ndarray
    photons: np.ndarray
    background: np.ndarray
    shares: np.ndarray  # [ray or 1, energy, bin]
    mu: np.ndarray  # [energy, material]
    energies: np.ndarray

    @classmethod
    def of(cls, loaded: Loaded, materials: list[Material]) -> Self | None:
        survey, response = loaded.survey, loaded.acquisition.response
        live = survey.weights.any((1, 2))
        views = np.unique(
            np.linspace(0, survey.signal.shape[1] - 1, _SURVEYED // survey.signal.shape[2] + 2).astype(int)
        )
        background = np.zeros((1, 1, 1)) if survey.scatter is None else survey.scatter
        signal, photons, background = (
            np.broadcast_to(values, survey.signal.shape)[:, views][live]
            for values in (survey.signal, survey.weights, background)
        )
        depth = np.where((photons > 0).all(0), survey.attenuation[views], 0)
        lit = (signal * photons).sum(0) > 5 * live.sum()
        through = np.flatnonzero(lit & (depth > max(0.15 * np.percentile(depth, 99), 0.02)))
        if len(through) < _RAYS:
            return None
        view, column = np.unravel_index(np.random.default_rng(0).choice(through, _RAYS, replace=False), depth.shape)
        spectra, mu = response.spectra.through(materials)
        shares = spectra.shares() * (1 - response.glare)
        shares = shares[None] if shares.ndim == 2 else np.moveaxis(shares[..., survey.pixels][..., column], 2, 0)
        signal, photons, background = (
            values[:, view, column].T.astype(float) for values in (signal, photons, background)
        )
        return cls(signal, photons, background, shares[..., live], mu, spectra.energies)

    @property
    def spare_bins(self) -> int:
        return self.signal.shape[1] - self.mu.shape[1]

    def fit(self, positive: bool = False, model_error: float = 0.0) -> tuple[np.ndarray, float]:
        """Line integrals [ray, material] by Gauss-Newton steps, and the typical misfit over the noise."""
        counts = self.signal * self.photons + 0.5
        logs, weights = np.log(counts / self.photons), 1 / (1 / counts + model_error**2)
        typical = self.shares.mean((0, 2)) @ self.mu
        lines, identity = np.zeros((len(logs), len(typical))), np.eye(len(typical))
        factors = np.vstack([np.ones(len(self.mu)), self.mu.T / typical[:, None]])
        for _ in range(_STEPS):
            sums = self._over_energy(np.exp(-(lines @ self.mu.T).clip(-30, 200)), factors)
            model = sums[:, 0] + self.background + 1e-30
            slopes = sums[:, 1:] / model[:, None]
            residuals = np.log(model) - logs
            if positive:
                pull = np.einsum("rmb,rb->rm", slopes, weights * residuals)
                slopes = slopes * ((lines > 0) | (pull > 0))[..., None]
            weighted = slopes * weights[:, None]
            normal = weighted @ slopes.swapaxes(1, 2) + 1e-7 * weights.sum(1)[:, None, None] * identity
            step = np.linalg.solve(normal, weighted @ residuals[..., None])[..., 0]
            lines += step / typical / np.maximum(np.abs(step).max(1, keepdims=True) / 3, 1)
            lines = lines.clip(0) if positive else lines
            if np.percentile(np.einsum("rm,rmk,rk->r", step, normal, step), 90) < _SETTLED:
                break
        spare = max(self.spare_bins, 1)
        median = spare * (1 - 2 / (9 * spare)) ** 3  # of chi-square, by Wilson and Hilferty
        return lines, float(np.sqrt(np.median((weights * residuals**2).sum(1)) / median))

    def _over_energy(self, passed: np.ndarray, factors: np.ndarray) -> np.ndarray:
        """Sums [ray, factor, bin] of what has `passed` [ray, energy], times each of the `factors` [factor, energy]."""
        if len(self.shares) > 1:
            return (passed[:, None] * factors) @ self.shares
        return np.tensordot(passed, factors[..., None] * self.shares, (1, 1))


@dataclass(frozen=True)
class Diagnosis:
    causes: list[Cause]  # that are plain enough to be named before any solve
    hints: list[Cause]  # that are named only if the maps then miss the data
    suspects: list[str]  # the names of the causes, and of what other checks have warned of
    misfit: float | None  # the worst acquisition's on single rays, over the noise; None with no bin to spare
    calibrated: bool
    cleaned: bool

    def advice(self, separable: bool = True) -> str:
        """For maps that do not fit the data. Nothing calibrates beams that cannot tell the materials apart."""
        if self.suspects:
            return f"The likely cause is {' or '.join(self.suspects)}, as said above."
        if self.hints:
            return f"The likely cause is {self.hints[0].name}. " + " ".join(hint.message for hint in self.hints)
        if not self.cleaned:
            return "Cleaning was off, so look first to the faults that `ctrecon inspect` finds."
        if not separable:
            return "The likely cause is that the bins can hardly tell the materials apart, as said above."
        others = "the geometry, motion, coarse pixels or a strong prior"
        if self.misfit is not None and self.misfit < _FITS:
            return f"Single rays fit the spectra, so look first to {others}."
        untested = " Single rays could not be tested, so scatter is not ruled out." if self.misfit is None else ""
        return f"{self._about_spectra()} So can {others}.{untested}"

    def unexplained(self) -> list[str]:
        if self.suspects or self.misfit is None or self.misfit < _POOR:
            return []
        return [
            f"single rays miss every mixture of the materials by {self.misfit:.1f} times the noise. "
            + self._about_spectra()
        ]

    def _about_spectra(self) -> str:
        if self.calibrated:
            return "The calibration may be of another beam or detector setting. A missing material can do this too."
        return "The spectra may not fit the data: try `ctrecon calibrate`. A missing material can do this too."


def diagnose(acquisitions: list[Loaded], materials: list[Material], cleaned: bool) -> Diagnosis:
    causes: list[Cause] = []
    hints: list[Cause] = []
    misfits: list[float] = []
    poor = []
    for loaded in acquisitions:
        found, misfit, rays = [_bowtie(loaded)], None, Rays.of(loaded, materials)
        if rays:
            lines, strained = rays.fit(True, _MODEL_ERROR)
            found.append(_reversed_bins(rays, strained) or _wrong_unit(loaded, lines, materials))
            if rays.spare_bins > 0:
                misfits.append(misfit := rays.fit()[1])
                poor += [(loaded.acquisition.label, rays, misfit)] if misfit > _FITS else []
        if not any(found) and (misfit is None or misfit > _STRAINED):
            likely = _bowtie_in_flat(loaded) or (_scatter(rays, misfit) if rays and misfit else None)
            if misfit and misfit > _FITS:
                found.append(likely)
            else:
                hints += _labelled(loaded, [likely])
        causes += _labelled(loaded, found)
    if swapped := _swapped(acquisitions, materials) or _swapped_spectra(poor):
        # The spectra of another voltage can pass for scatter.
        causes = [cause for cause in causes if not cause.name.startswith("scatter")] + swapped
    suspects = [cause.name for cause in causes]
    suspects += ["the geometry" for loaded in acquisitions if loaded.geometry_doubts]
    calibrated = all(loaded.acquisition.keys.calibration is not None for loaded in acquisitions)
    return Diagnosis(causes, hints, list(dict.fromkeys(suspects)), max(misfits, default=None), calibrated, cleaned)


def _labelled(loaded: Loaded, found: list[Cause | None]) -> list[Cause]:
    return [replace(cause, message=f"{loaded.acquisition.label}: {cause.message}") for cause in found if cause]


def _reversed_bins(rays: Rays, misfit: float) -> Cause | None:
    if rays.signal.shape[1] < 2 or misfit < _POOR:
        return None
    # The open beam may have been stored with the counts, or stated in the right order.
    with_flat = replace(rays, signal=rays.signal[:, ::-1], photons=rays.photons[:, ::-1])
    alone = replace(rays, signal=(rays.signal * rays.photons)[:, ::-1] / rays.photons)
    # The first can be told from spectra that are only off by which end is darker. The second has to fit outright.
    darker_last = np.median(rays.signal[:, -1]) < np.median(rays.signal[:, 0])
    if not (darker_last and with_flat.fit(True, _MODEL_ERROR)[1] < misfit / _FAR_BETTER) and (
        alone.fit(True, _MODEL_ERROR)[1] > min(misfit / _FAR_BETTER, max(2 * _POOR, misfit / _FAR_BETTER**2))
    ):
        return None
    return Cause("the order of the bins", f"{REVERSED_BINS}.")


def _wrong_unit(loaded: Loaded, lines: np.ndarray, materials: list[Material]) -> Cause | None:
    if not loaded.extent or not loaded.extent.width:
        return None
    densities = np.array([max(material.density or _UNKNOWN_DENSITY, 1) for material in materials])
    filled = (lines / densities).sum(1) / loaded.extent.width
    density = _density(lines, loaded.extent.width)
    lengths = "Check the units of pitch_mm and the distances, which are mm"
    if np.median(filled) > _TOO_DENSE * (2 if any(loaded.extent.truncated) else 1):
        times, other = np.percentile(filled, 75), "high for its materials. {}; or add the metal that it is made of."
    elif np.percentile(lines.sum(1), 95) / loaded.extent.width < _TOO_LIGHT:
        times, other = 1 / max(density, 1e-9), "low for a solid. {}, unless it is a foam."
    else:
        return None
    return Cause(
        "the unit of a length",
        f"the object comes out {10 * loaded.extent.width:.3g} mm wide at {density:.2g} g/cm³, a density about "
        f"{_roughly(times)} times too {other.format(lengths)}",
    )


def typical_density(loaded: Loaded, materials: list[Material]) -> float | None:
    """In g/cm³: the mass along the longer rays over the object's width, in as many materials as there are bins."""
    if not (loaded.extent and loaded.extent.width):
        return None
    rays = Rays.of(loaded, materials[: loaded.acquisition.layout.bins])
    return _density(rays.fit(True, _MODEL_ERROR)[0], loaded.extent.width) if rays else None


def _density(lines: np.ndarray, width: float) -> float:
    return float(np.percentile(lines.sum(1), 75) / width)


def _roughly(factor: float) -> str:
    """A wrong unit is a power of ten."""
    power = round(np.log10(factor))
    if abs(np.log10(factor) - power) > 0.3:
        return f"{factor:.0f}"
    return "ten" if power == 1 else f"{10**power}"


def _scatter(rays: Rays, without: float) -> Cause | None:
    """`without` is the misfit as described. Scatter is softer than the beam, so its level may fall from bin to bin."""
    places = np.linspace(0, 1, rays.signal.shape[1])

    def misfit(floors: np.ndarray, in_flat: bool) -> float:
        shares = rays.shares * (1 - floors) if in_flat else rays.shares
        return replace(rays, background=rays.background + floors, shares=shares).fit()[1]

    def falling(logs: np.ndarray) -> np.ndarray:
        return np.exp(logs[0] - abs(logs[1]) * places).clip(max=_FLOORS[-1])

    _, floor, in_flat = min((misfit(floor, flat), floor, flat) for floor in _FLOORS for flat in (True, False))
    least, floor = min((misfit(near, in_flat), near) for near in floor * np.geomspace(0.8, 1.25, 9))
    level, setting = f"{floor:.2%}", f"{floor:.2g}"
    if _STRAINED < least < without:
        simplex = np.array([[0, 0], [0.3, 0.3], [0.3, 1.5]]) + np.array([np.log(floor), 0])
        sloped, logs = _search(lambda logs: misfit(falling(logs), in_flat), simplex)
        if sloped < least / _STRAINED:
            least, floors = sloped, falling(logs)
            level, setting = f"{floors[0]:.2%} to {floors[-1]:.2%}", f"[{', '.join(f'{f:.2g}' for f in floors)}]"
    if least > _FITS or least**2 - _STRAINED > (1 - _EXPLAINED) * (without**2 - 1):
        return None
    rival = _misfit_with_other_spectra(rays)
    if rival < least / _CLEARLY:
        return None
    if rival < least * _CLEARLY:
        return Cause(
            "scatter, or else the spectra",
            f"the rays do not fit the description. Scatter of about {level} of the open beam would explain that "
            f"(scatter = {setting}), and so would other spectra. `ctrecon calibrate` fits both.",
        )
    return Cause(
        "scatter",
        f"the rays fit the spectra only with scatter of about {level} of the open beam, which the description "
        f"leaves out. Set scatter = {setting}, or fit it with `ctrecon calibrate`.",
    )


def _misfit_with_other_spectra(rays: Rays) -> float:
    """The least, with the spectra tilted as by another filter and their energies scaled as by other thresholds."""
    logs = np.log(rays.energies)

    def misfit(changes: np.ndarray) -> float:
        tilt, stretch = changes.clip(-_MOST_CHANGES, _MOST_CHANGES)
        shares = rays.shares * np.exp(tilt * (logs - logs.mean()))[:, None]
        shares *= rays.shares.sum(1, keepdims=True) / shares.sum(1, keepdims=True).clip(1e-300)
        mu = np.stack([np.interp(logs + stretch, logs, column) for column in rays.mu.T], 1)
        return replace(rays, shares=shares, mu=mu).fit()[1]

    corners = (np.array([[0, 0], [side, 0], [0, side]]) * _MOST_CHANGES / 3 for side in (1, -1))
    return min(_search(misfit, simplex)[0] for simplex in corners)


def _search(misfit: Callable[[np.ndarray], float], simplex: np.ndarray) -> tuple[float, np.ndarray]:
    best = minimize(misfit, simplex[0], method="Nelder-Mead", options={"initial_simplex": simplex, "maxfev": 40})
    return best.fun, best.x


def _has_bowtie(profile: np.ndarray) -> bool:
    """Whether the brightest signal [column] falls towards both sides."""
    side = max(2, len(profile) // 20)
    return bool(np.percentile(profile, 90) > _BOWTIE * max(np.median(profile[:side]), np.median(profile[-side:])) > 0)


def _bowtie(loaded: Loaded) -> Cause | None:
    """With no flat, a bowtie shows as matter at both sides that stands still and thickens outwards."""
    if not loaded.extent or not any(loaded.extent.truncated):
        return None
    depth, side = loaded.survey.attenuation, max(2, loaded.geometry.columns // 40)
    outer, inner = (depth[:, np.r_[n : n + side, -n - side : -n]] for n in (0, side))
    outer, inner = (values.reshape(len(depth), 2, side).mean(2) for values in (outer, inner))
    still = outer.std(0) < 0.1 * outer.mean(0)
    if not (still & (outer.mean(0) > 1.03 * inner.mean(0)) & (outer.mean(0) > np.log(_BOWTIE))).all():
        return None
    return Cause(
        BOWTIE,
        "every view darkens towards both sides, as behind a bowtie that the description leaves out. "
        "Give bowtie, or a flat.",
    )


def _bowtie_in_flat(loaded: Loaded) -> Cause | None:
    acquisition = loaded.acquisition
    flat = acquisition.flat
    if flat is None or flat.shape[2] == 1 or acquisition.response.spectra.counts.ndim == 3:
        return None
    if not _has_bowtie(np.nan_to_num(flat[:, 0, loaded.survey.pixels]).sum(0)):
        return None
    return Cause(
        BOWTIE,
        "the flat darkens towards both sides, as behind a bowtie, but the spectra are the same in every column. "
        "Give bowtie, or fit it with `ctrecon calibrate`.",
    )


def _swapped_spectra(poor: list[tuple[str, Rays, float]]) -> list[Cause]:
    """Among acquisitions whose rays do not fit, each given with its label and its misfit."""

    def fits_with(rays: Rays, other: Rays, misfit: float) -> bool:
        lent = replace(rays, shares=other.shares.mean(0, keepdims=True), mu=other.mu, energies=other.energies)
        return lent.fit()[1] < misfit / _FAR_BETTER

    for (first, one, misfit), (second, other, other_misfit) in combinations(poor, 2):
        alike = one.signal.shape == other.signal.shape
        if alike and fits_with(one, other, misfit) and fits_with(other, one, other_misfit):
            message = f"{first} and {second} each fit the other's spectra. Their data or their spectra look swapped."
            return [Cause("swapped acquisitions", message)]
    return []


def _swapped(acquisitions: list[Loaded], materials: list[Material]) -> list[Cause]:
    """A beam that every material dims more than another must have the darker views."""
    alike = [a for a in acquisitions if a.extent and a.acquisition.layout.bins == 1]
    figures = {}
    for loaded in alike:
        spectra, mu = loaded.acquisition.response.spectra.average().through(materials)
        figures[loaded.acquisition.label] = spectra.shares()[:, 0] @ mu, np.percentile(loaded.survey.attenuation, 90)
    for soft, hard in permutations(figures, 2):
        (soft_mu, soft_depth), (hard_mu, hard_depth) = figures[soft], figures[hard]
        if (soft_mu > _HARDER * hard_mu).all() and hard_depth > _HARDER * soft_depth > 0.1:
            message = (
                f"{soft} is described as the softer beam, but more of it gets through than of {hard}. Their data or "
                "their spectra look swapped."
            )
            return [Cause("swapped acquisitions", message)]
    return []
