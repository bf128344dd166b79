"""Barber and Sidky's nonconvex ADMM: the Poisson loss on y = Px, and the prior on Dx. It is the default."""

from typing import ClassVar

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model.likelihood import GaussNewton
from ctrecon.model.memory import Footprint
from ctrecon.model.preconditioners import Fourier
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.setup import Stage
from ctrecon.reconstruction.splitting import SplittingMethod
from ctrecon.solvers import ADMM, LineSearch
from ctrecon.solvers.blocks import Block
from ctrecon.solvers.swept import SweptADMM

_ITERATIONS = 300


class NonconvexADMM(SplittingMethod):
    takes: ClassVar[frozenset[str]] = SplittingMethod.takes | {"mean"}
    pace = 1
    published_prior = "joint-tv"

    def solver_to_restore(self, x: Array, stage: Stage) -> ADMM:
        solver = super().solver_to_restore(x, stage)
        assert isinstance(solver, ADMM)
        if self.options.mean:
            solver.keep_mean()
        return solver

    def published(self, x: Array, sigma: float) -> ADMM:
        return ADMM(x, *self.as_barber_and_sidky(sigma), add_up=self.problem.ranks.add_up)

    def tuned(self, x: Array, stage: Stage) -> ADMM:
        problem, statistics, factor = self.problem, self.statistics, self.penalty_factor(stage)
        if stage.cautious:
            steps = self.diagonal_steps(stage)
            rays = steps.poisson_blocks(self.robust_loss, mirror=False)
            return ADMM(x, *self.with_prior(rays, steps, stage), add_up=problem.ranks.add_up)

        penalties = [factor * penalty for penalty in self.prior.ray_penalties()]
        regulariser = self.prior.split_for_sweeps(factor, stage)
        constraints, constant = self.constraints(regulariser)
        blocks: list[Block] = [GaussNewton(part, penalties[n], self.robust_loss) for n, part in problem.each_part()]
        blocks += regulariser.blocks + constraints
        sweeping = self.prior.sweeping()
        data = sweeping.share * np.tensordot(statistics.coverage, penalties, 1)
        preconditioner = Fourier(
            problem, data, statistics.step, regulariser.sigma, constant, sweeping.blur, sweeping.resonance
        )
        step = LineSearch(preconditioner, problem.backend.algebra, sweeping.longest)
        return SweptADMM(x, blocks, step, regulariser.f, sweeping.sweeps, problem.ranks.add_up)

    @classmethod
    def footprint(cls, options: Options, dims: int, materials: int) -> Footprint:
        gains, mean = 1 if dims == 2 else 0, 3 if options.mean else 0  # a volume's gains are only a slice
        return super().footprint(options, dims, materials) + Footprint(images=gains + mean)

    def iteration_limit(self, stage: Stage) -> int:
        return super().iteration_limit(stage) if stage.cautious or self.options.published else _ITERATIONS

    def replicate_iterations(self, done: int) -> int:
        """Under total variation it takes up new noise in half the first run's iterations."""
        return min(done, max(10, done // 2)) if self.options.penalty_name == "l1" else done


METHOD = NonconvexADMM
