"""Chooses a prior's weight, scale and splitting."""

from dataclasses import dataclass, field, replace

import numpy as np

from ctrecon.arrays import Array
from ctrecon.errors import InputError
from ctrecon.model.aligned import AlignedPrior, WhitenedDifferences
from ctrecon.model.priors import Differences, EdgePrior, PenaltyBlock
from ctrecon.model.problem import Problem
from ctrecon.model.start import Statistics
from ctrecon.penalties import L1
from ctrecon.penalties.base import REGISTRY
from ctrecon.reconstruction.options import Options
from ctrecon.solvers import Split, Term, nonnegative
from ctrecon.solvers.blocks import Block
from ctrecon.solvers.terms import ZERO

# In units of 1/√N, the deviation of one pixel with all others held:
_WEIGHT = 2.0  # λ/N
_KNEE = 8.0  # the edge height at which a nonconvex penalty gives way
# Of each material's own information, that the default prior credits every mixture with. Along a mixture that the bins
# can hardly see, a weight that followed the noise would let an error of 0.1 % in the spectra fill the maps.
_LEAST_INFORMATION = 2e-4


@dataclass
class Regulariser:
    sigma: np.ndarray  # the penalty Σ_D on the differences, [material, material]
    blocks: list[Block] = field(default_factory=list)
    f: Term = ZERO


def per_material(values: list[float], count: int, key: str) -> np.ndarray:
    if len(values) not in (1, count):
        raise InputError(f"{key}: give one number, or one for each of the {count} materials, not {len(values)}")
    return np.array(values, float) * np.ones(count)


def edge_prior(problem: Problem, options: Options, statistics: Statistics, convex: bool = False) -> EdgePrior | None:
    """With `convex`, total variation of the same weight stands in for the penalty."""
    if options.penalty_name is None:
        return None
    noise = statistics.noise
    automatic = _WEIGHT * np.sqrt(noise) * statistics.relief()
    weight = options.strength * (per_material(options.weight, len(noise), "weight") if options.weight else automatic)
    penalty = L1() if convex else REGISTRY[options.penalty_name](options.shape)
    joint, scale = options.prior_name == "joint-tv", np.ones_like(weight)
    if joint:
        weight, scale = scale, weight.clip(1e-6 * weight.max())
    elif not isinstance(penalty, L1):
        # Each penalty is stretched so that it pulls as hard as TV on small edges, and gives way at the knee.
        heights = np.geomspace(0.2, 1e3, 400)
        slopes = penalty.slope(heights)
        steepest = float(penalty.slope(np.zeros(1))[0]) if 0 < penalty.slope(np.zeros(1))[0] < 1e3 else slopes.max()
        halved = (slopes < steepest / 2) & (heights > heights[slopes.argmax()])
        scale = (heights[halved.argmax()] if halved.any() else 10) * np.sqrt(noise * statistics.relief()) / _KNEE
        if penalty.smooth:  # its pull is weak on the smallest edges, so it must start sooner and rise higher
            scale, weight = 2 * scale, 2 * weight
        weight = weight / (scale * steepest)
    isotropic = not (options.anisotropic or options.published)
    return EdgePrior(Differences(problem.grid, problem.backend), penalty, weight, scale, isotropic, joint)


def aligned_prior(problem: Problem, options: Options, statistics: Statistics) -> AlignedPrior:
    information = statistics.pixel_information()
    information += _LEAST_INFORMATION * np.diag(np.diag(information))
    return AlignedPrior(
        WhitenedDifferences(problem.grid, problem.backend, information, problem.typical), options.strength
    )


def even_out(prior: EdgePrior | None, sigma: np.ndarray) -> np.ndarray:
    """A joint prox needs a Σ in proportion to the squared scales."""
    if prior is None or not prior.joint:
        return sigma
    return prior.scale**2 * np.median(sigma / prior.scale**2)


def split(prior: EdgePrior | None, options: Options, sigma: np.ndarray, state: dict[str, Array]) -> Regulariser:
    """The prior as blocks and a smooth term on x, under the penalty Σ_D = `sigma`."""
    if prior is None:
        return Regulariser(np.diag(0 * sigma))
    differences = prior.differences
    if options.tv_limit:
        term = prior.ball(per_material(options.tv_limit, len(sigma), "tv_limit"))
        return Regulariser(np.diag(sigma), [Split(differences, term, differences.per_material(sigma))])
    if isinstance(prior.penalty, L1) or not options.prior_name.startswith("log-sum"):
        return Regulariser(np.diag(sigma), [PenaltyBlock(prior, sigma, state)])
    convex, concave = prior.log_sum()
    if options.prior_name == "log-sum":  # the concave part stays with the edges
        threshold = differences.per_material(prior.weight * prior.scale**2)
        term = replace(concave, value=prior.value, prox=lambda edges, step: convex.shrink(edges, threshold * step))
        block = Split(differences, term, differences.per_material(sigma))
        block.state, block.warm = state, True
        return Regulariser(np.diag(sigma), [block])
    on_x = Term(
        lambda x: concave.value(differences.forward(x)),
        gradient=lambda x: differences.adjoint(concave.slope(differences.forward(x))),
    )
    return Regulariser(np.diag(sigma), [PenaltyBlock(convex, sigma, state)], on_x)


def positivity(problem: Problem, sigma: np.ndarray) -> Block:
    return Split(1, nonnegative(), problem.backend.array(sigma.reshape(-1, *[1] * problem.grid.dims)))
