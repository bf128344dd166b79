"""Fits the responses to an object, together with whatever is unknown of that object's composition."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ctrecon.calibration.assays import Assay, Forecast
from ctrecon.calibration.fitting import Parameter, fit, robust_cost
from ctrecon.calibration.parameters import Unknowns
from ctrecon.calibration.rays import Beam, Sample, Transmission
from ctrecon.calibration.verdict import Curve, Outcome
from ctrecon.physics.materials import Material
from ctrecon.scan.response import Response

_MODEL_ERROR = 0.003  # in −log signal, beside the noise
_EVIDENCE = 3000  # independent rays that all of them count as, since they share the errors of the model
_OWN_DOUBT = 0.03  # of a ray's doubt, the part that each bin has apart from the others
_LEAST_GAIN = 0.05  # of the held-out cost of the given responses, that a fit must save
_HARMLESS = 1.02  # of that cost, for a fit that reads the vials better


@dataclass(frozen=True)
class Amount:
    """An unknown change in how much of a material one segment of the object holds."""

    material: int
    paths: list[np.ndarray]  # for each acquisition [ray], the line integrals of the segment
    parameter: Parameter


@dataclass(frozen=True)
class Body:
    """An object, along the sampled rays of each acquisition."""

    materials: list[Material]
    lines: list[np.ndarray]  # [material, ray]
    doubts: list[np.ndarray]  # [ray], how far all bins together may be off in −log signal, for want of knowing it
    amounts: list[Amount] = field(default_factory=list)
    assays: list[Assay] = field(default_factory=list)

    def changed(self, n: int, values: np.ndarray) -> np.ndarray:
        lines = self.lines[n].copy()
        for amount, value in zip(self.amounts, values, strict=True):
            lines[amount.material] += value * amount.paths[n]
        return lines


@dataclass(frozen=True)
class Trial:
    """How some responses did on the held-out rays."""

    cost: float  # on the scale of the priors
    models: list[np.ndarray]  # of the −log signal [bin, ray], on all rays
    amounts: np.ndarray


class _Comparison:
    """One acquisition's residuals in deviations. Bins share the doubt about the object, so that is taken out once."""

    def __init__(self, sample: Sample, response: Response, body: Body, n: int) -> None:
        self.sample, doubt = sample, body.doubts[n]
        self.transmission = Transmission(sample, response.spectra.energies, body.materials)
        self.errors = np.sqrt(sample.noise**2 + _MODEL_ERROR**2 + (_OWN_DOUBT * doubt) ** 2)
        depths = sample.logs.clip(0) + 0.05 * sample.logs.mean(1, keepdims=True).clip(1e-6)
        shared = doubt * depths / depths.mean(0) / self.errors
        size = np.linalg.norm(shared, axis=0)
        self.direction, self.kept = shared / size.clip(1e-30), 1 / np.sqrt(1 + size**2)

    def whitened(self, differences: np.ndarray) -> np.ndarray:
        scaled = differences / self.errors
        return scaled - (1 - self.kept) * self.direction * (self.direction * scaled).sum(0)

    def settled(self, model: np.ndarray) -> np.ndarray:
        """The model, with each ray's object as thick as suits it best within the doubt."""
        along = (self.direction * (model - self.sample.logs) / self.errors).sum(0)
        return model - (1 - self.kept**2) * along * self.direction * self.errors


def fit_responses(unknowns: Unknowns, samples: list[Sample], body: Body, steps: int) -> Trial:
    """Moves the values of `unknowns`."""

    def beam(n: int, values: np.ndarray) -> Beam:
        return unknowns.central_response(n, values), unknowns.across(n, values, samples[n].pixels)

    unknowns.values, trial = _fit(beam, list(unknowns.listed.values()), unknowns.values, samples, body, steps)
    return trial


def try_responses(responses: list[Response], samples: list[Sample], body: Body) -> Trial:
    """With only the composition fitted."""
    return _fit(lambda n, _: (responses[n], None), [], np.zeros(0), samples, body, 6)[1]


