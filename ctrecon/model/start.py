"""The start image, and the statistics that set every weight and step.

Each ray is decomposed into line integrals, and those go through filtered back projection.
"""

from dataclasses import dataclass, replace

import numpy as np

from ctrecon.arrays import Array, inner, mix
from ctrecon.io.progress import steps
from ctrecon.model import information
from ctrecon.model.completion import CompletedProjection
from ctrecon.model.decomposition import decompose
from ctrecon.model.information import Information, firm
from ctrecon.model.problem import Group, Problem
from ctrecon.projectors.geometry import Beams
from ctrecon.solvers import LBFGS

_HARMLESS_INFLATION = 14  # chosen, with its exponent and floor, on the shipped phantoms and the five-bin benchmark
_BORROWED = 0.02  # of the mean Fisher matrix, that each of several groups is given, so that none is singular


@dataclass(frozen=True)
class Statistics:
    """Means over the object. Lists have one entry for each group."""

    fisher: list[np.ndarray]  # the information [material, material] in a ray through the thick of it
    coverage: list[float]  # the column sum Σ_ℓ P_ℓk
    noise: np.ndarray  # N_m = Σ_ℓ P²_ℓk F_ℓ,mm, the variance of the data's gradient
    step: float  # the length of a ray within one pixel
    level: float  # the rms attenuation of the image
    rays: list[Information]  # the same with the noise taken out, as the default prior needs it
    dims: int  # the image's axes
    counts: float  # the photons in the scan, were all its rays as dark as the thick ones

    def total(self) -> np.ndarray:
        return np.einsum("a,amk->mk", self.coverage, self.fisher)

    def pixel_information(self) -> np.ndarray:
        """The whole Fisher matrix of one pixel with all others held, as the rays through the thick give it."""
        total = np.einsum("a,amk->mk", self.coverage, [rays.mean for rays in self.rays])
        return (2 / 3) ** (self.dims - 1) * self.step * total

    def deviations(self) -> np.ndarray:
        """The noise of each map in that pixel, with no prior."""
        return np.sqrt(np.diag(np.linalg.inv(self.pixel_information())))

    def weight_factors(self) -> np.ndarray:
        """A factor on each material's weight, below one where the others can nearly stand in for it.

        A prior gains by moving density along such a mixture, and the data hardly resist: the bias grows with the
        variance inflation factor, so past a point the weight falls with it.
        """
        inflation = np.diag(self.total()) * np.diag(np.linalg.inv(self.total()))
        high = inflation > _HARMLESS_INFLATION
        if high.any():  # half shared, or the material with the lowest weight would soak up every artefact
            inflation[high] = np.sqrt(inflation[high] * np.exp(np.log(inflation[high]).mean()))
        return ((_HARMLESS_INFLATION / inflation) ** 0.9).clip(0.03, 1)


def best_start(problem: Problem, with_prior: bool) -> tuple[Array, Statistics]:
    """The ridge keeps the noise down, at the price of a bias along what the bins hardly tell apart.

    A prior needs that. Without one, the two-step image takes its place wherever it fits the data better.
    """
    x, statistics = start(problem)
    if not with_prior:
        plain = start(problem, plain=True)[0]
        if problem.loss(plain) < problem.loss(x):
            x = plain
    return x, statistics


def start(problem: Problem, plain: bool = False) -> tuple[Array, Statistics]:
    """`plain` is the two-step method: more steps, and next to no ridge."""
    backend, grid, materials = problem.backend, problem.grid, problem.shape[0]
    x: Array = None
    fishers, seen, noise, lengths, rays = [], [], 0.0, [], []
    for group in problem.groups:
        beams = group.geometry if isinstance(group.geometry, Beams) else None
        fbp = CompletedProjection(problem, group, beams) if beams else None
        sums, kept, samples = np.zeros((2, materials**2 + 1)), [], []
        for part in steps(group.parts, "Start image"):
            lines, share = decompose(group, part, plain, problem.typical)
            sums += share
            samples.append(information.sample(group, part, lines))
            if fbp:
                fbp.add(lines, part)
            else:
                kept.append(lines)
        rays.append(information.summarise(samples, materials, problem.ranks))
        thin, thick = problem.ranks.add_up(sums)
        fishers.append(thick[:-1].reshape(materials, -1) / thick[-1])
        seen.append(thin[-1])
        noise = noise + np.diag(thin[:-1].reshape(materials, -1))
        if fbp:
            image = fbp.image(problem.ranks)
            lengths.append(grid.pixel)
        else:
            image = _least_squares(problem, group, kept)
            entries = group.geometry.matrix.data  # type: ignore[union-attr]
            lengths.append(1.5 * float(entries @ entries / entries.sum()))
        if len(problem.groups) > 1:
            image = mix(backend.array(seen[-1] * firm(fishers[-1])), image)
        x = image if x is None else np.add(x, image, out=x)
    if len(problem.groups) > 1:  # each group's image counts for as much as it knows
        x = mix(backend.array(np.linalg.inv(sum(n * firm(f) for n, f in zip(seen, fishers, strict=True)))), x)

    attenuation = problem.attenuation(x)
    step, level = float(np.mean(lengths)), (inner(attenuation, attenuation) / grid.size) ** 0.5
    least = 1e-3 / (step * grid.shape[-1])  # so that a scan of air still has a scale
    mass = max(
        float(attenuation.sum(dtype=float)), 0.3 * float(np.abs(attenuation).sum(dtype=float)), least * grid.size
    )
    borrowed = _BORROWED * np.mean(fishers, 0) if len(fishers) > 1 else 0
    fishers = [firm(fisher) + borrowed for fisher in fishers]
    for n, group in enumerate(problem.groups):
        if len(group.labels) < materials:  # its own matrix is singular, and the other groups make up for it
            rays[n] = replace(rays[n], mean=fishers[n], harmonic=fishers[n])
    counts = float(
        np.dot([found.counts.sum() for found in rays], [g.geometry.views * g.geometry.pixels for g in problem.groups])
    )
    noise = (2 / 3) ** (grid.dims - 1) * step * np.asarray(noise) / mass
    return x, Statistics(
        fishers, [float(n / mass) for n in seen], noise, step, max(level, least), rays, grid.dims, counts
    )


def _least_squares(problem: Problem, group: Group, lines: list[Array]) -> Array:
    """For a matrix, which has no filtered back projection. Stopping early keeps the noise down."""
    scale = problem.backend.array(problem.typical.reshape(-1, 1, 1) ** 2)

    def misfit(x: Array) -> tuple[float, Array]:
        value, gradient = 0.0, np.zeros_like(x)
        for part, wanted in zip(group.parts, lines, strict=True):
            residual = part.projector.forward(x) - wanted
            value += inner(residual, scale * residual) / 2
            part.projector.adjoint(scale * residual, gradient)
        return float(problem.ranks.total([value])[0]), problem.ranks.add_up(gradient)

    per_material = scale.reshape(-1, *[1] * problem.grid.dims)
    solver = LBFGS(problem.backend.zeros(*problem.shape), misfit, lambda gradient: gradient / per_material, memory=3)
    solver.solve(20)
    return solver.x
