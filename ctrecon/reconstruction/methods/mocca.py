"""Barber and Sidky's MOCCA: F is the Poisson loss and the prior, K stacks P and D, and G is what stays on x."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model.memory import Footprint
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.setup import Stage
from ctrecon.reconstruction.splitting import SplittingMethod
from ctrecon.solvers import MOCCA

_CAUTIOUS_INNER_STEPS = 4
_BORROWED = 2  # times the mean Fisher matrix, that each of several acquisitions is given


class Mirrored(SplittingMethod):
    takes: ClassVar[frozenset[str]] = SplittingMethod.takes | {"inner"}

    def published(self, x: Array, sigma: float) -> MOCCA:
        inner = self.options.inner or 1
        return MOCCA(x, *self.as_barber_and_sidky(sigma), inner=inner, add_up=self.problem.ranks.add_up)

    def tuned(self, x: Array, stage: Stage) -> MOCCA:
        statistics, fishers = self.statistics, self.statistics.fisher
        if len(fishers) > 1:  # the mirrored point would stray along mixtures that its own acquisition cannot see
            statistics = replace(statistics, fisher=[fisher + _BORROWED * np.mean(fishers, 0) for fisher in fishers])
        steps = self.diagonal_steps(stage, statistics)
        rays = steps.poisson_blocks(self.robust_loss, mirror=True)
        inner = self.options.inner or (_CAUTIOUS_INNER_STEPS if stage.cautious else 1)
        return MOCCA(x, *self.with_prior(rays, steps, stage), inner=inner, add_up=self.problem.ranks.add_up)

    @classmethod
    def footprint(cls, options: Options, dims: int, materials: int) -> Footprint:
        images = 5 * dims + 1.5 if options.aligned else 4 * dims + 0.5 if options.penalty_name else 3.5
        extra = Footprint(images=images, per_material=1, per_ray=1)
        if options.inner:
            extra += Footprint(images=2 + dims, per_material=4)
        return super().footprint(options, dims, materials) + extra


METHOD = Mirrored
