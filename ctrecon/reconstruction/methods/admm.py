"""Barber and Sidky's nonconvex ADMM: the Poisson loss on y = Px, and the prior on Dx. It is the default."""

from typing import ClassVar

import numpy as np

from ctrecon.arrays import Array
from ctrecon.io.progress import steps
from ctrecon.model.likelihood import GaussNewton
from ctrecon.model.memory import Footprint
from ctrecon.model.preconditioners import Fourier
from ctrecon.model.subsets import Subset, has_subsets
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.setup import Stage
from ctrecon.reconstruction.splitting import SplittingMethod
from ctrecon.solvers import ADMM, LineSearch
from ctrecon.solvers.blocks import Block
from ctrecon.solvers.swept import SweptADMM, denoise

_ITERATIONS = 300
# With more of either, a subset's streaks grow. They were chosen on the random bodies with the seeds 2 and 3.
_SUBSETS, _SUBSET_SWEEPS = 3, 3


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
        problem, factor = self.problem, self.penalty_factor(stage)
        if stage.cautious:
            diagonal = self.diagonal_steps(stage)
            rays = diagonal.poisson_blocks(self.robust_loss, mirror=False)
            return ADMM(x, *self.with_prior(rays, diagonal, stage), add_up=problem.ranks.add_up)

        penalties, regulariser = self._ray_penalties(stage), self.prior.split_for_sweeps(factor, stage)
        constraints, constant = self.constraints(regulariser)
        blocks: list[Block] = [GaussNewton(part, penalties[n], self.robust_loss) for n, part in problem.each_part()]
        blocks += regulariser.blocks + constraints
        sweeping, preconditioner = self.prior.sweeping(stage), self._preconditioner(stage, regulariser.sigma, constant)
        step = LineSearch(preconditioner, problem.backend.algebra, sweeping.longest)
        return SweptADMM(x, blocks, step, regulariser.f, sweeping.sweeps, problem.ranks.add_up)

    def steps_softly(self, stage: Stage) -> bool:
        return not (stage.cautious or self.options.published) and self.prior.sweeping(stage).soft

    def take_rough_steps(self, x: Array) -> int:
        """One pass in ordered subsets, with a step on the image after each. The solver keeps its multipliers."""
        stage = Stage()
        if not (self.steps_softly(stage) and has_subsets(self.problem, _SUBSETS)):
            return 0
        regulariser = self.prior.split_for_sweeps(self.penalty_factor(stage), stage)
        penalties, preconditioner = self._ray_penalties(stage), self._preconditioner(stage, regulariser.sigma)
        for first in steps(range(_SUBSETS), "Ordered subsets"):
            slope = Subset(self.problem, first, _SUBSETS).dual_step(x, penalties, self.robust_loss)
            self.prior.learn(x)
            np.copyto(x, denoise(x, regulariser.blocks, preconditioner, _SUBSET_SWEEPS, slope=slope))
            del slope  # before the next is made
        return 1

    def _ray_penalties(self, stage: Stage) -> list[np.ndarray]:
        return [self.penalty_factor(stage) * penalty for penalty in self.prior.ray_penalties()]

    def _preconditioner(self, stage: Stage, sigma: np.ndarray, constant: np.ndarray | None = None) -> Fourier:
        statistics, sweeping = self.statistics, self.prior.sweeping(stage)
        data = sweeping.share * np.tensordot(statistics.coverage, self._ray_penalties(stage), 1)
        return Fourier(self.problem, data, statistics.step, sigma, constant, sweeping.blur, sweeping.resonance)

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