def outcome(
    unknowns: Unknowns, samples: list[Sample], body: Body, before: Trial, after: Trial, vials_gained: bool = False
) -> Outcome:
    curves = []
    for n, (sample, doubt) in enumerate(zip(samples, body.doubts, strict=True)):
        rays = _telling_rays(sample, doubt)
        curves.append(Curve(*(a[:, rays] for a in (sample.logs, sample.noise, before.models[n], after.models[n]))))
    worthwhile = before.cost - _LEAST_GAIN * max(before.cost, _EVIDENCE / 2)  # the second is what noise alone costs
    better = after.cost < (_HARMLESS * before.cost if vials_gained else worthwhile)
    surprise = unknowns.surprise() if better else 0.0
    return Outcome(
        unknowns.responses(),
        curves,
        better,
        score=after.cost + surprise if better else before.cost,
        surprise=surprise,
        fitted=unknowns.notes(),
        bounds=unknowns.warnings(),
    )


def _telling_rays(sample: Sample, doubt: np.ndarray) -> np.ndarray:
    """The held-out ones through the object. One bin cannot tell a ray's thickness, so it needs those that are known."""
    depth = sample.logs.mean(0)
    through = sample.held & (depth >= 0.1 * np.percentile(depth[sample.held], 99))
    if len(sample.logs) > 1:
        return through
    return through & (doubt <= max(np.median(sample.noise), np.percentile(doubt[through], 25)))


def _fit(
    beam: Callable[[int, np.ndarray], Beam],
    parameters: list[Parameter],
    start: np.ndarray,
    samples: list[Sample],
    body: Body,
    steps: int,
) -> tuple[np.ndarray, Trial]:
    count = len(parameters)

    def beams(values: np.ndarray) -> list[Beam]:
        return [beam(n, values[:count]) for n in range(len(samples))]

    first = beams(start)
    comparisons = [_Comparison(sample, first[n][0], body, n) for n, sample in enumerate(samples)]
    forecasts = [Forecast(assay, samples, body.materials, body.lines, first) for assay in body.assays]
    # An assay is one independent measure, and so is repeated as often as there are residuals to each of those.
    repeats = max(1, sum(sample.logs[:, ~sample.held].size for sample in samples) // _EVIDENCE)

    def modelled(tried: list[Beam], amounts: np.ndarray) -> list[np.ndarray]:
        return [c.transmission.logs(*tried[n], body.changed(n, amounts)) for n, c in enumerate(comparisons)]

    def residuals(values: np.ndarray) -> np.ndarray:
        pairs = zip(comparisons, modelled(tried := beams(values), values[count:]), strict=True)
        of_rays = [c.whitened(logs - c.sample.logs)[:, ~c.sample.held].ravel() for c, logs in pairs]
        return np.concatenate([*of_rays, np.repeat([forecast.miss(tried) for forecast in forecasts], repeats)])

    def slopes(values: np.ndarray) -> np.ndarray:
        blocks = []
        for n, c in enumerate(comparisons):
            by_lines = c.transmission.slopes(*beam(n, values[:count]), body.changed(n, values[count:]))
            white, used = [c.whitened(slope) for slope in by_lines], ~c.sample.held
            blocks.append([(white[a.material] * a.paths[n])[:, used].ravel() for a in body.amounts])
        return np.hstack([*blocks, np.zeros((len(body.amounts), repeats * len(forecasts)))])

    values = np.append(start, np.zeros(len(body.amounts)))
    if listed := parameters + [amount.parameter for amount in body.amounts]:
        values = fit(residuals, listed, values, _EVIDENCE, slopes if body.amounts else None, steps)
    models = modelled(beams(values), values[count:])
    pairs = list(zip(comparisons, models, strict=True))
    held = np.concatenate([c.whitened(logs - c.sample.logs)[:, c.sample.held].ravel() for c, logs in pairs])
    return values[:count], Trial(
        robust_cost(held) * _EVIDENCE / len(held), [c.settled(logs) for c, logs in pairs], values[count:]
    )
