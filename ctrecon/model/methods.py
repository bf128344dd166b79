"""Each solver set up for a scan, with steps and weights that it finds for itself. docs/methods.md explains them."""

from dataclasses import dataclass, replace

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model import diagonal, regularisation
from ctrecon.model.likelihood import GaussNewton
from ctrecon.model.preconditioners import Fourier
from ctrecon.model.priors import EdgeBlock, EdgePrior
from ctrecon.model.problem import Problem
from ctrecon.model.start import Statistics
from ctrecon.options import Options
from ctrecon.penalties import L1, Penalty
from ctrecon.penalties.base import REGISTRY
from ctrecon.solvers import ADMM, EPD, LBFGS, MOCCA, FixedStep, LineSearch
from ctrecon.solvers.blocks import Block
from ctrecon.solvers.loop import Solver
from ctrecon.solvers.splitting import Splitting
from ctrecon.solvers.swept import SweptADMM, denoise

# Penalties as multiples of the Fisher matrix and of N: (rays, edges).
_FOURIER_PENALTIES = (1.5, 1.0)
_DIAGONAL_PENALTIES = (0.3, 0.4)
_NONCONVEX = 3  # on the edges' penalty, to keep their prox well behaved
_GROWTH = 4  # on it again, at each level
_CAUTION = 4  # on both
# Steps of the prior, by the image's axes: for each pass over the rays, and on the start image.
_SWEEPS = {2: 4, 3: 2}
_FIRST_SWEEPS = {2: 16, 3: 6}
_SOFTNESS = 0.08  # of a corner that L-BFGS needs rounded, in units of 1/√N


@dataclass
class Stage:
    """Where a run stands."""

    convex: bool = False  # TV still stands in for the prior
    level: int = 0  # how often the edges' penalty has been raised
    cautious: bool = False  # it has diverged before, so it takes short diagonal steps
    ceiling: float = np.inf  # an objective above this is divergence

    def following(self) -> "Stage":
        return replace(self, convex=False, level=self.level + (not self.convex))


class Methods:
    """Solvers made one after another share their multipliers, until `forget`."""

    def __init__(self, problem: Problem, statistics: Statistics, start: Array) -> None:
        self.problem, self.statistics, self.start = problem, statistics, start
        self.edge_state: dict[str, Array] = {}
        self.edge_penalty = statistics.noise * statistics.relief()

    def forget(self) -> None:
        self.edge_state.clear()
        for _, part in self.problem.each_part():
            for key in list(part.state):
                del part.state[key]

    def denoised(self, x: Array, options: Options) -> Array:
        """The start image under TV, with the preconditioner's quadratic for the data. It costs no projection."""
        problem, statistics = self.problem, self.statistics
        prior = regularisation.edge_prior(problem, options, statistics, convex=True)
        if prior is None or self.edge_state:
            return x
        sigma = regularisation.even_out(prior, self.edge_penalty)
        preconditioner = Fourier(problem, _FOURIER_PENALTIES[0] * statistics.total(), statistics.step, sigma, 1, 0)
        return denoise(x, [EdgeBlock(prior, sigma, self.edge_state)], preconditioner, _FIRST_SWEEPS[problem.grid.dims])

    def solver(self, x: Array, options: Options, stage: Stage) -> Solver:
        convex, cautious = stage.convex, stage.cautious
        problem, statistics, add_up = self.problem, self.statistics, self.problem.ranks.add_up
        prior = regularisation.edge_prior(problem, options, statistics, convex)
        loss = REGISTRY[options.loss]() if options.loss in REGISTRY else None
        if options.solver == "lbfgs":
            return self._lbfgs(x, prior, loss, options.nonnegative)

        fourier = options.solver == "admm" and not cautious
        factor = (options.sigma or 1) * (_CAUTION if cautious else 1)
        rays, edges = (factor * size for size in (_FOURIER_PENALTIES if fourier else _DIAGONAL_PENALTIES))
        edges *= _NONCONVEX * _GROWTH**stage.level if prior and not isinstance(prior.penalty, L1) else 1
        sigma = regularisation.even_out(prior, edges * self.edge_penalty)
        regulariser = regularisation.split(prior, options, sigma, self.edge_state)
        others = regulariser.blocks + [regularisation.positivity(problem, sigma)] * options.nonnegative

        solver: Splitting
        blocks: list[Block]
        if fourier:
            blocks = [
                GaussNewton(part, rays * statistics.fisher[n], loss, False, False) for n, part in problem.each_part()
            ]
            # The symbol is on the high side for most of the spectrum, so three quarters of it gives steps near one.
            symbol = Fourier(
                problem, 0.75 * rays * statistics.total(), statistics.step, sigma, bool(prior), options.nonnegative
            )
            solver = SweptADMM(
                x, blocks + others, LineSearch(symbol), regulariser.f, _SWEEPS[problem.grid.dims], add_up
            )
        else:
            if options.solver == "mocca" and len(fishers := statistics.fisher) > 1:
                # The mirrored point would stray along mixtures that its own acquisition cannot see.
                statistics = replace(statistics, fisher=[own + 2 * np.mean(fishers, 0) for own in fishers])
            steps = diagonal.Steps(problem, statistics, rays)
            if options.solver == "epd":
                blocks = steps.log_blocks(self.start, options.scheme, loss)
            else:
                blocks = steps.poisson_blocks(loss, options.solver == "mocca")
            step = FixedStep(steps.preconditioner(sigma, 4 * problem.grid.dims * bool(prior) + options.nonnegative))
            arguments = (x, blocks + others, step, regulariser.f)
            if options.solver == "admm":
                solver = ADMM(*arguments, add_up=add_up)
            elif options.solver == "mocca":
                solver = MOCCA(*arguments, inner=options.inner or (4 if cautious else 1), add_up=add_up)
            else:
                solver = EPD(*arguments, scheme=options.scheme or 1, add_up=add_up)
        solver.prime()
        return solver

    def _lbfgs(self, x: Array, prior: EdgePrior | None, loss: Penalty | None, nonnegative: bool) -> LBFGS:
        problem, statistics = self.problem, self.statistics
        softness = _SOFTNESS / np.sqrt(self.edge_penalty) * bool(prior and not prior.penalty.smooth)

        def objective(x: Array) -> tuple[float, Array]:
            gradient = np.zeros_like(x)
            value = problem.loss(x, loss, gradient)
            if prior:
                own, slope = prior.smoothed(prior.differences.forward(x), softness)
                value += own
                prior.differences.adjoint(slope, gradient)
            return value, gradient

        preconditioner = Fourier(
            problem, 3 * statistics.total(), statistics.step, 6 * self.edge_penalty, bool(prior), 0
        )
        if not nonnegative or len(x) == 1:
            return LBFGS(x, objective, preconditioner, nonnegative=nonnegative)
        # Where a material is held at zero the others cannot trade against it, so they are preconditioned alone.
        total = np.diag(np.diag(statistics.total()))
        alone = Fourier(problem, 3 * total, statistics.step, 6 * self.edge_penalty, bool(prior), 0)

        def mixed(gradient: Array) -> Array:
            together = (solver.x > 0).all(0)
            return together * preconditioner(together * gradient) + alone(gradient)

        solver = LBFGS(x, objective, mixed, nonnegative=True)
        return solver
