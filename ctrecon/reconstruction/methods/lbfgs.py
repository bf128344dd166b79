"""L-BFGS on the Poisson loss plus the prior with its corners rounded, under the default solver's preconditioner."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model.memory import Footprint
from ctrecon.model.preconditioners import Fourier
from ctrecon.reconstruction.method import IterativeMethod
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.setup import Stage
from ctrecon.solvers import LBFGS

_CURVATURE = 3  # of the data, over that of the thick rays, which know least


class QuasiNewton(IterativeMethod):
    smooths_the_prior = True
    needs_exact_gradient = True

    def solver(self, x: Array, stage: Stage) -> LBFGS:
        problem, step, loss = self.problem, self.statistics.step, self.robust_loss
        prior, data = self.prior.smoothed(x, stage), _CURVATURE * self.statistics.total()

        def objective(x: Array) -> tuple[float, Array]:
            gradient = np.zeros_like(x)
            return problem.loss(x, loss, gradient) + prior.add_gradient(x, gradient), gradient

        together = Fourier(problem, data, step, prior.curvature)
        if not self.options.nonnegative or len(x) == 1:
            return LBFGS(x, objective, together, nonnegative=self.options.nonnegative)
        # Where a material is held at zero the others cannot trade against it, so they are preconditioned alone.
        alone = Fourier(problem, np.diag(np.diag(data)), step, np.diag(np.diag(prior.curvature)))

        def mixed(gradient: Array) -> Array:
            free = (solver.x > 0).all(0)
            return free * together(free * gradient) + alone(gradient)

        solver = LBFGS(x, objective, mixed, nonnegative=True)
        return solver

    @classmethod
    def footprint(cls, options: Options, dims: int, materials: int) -> Footprint:
        rounding = 5 * dims if options.aligned else dims if options.penalty_name else 0  # of the prior
        return super().footprint(options, dims, materials) + Footprint(images=19.5 + rounding)


METHOD = QuasiNewton
