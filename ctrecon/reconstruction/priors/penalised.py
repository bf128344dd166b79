"""Total variation and the invex penalties on each map's edges: their weight, scale and splitting."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.model.edges import Differences, EdgePrior, PenaltyBlock
from ctrecon.model.memory import Footprint
from ctrecon.model.preconditioners import Fourier
from ctrecon.penalties import L1
from ctrecon.penalties.base import REGISTRY
from ctrecon.reconstruction.options import Options, per_material
from ctrecon.reconstruction.priors.base import (
    RAY_PENALTY,
    SOFTNESS,
    Prior,
    Regulariser,
    Smoothed,
    Stages,
    on_differences,
)
from ctrecon.reconstruction.setup import Stage
from ctrecon.solvers import Split, Term
from ctrecon.solvers.swept import denoise

# All were chosen on the shipped phantoms and the five-bin benchmark.
_WEIGHT = 2.0  # λ/√N
_KNEE = 8.0  # the edge height at which a nonconvex penalty gives way, in units of 1/√N
_NONCONVEX = 3  # on the edges' penalty, to keep their prox well behaved
_GROWTH = 4  # on it again, at each level
_CURVATURE = 6  # of the rounded prior, as L-BFGS's preconditioner takes it
_FIRST_SWEEPS = {2: 16, 3: 6}  # on the start image, by its axes
_WARM_UP = Stages(warm_up=12)
_CUSP = replace(_WARM_UP, levels=4, level_length=5)  # without rises of the penalty, small edges would flip for ever


class Penalised(Prior):
    @classmethod
    def footprint(cls, options: Options, dims: int, materials: int) -> Footprint:
        edges = 13.5 if options.tv_limit else {"log-sum": 11.5, "log-sum-split": 5}.get(options.prior_name, 2)
        return Footprint(images=1 + edges * dims)

    def term(self, convex: bool = False) -> EdgePrior:
        """With `convex`, total variation of the same weight stands in for the penalty."""
        options, noise = self.options, self.statistics.noise
        assert options.penalty_name
        weight = _WEIGHT * np.sqrt(noise) * self.statistics.weight_factors()
        weight = options.strength * (per_material(options.weight, len(noise), "weight") if options.weight else weight)
        penalty = L1() if convex else REGISTRY[options.penalty_name](options.shape)
        joint, scale = options.prior_name == "joint-tv", np.ones_like(weight)
        if joint:
            weight, scale = scale, weight.clip(1e-6 * weight.max())
        elif not isinstance(penalty, L1):
            # Each penalty is stretched so that it pulls as hard as TV on small edges, and gives way at the knee.
            heights = np.geomspace(0.2, 1e3, 400)
            slopes, at_zero = penalty.slope(heights), float(penalty.slope(np.zeros(1))[0])
            steepest = at_zero if 0 < at_zero < 1e3 else slopes.max()
            halved = (slopes < steepest / 2) & (heights > heights[slopes.argmax()])
            scale = (heights[halved.argmax()] if halved.any() else 10) * np.sqrt(self.edge_penalty) / _KNEE
            if penalty.smooth:  # its pull is weak on the smallest edges, so it must start sooner and rise higher
                scale, weight = 2 * scale, 2 * weight
            weight = weight / (scale * steepest)
        isotropic = not (options.anisotropic or options.published)
        return EdgePrior(Differences(self.problem.grid, self.problem.backend), penalty, weight, scale, isotropic, joint)

    def stages(self, smoothed: bool) -> Stages:
        penalty = self.term().penalty
        if isinstance(penalty, L1):
            return Stages()
        return _CUSP if penalty.has_cusp() and not smoothed else _WARM_UP

    def denoised(self, x: Array) -> Array:
        term, statistics = self.term(convex=True), self.statistics
        sigma = _even_out(term, self.edge_penalty)
        preconditioner = Fourier(self.problem, RAY_PENALTY * statistics.total(), statistics.step, np.diag(sigma))
        block = PenaltyBlock(term, sigma, self.setup.prior_store)
        return denoise(x, [block], preconditioner, _FIRST_SWEEPS[self.problem.grid.dims])

    def is_met(self, x: Array, tolerance: float) -> bool:
        if not self.options.tv_limit:
            return True
        term = self.term()
        lengths = term.lengths(term.differences.forward(x))
        totals = to_host(lengths.sum(tuple(range(1, lengths.ndim)), dtype=float))
        return bool((totals <= (1 + tolerance) * per_material(self.options.tv_limit, len(x), "tv_limit")).all())

    def split(self, size: float, stage: Stage) -> Regulariser:
        term = self.term(stage.convex)
        if not isinstance(term.penalty, L1):
            size *= _NONCONVEX * _GROWTH**stage.level
        return self._split(term, size * self.edge_penalty)

    def split_under(self, sigma: np.ndarray) -> Regulariser:
        return self._split(self.term(), sigma)

    def _split(self, term: EdgePrior, sigma: np.ndarray) -> Regulariser:
        options, differences, store = self.options, term.differences, self.setup.prior_store
        sigma = _even_out(term, sigma)
        found = Regulariser(np.diag(sigma), sigma)
        if options.tv_limit:
            ball = term.ball(per_material(options.tv_limit, len(sigma), "tv_limit"))
            return replace(found, blocks=[Split(differences, ball, differences.per_material(sigma))])
        if isinstance(term.penalty, L1) or not options.prior_name.startswith("log-sum"):
            return replace(found, blocks=[PenaltyBlock(term, sigma, store)])
        convex, concave = term.log_sum()
        if options.prior_name == "log-sum":  # the concave part stays with the edges
            threshold = differences.per_material(term.weight * term.scale**2)
            whole = replace(concave, value=term.value, prox=lambda edges, step: convex.shrink(edges, threshold * step))
            block = Split(differences, whole, differences.per_material(sigma))
            block.store, block.warm_start = store, True
            return replace(found, blocks=[block])
        on_x = Term(
            lambda x: concave.value(differences.forward(x)),
            gradient=lambda x: differences.adjoint(concave.slope(differences.forward(x))),
        )
        return replace(found, blocks=[PenaltyBlock(convex, sigma, store)], f=on_x)

    def smoothed(self, x: Array, stage: Stage) -> Smoothed:
        term = self.term(stage.convex)
        softness = (0 if term.penalty.smooth else SOFTNESS) / np.sqrt(self.edge_penalty)
        add_gradient = on_differences(term.differences, lambda edges: term.smoothed(edges, softness))
        return Smoothed(add_gradient, _CURVATURE * np.diag(self.edge_penalty))

    def edge_stiffness(self, whole: np.ndarray) -> Callable[[np.ndarray], np.ndarray] | None:
        return None if self.options.tv_limit else self.term().stiffness


def _even_out(term: EdgePrior, sigma: np.ndarray) -> np.ndarray:
    """A joint prox needs a Σ in proportion to the squared scales."""
    return term.scale**2 * np.median(sigma / term.scale**2) if term.joint else sigma
