"""Gao, Pan and Chen's extended primal-dual: K(x) is the log signal, F its squared misfit, and E the prior on Dx."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model.likelihood import LogData
from ctrecon.model.memory import Footprint
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.setup import Stage
from ctrecon.reconstruction.splitting import SplittingMethod
from ctrecon.solvers import EPD, FixedStep, nonnegative
from ctrecon.solvers.blocks import Block


class ExtendedPrimalDual(SplittingMethod):
    takes: ClassVar[frozenset[str]] = SplittingMethod.takes | {"scheme"}
    keeps_start = True  # each stage's steps are sized at it
    published_sigma = 0.2
    steadier_sigma = "a smaller"

    def published(self, x: Array, sigma: float) -> EPD:
        """τ = σ, every ray counts alike, and G keeps x ≥ 0."""
        problem, blocks = self.problem, list[Block]()
        for _, part in problem.each_part():
            part.scale = problem.backend.zeros(1, 1) + sigma
            blocks.append(LogData(part, np.ones(1), weighted=False))
        regulariser = self.prior.split_under(np.full(len(x), sigma))
        g, scheme = replace(regulariser.f, prox=nonnegative().prox), self.options.scheme or 1
        return EPD(x, blocks + regulariser.blocks, FixedStep(sigma), g, scheme=scheme, add_up=problem.ranks.add_up)

    def tuned(self, x: Array, stage: Stage) -> EPD:
        steps, scheme = self.diagonal_steps(stage), self.options.scheme
        rays = steps.log_blocks(self.setup.start, scheme, self.robust_loss)
        return EPD(x, *self.with_prior(rays, steps, stage), scheme=scheme or 1, add_up=self.problem.ranks.add_up)

    @classmethod
    def footprint(cls, options: Options, dims: int, materials: int) -> Footprint:
        extrapolation = 2 * dims + 2 if options.aligned else 3 * dims if options.penalty_name else 3
        return super().footprint(options, dims, materials) + Footprint(images=extrapolation, per_bin=2, jacobians=4)


METHOD = ExtendedPrimalDual
