"""What the methods of the three splitting papers share."""

from abc import abstractmethod
from dataclasses import replace
from typing import ClassVar

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model.diagonal import Steps
from ctrecon.model.likelihood import Newton
from ctrecon.model.memory import Footprint
from ctrecon.model.preconditioners import column_sums, row_sums
from ctrecon.model.problem import Problem
from ctrecon.model.start import Statistics
from ctrecon.reconstruction.method import IterativeMethod
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.priors.base import Regulariser
from ctrecon.reconstruction.setup import Stage
from ctrecon.solvers import FixedStep, Split, Term, nonnegative
from ctrecon.solvers.blocks import Block
from ctrecon.solvers.splitting import Splitting

# The penalties under diagonal steps, as multiples of the Fisher matrix and of N; chosen on the shipped phantoms.
_RAY_PENALTY, _EDGE_PENALTY = 0.3, 0.4
_CAUTION = 4  # on both, after a divergence
_PUBLISHED_ITERATIONS = 1000
_LEAST_SUM = 1e-8  # for rays that miss the image, and pixels that no ray meets


class SplittingMethod(IterativeMethod):
    takes: ClassVar[frozenset[str]] = IterativeMethod.takes | {"published", "sigma", "tv_limit"}
    published_sigma = 10.0  # the paper's σ
    published_prior = "tv"  # what a weight alone means there
    steadier_sigma = "a larger"

    @abstractmethod
    def tuned(self, x: Array, stage: Stage) -> Splitting:
        """With steps found from the scan."""

    @abstractmethod
    def published(self, x: Array, sigma: float) -> Splitting:
        """The paper's own iteration, with its own steps."""

    def solver(self, x: Array, stage: Stage) -> Splitting:
        solver = self.solver_to_restore(x, stage)
        if not self.options.published:
            solver.prime()
        return solver

    def solver_to_restore(self, x: Array, stage: Stage) -> Splitting:
        if self.options.published:
            return self.published(np.zeros_like(x), self.options.sigma or self.published_sigma)
        return self.tuned(x, stage)

    @classmethod
    def default_prior(cls, options: Options) -> str:
        """A published iteration has no prior unless one is asked for."""
        if options.published and not options.tv_limit:
            return cls.published_prior if options.weight else "none"
        return super().default_prior(options)

    @classmethod
    def footprint(cls, options: Options, dims: int, materials: int) -> Footprint:
        images = 3 if options.published else 12 if options.nonnegative else 0  # its own steps, or a constraint
        needs = Footprint(images=images, per_material=4 if options.published else 3)
        return super().footprint(options, dims, materials) + needs

    def iteration_limit(self, stage: Stage) -> int:
        return _PUBLISHED_ITERATIONS if self.options.published else super().iteration_limit(stage)

    def remedy(self, stage: Stage) -> str | None:
        if self.options.published:
            return f". The published steps do not suit this scan: try {self.steadier_sigma} sigma, or the default steps"
        return super().remedy(stage) if stage.cautious else None

    def penalty_factor(self, stage: Stage) -> float:
        return (self.options.sigma or 1) * (_CAUTION if stage.cautious else 1)

    def constraints(self, regulariser: Regulariser) -> tuple[list[Block], np.ndarray]:
        """The block for x ≥ 0, if that is wanted, and its share of AᵀΣA."""
        sigma = regulariser.positivity
        if not self.options.nonnegative:
            return [], np.diag(0 * sigma)
        each = self.problem.backend.array(sigma.reshape(-1, *[1] * self.problem.grid.dims))
        return [Split(1, nonnegative(), each)], np.diag(sigma)

    def diagonal_steps(self, stage: Stage, statistics: Statistics | None = None) -> Steps:
        return Steps(self.problem, statistics or self.statistics, self.penalty_factor(stage) * _RAY_PENALTY)

    def with_prior(self, rays: list[Block], steps: Steps, stage: Stage) -> tuple[list[Block], FixedStep, Term]:
        """A solver's blocks, step and f, under diagonal steps."""
        regulariser = self.prior.split(self.penalty_factor(stage) * _EDGE_PENALTY, stage)
        constraints, constant = self.constraints(regulariser)
        step = FixedStep(steps.preconditioner(regulariser.sigma, constant))
        return rays + regulariser.blocks + constraints, step, regulariser.f

    def as_barber_and_sidky(self, sigma: float) -> tuple[list[Block], FixedStep, Term]:
        """The same as both their papers have it: Σ = σ over each row's sum, and Q = σ times each column's."""
        problem = self.problem
        parts = [part for _, part in problem.each_part()]
        for part in parts:
            part.scale = sigma / np.maximum(row_sums(problem, part), _LEAST_SUM)
        q = sigma * np.maximum(column_sums(problem, ((part, 1.0) for part in parts)), _LEAST_SUM)
        regulariser = self.prior.split_under(np.full(problem.shape[0], sigma / 2))
        if regulariser.blocks:
            each = 2 * np.diag(regulariser.sigma).reshape(-1, *[1] * problem.grid.dims)
            q = q + problem.backend.array(each) * _neighbours(problem)
        f = replace(regulariser.f, prox=nonnegative().prox) if self.options.nonnegative else regulariser.f
        return [*(Newton(part) for part in parts), *regulariser.blocks], FixedStep(1 / q), f


def _neighbours(problem: Problem) -> Array:
    """How many each pixel has."""
    count, shape = problem.zeros(), problem.grid.shape
    for places, length in zip(np.indices(shape, sparse=True), shape, strict=True):
        count += problem.backend.array(np.minimum(places, 1) + np.minimum(length - 1 - places, 1))
    return count
