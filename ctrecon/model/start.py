"""The start image, and the statistics that set every weight and step.

Each ray is decomposed into line integrals, and those go through filtered back projection.
"""

from dataclasses import dataclass

import numpy as np

from ctrecon.arrays import Array, inner, mix, to_host
from ctrecon.model.problem import Group, Part, Problem
from ctrecon.projectors.fbp import FilteredBackProjection
from ctrecon.projectors.geometry import Beams
from ctrecon.solvers import LBFGS

_HARMLESS_INFLATION = 14


@dataclass(frozen=True)
class Statistics:
    """Means over the object. Lists have one entry for each group."""

    fisher: list[np.ndarray]  # the information [material, material] in a ray through the thick of it
    coverage: list[float]  # the column sum Σ_ℓ P_ℓk
    noise: np.ndarray  # N_m = Σ_ℓ P²_ℓk F_ℓ,mm, the variance of the data's gradient
    step: float  # the length of a ray within one pixel
    level: float  # the rms attenuation of the image

    def total(self) -> np.ndarray:
        return np.einsum("a,amk->mk", self.coverage, self.fisher)

    def relief(self) -> np.ndarray:
        """A factor on each material's weight, below one where the others can nearly stand in for it.

        A prior gains by moving density along such a mixture, and the data hardly resist: the bias grows with the
        variance inflation factor, so past a point the weight falls with it.
        """
        inflation = np.diag(self.total()) * np.diag(np.linalg.inv(self.total()))
        high = inflation > _HARMLESS_INFLATION
        if high.any():  # half shared, or the material with the lowest weight would soak up every artefact
            inflation[high] = np.sqrt(inflation[high] * np.exp(np.log(inflation[high]).mean()))
        return ((_HARMLESS_INFLATION / inflation) ** 0.9).clip(0.03, 1)


def start(problem: Problem, plain: bool = False) -> tuple[Array, Statistics]:
    """`plain` is the two-step method: more steps, and next to no ridge."""
    backend, grid, materials = problem.backend, problem.grid, problem.shape[0]
    typical = backend.array(problem.typical[None])
    x = backend.zeros(*problem.shape)
    fishers, seen, noise, lengths = [], [], 0.0, []
    for group in problem.groups:
        beams = group.geometry if isinstance(group.geometry, Beams) else None
        fbp = FilteredBackProjection(beams, grid, backend, materials) if beams else None
        sums, kept = np.zeros((2, materials**2 + 1)), []
        for part in group.parts:
            lines, own = _decompose(group, part, plain, problem.typical)
            sums += own
            if fbp:
                fbp.add(lines, slice(part.views.start, part.views.stop))
            else:
                kept.append(lines)
        thin, thick = problem.ranks.add_up(sums)
        fishers.append(thick[:-1].reshape(materials, -1) / thick[-1])
        seen.append(thin[-1])
        noise = noise + np.diag(thin[:-1].reshape(materials, -1))
        if fbp:
            problem.ranks.add_up(fbp.sums)
            image = fbp.image()
            lengths.append(grid.pixel)
        else:
            image = _least_squares(problem, group, kept)
            entries = group.geometry.matrix.data  # type: ignore[union-attr]
            lengths.append(1.5 * float(entries @ entries / entries.sum()))
        x += image if len(problem.groups) == 1 else mix(backend.array(seen[-1] * _firm(fishers[-1])), image)
    if len(problem.groups) > 1:  # each group's image counts for as much as it knows
        x = mix(backend.array(np.linalg.inv(sum(n * _firm(f) for n, f in zip(seen, fishers, strict=True)))), x)

    attenuation = mix(typical, x)
    step, level = float(np.mean(lengths)), (inner(attenuation, attenuation) / grid.size) ** 0.5
    least = 1e-3 / (step * grid.shape[-1])  # so that a scan of air still has a scale
    mass = max(
        float(attenuation.sum(dtype=float)), 0.3 * float(np.abs(attenuation).sum(dtype=float)), least * grid.size
    )
    total = np.mean(fishers, 0)
    fishers = [_firm(f) + 0.02 * (len(fishers) > 1) * total for f in fishers]
    noise = (2 / 3) ** (grid.dims - 1) * step * np.asarray(noise) / mass
    return x, Statistics(fishers, [float(n / mass) for n in seen], noise, step, max(level, least))


def thickness_weights(depth: Array) -> Array:
    """Weights that pick the rays through the thick of the object, but not the few behind metal."""
    return np.square(np.square(np.square(np.clip(depth, 1e-3, 9))))


def _firm(matrix: np.ndarray) -> np.ndarray:
    """Kept clear of singular, as far as single precision needs."""
    return matrix + 1e-5 * np.diag(np.diag(matrix))


def _decompose(group: Group, part: Part, plain: bool, typical: np.ndarray) -> tuple[Array, np.ndarray]:
    """Line integrals, and sums of (Fisher, 1) over rays weighted by their attenuation and towards the thick."""
    backend, materials = part.backend, len(typical)
    # The lightest material is left nearly free, so what the bins cannot tell apart goes to it.
    enough = len(group.photons) >= materials
    ridge = (1e-4 if plain and enough else 0.3 if enough else 1) * group.typical**2
    ridge[group.typical.argmin()] *= 0.01
    lines = part.empty(materials)
    part.launch(
        "ray_decompose", {}, rough=3, steps=12 if plain else 4, y=lines,
        typical=backend.array(group.typical), ridge=backend.array(ridge),
    )  # fmt: skip
    fisher = part.likelihood(lines, 2)[2].reshape(materials**2, -1)
    depth = np.clip(mix(backend.array(typical[None]), lines).reshape(-1), 1e-3, None)
    weights = np.stack([depth, thickness_weights(depth)])
    return lines, np.hstack([to_host(weights @ fisher.T), to_host(weights.sum(1, keepdims=True))])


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
