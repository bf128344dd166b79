"""Each solver set up for a scan, with steps and weights that it finds for itself. docs/methods.md explains them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model import diagonal
from ctrecon.model.aligned import AlignedBlock
from ctrecon.model.likelihood import GaussNewton
from ctrecon.model.preconditioners import Fourier
from ctrecon.model.priors import Differences, PenaltyBlock
from ctrecon.model.problem import Problem
from ctrecon.model.start import Statistics
from ctrecon.penalties import L1, Penalty
from ctrecon.penalties.base import REGISTRY
from ctrecon.reconstruction import priors as regularisation
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.priors import Regulariser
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
# Under the default prior:
_ALIGNED_RAYS = 0.4  # the rays' penalty over their harmonic mean; a stiffer one leaves iodine in bone for long
_ALIGNED_EDGES = 3.5  # on the edges' penalty
_ALIGNED_SWEEPS = {2: 8, 3: 3}
_ALIGNED_FIRST_SWEEPS = {2: 16, 3: 10}
_BRIGHTEST = 3.0  # times a thick ray's count: the most that any ray counts for


@dataclass
class Stage:
    """Where a run stands."""

    convex: bool = False  # TV still stands in for the prior
    level: int = 0  # how often the edges' penalty has been raised, or the default prior's lines have been fixed
    cautious: bool = False  # it has diverged before, so it takes short diagonal steps
    ceiling: float = np.inf  # an objective above this is divergence

    def following(self) -> "Stage":
        return replace(self, convex=False, level=self.level + (not self.convex))


class Methods:
    """Solvers made one after another share their multipliers, until `forget`."""

    def __init__(self, problem: Problem, statistics: Statistics, start: Array, options: Options) -> None:
        self.problem, self.statistics, self.start = problem, statistics, start
        self.edge_state: dict[str, Array] = {}
        self.edge_penalty = statistics.noise * statistics.relief()
        if options.aligned:
            # Rays that graze the object would otherwise be fitted far below the error of the pixel grid itself.
            for n, part in problem.each_part():
                part.temper(_BRIGHTEST * statistics.rays[n].counts)
            self.statistics = replace(statistics, fisher=[own.mean for own in statistics.rays])

    def forget(self) -> None:
        self.edge_state.clear()
        for _, part in self.problem.each_part():
            for key in list(part.state):
                del part.state[key]

    def denoised(self, x: Array, options: Options) -> Array:
        """The start image under the prior, with the preconditioner's quadratic for the data. It costs no projection."""
        problem, statistics, dims = self.problem, self.statistics, self.problem.grid.dims
        if options.penalty_name is None or self.edge_state:
            return x
        data = _FOURIER_PENALTIES[0] * statistics.total()
        if options.aligned:
            block = self._aligned(options, _ALIGNED_EDGES, learning=True)

            def learn(sweep: int, image: Array) -> None:
                if sweep >= 3 and sweep % 2:  # the first sweeps are left to take out the worst of the noise
                    block.learn(image)

            preconditioner = Fourier(problem, data, statistics.step, block.sigma * block.prior.information)
            return denoise(x, [block], preconditioner, _ALIGNED_FIRST_SWEEPS[dims], learn)
        prior = regularisation.edge_prior(problem, options, statistics, convex=True)
        assert prior
        sigma = regularisation.even_out(prior, self.edge_penalty)
        preconditioner = Fourier(problem, data, statistics.step, np.diag(sigma))
        return denoise(x, [PenaltyBlock(prior, sigma, self.edge_state)], preconditioner, _FIRST_SWEEPS[dims])

    def solver(self, x: Array, options: Options, stage: Stage) -> Solver:
        cautious = stage.cautious
        problem, statistics, add_up = self.problem, self.statistics, self.problem.ranks.add_up
        loss = REGISTRY[options.loss]() if options.loss in REGISTRY else None
        if options.solver == "lbfgs":
            return self._lbfgs(x, options, stage, loss)

        fourier = options.solver == "admm" and not cautious
        factor = (options.sigma or 1) * (_CAUTION if cautious else 1)
        rays, edges = (factor * size for size in (_FOURIER_PENALTIES if fourier else _DIAGONAL_PENALTIES))
        regulariser, positive = self._regulariser(options, stage, edges)
        others = regulariser.blocks + [regularisation.positivity(problem, positive)] * options.nonnegative
        constant = np.diag(positive) * options.nonnegative

        solver: Splitting
        blocks: list[Block]
        if fourier:
            penalties = [rays * fisher for fisher in statistics.fisher]
            for n, group in enumerate(problem.groups):
                if options.aligned and len(group.labels) >= len(x):
                    penalties[n] = factor * _ALIGNED_RAYS * statistics.rays[n].harmonic
            blocks = [GaussNewton(part, penalties[n], loss, False, False) for n, part in problem.each_part()]
            # The symbol is on the high side for most of the spectrum, so three quarters of it gives steps near one.
            data = 0.75 * np.tensordot(statistics.coverage, penalties, 1)
            symbol = Fourier(problem, data, statistics.step, regulariser.sigma, constant)
            sweeps = (_ALIGNED_SWEEPS if options.aligned else _SWEEPS)[problem.grid.dims]
            solver = SweptADMM(x, blocks + others, LineSearch(symbol), regulariser.f, sweeps, add_up)
        else:
            if options.solver == "mocca" and len(fishers := statistics.fisher) > 1:
                # The mirrored point would stray along mixtures that its own acquisition cannot see.
                statistics = replace(statistics, fisher=[own + 2 * np.mean(fishers, 0) for own in fishers])
            steps = diagonal.Steps(problem, statistics, rays)
            if options.solver == "epd":
                blocks = steps.log_blocks(self.start, options.scheme, loss)
            else:
                blocks = steps.poisson_blocks(loss, options.solver == "mocca")
            arguments = (
                x,
                blocks + others,
                FixedStep(steps.preconditioner(regulariser.sigma, constant)),
                regulariser.f,
            )
            if options.solver == "admm":
                solver = ADMM(*arguments, add_up=add_up)
            elif options.solver == "mocca":
                solver = MOCCA(*arguments, inner=options.inner or (4 if cautious else 1), add_up=add_up)
            else:
                solver = EPD(*arguments, scheme=options.scheme or 1, add_up=add_up)
        solver.prime()
        return solver

    def _aligned(self, options: Options, sigma: float, learning: bool) -> AlignedBlock:
        prior = regularisation.aligned_prior(self.problem, options, self.statistics)
        return AlignedBlock(prior, sigma, self.edge_state, learning)

    def _regulariser(self, options: Options, stage: Stage, size: float) -> tuple[Regulariser, np.ndarray]:
        """The prior split under `size` times its usual penalty, and a penalty [material] for positivity to match."""
        if options.aligned:
            block = self._aligned(options, size * _ALIGNED_EDGES, learning=stage.level == 0)
            information = block.prior.information
            # Midway between what a pixel knows of a material with the others held, and with them free.
            positive = size * np.sqrt(np.diag(information) / np.diag(np.linalg.inv(information)))
            return Regulariser(block.sigma * information, [block]), positive
        prior = regularisation.edge_prior(self.problem, options, self.statistics, stage.convex)
        if prior and not isinstance(prior.penalty, L1):
            size *= _NONCONVEX * _GROWTH**stage.level
        sigma = regularisation.even_out(prior, size * self.edge_penalty)
        return regularisation.split(prior, options, sigma, self.edge_state), sigma

    def _smoothed(self, x: Array, options: Options, stage: Stage) -> tuple[Callable[[Array, Array], float], np.ndarray]:
        """The prior with its corners rounded, as a function that adds its gradient to its second argument and returns
        its value; and its typical curvature on the differences."""
        differences: Differences
        if options.aligned:
            block, state = self._aligned(options, 1, learning=False), self.edge_state
            differences = block.prior.differences

            def rounded(edges: Array) -> tuple[float, Array]:
                return block.prior.smoothed(edges, state["line"], state["across"], _SOFTNESS)

            block.reset(x)
            state["u"] = rounded(state["edges"])[1]
            block.learn(x)
            curvature = 12 * block.prior.information
        elif prior := regularisation.edge_prior(self.problem, options, self.statistics, stage.convex):
            softness = _SOFTNESS / np.sqrt(self.edge_penalty) * (not prior.penalty.smooth)
            differences, curvature = prior.differences, 6 * np.diag(self.edge_penalty)

            def rounded(edges: Array) -> tuple[float, Array]:
                return prior.smoothed(edges, softness)
        else:
            return lambda x, gradient: 0.0, np.diag(0 * self.edge_penalty)

        def term(x: Array, gradient: Array) -> float:
            value, slope = rounded(differences.forward(x))
            differences.adjoint(slope, gradient)
            return value

        return term, curvature

    def _lbfgs(self, x: Array, options: Options, stage: Stage, loss: Penalty | None) -> LBFGS:
        problem, statistics = self.problem, self.statistics
        prior, curvature = self._smoothed(x, options, stage)

        def objective(x: Array) -> tuple[float, Array]:
            gradient = np.zeros_like(x)
            return problem.loss(x, loss, gradient) + prior(x, gradient), gradient

        preconditioner = Fourier(problem, 3 * statistics.total(), statistics.step, curvature)
        if not options.nonnegative or len(x) == 1:
            return LBFGS(x, objective, preconditioner, nonnegative=options.nonnegative)
        # Where a material is held at zero the others cannot trade against it, so they are preconditioned alone.
        alone = Fourier(problem, 3 * np.diag(np.diag(statistics.total())), statistics.step, np.diag(np.diag(curvature)))

        def mixed(gradient: Array) -> Array:
            together = (solver.x > 0).all(0)
            return together * preconditioner(together * gradient) + alone(gradient)

        solver = LBFGS(x, objective, mixed, nonnegative=True)
        return solver
