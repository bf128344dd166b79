"""Algorithm 1 of Barber and Sidky, "Convergence for nonconvex ADMM, with applications to CT imaging"."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.solvers.loop import Progress
from ctrecon.solvers.splitting import Splitting


class ADMM(Splitting):
    """Minimises f(x) + g(y) subject to Ax + By = c, where f = f_c + f_d and g = g_c + g_d have a prox part and a
    smooth one. With r = Ax + By − c at the latest values,

        x⁺ = prox of f_c in the metric Q at x − Q⁻¹(∇f_d(x) + Aᵀ(u + Σr))
        y⁺ = prox of g_c in the metric R at y − R⁻¹(∇g_d(y) + Bᵀ(u + Σr))
        u⁺ = u + Σr

    The step holds Q and each block its Σ and R. The paper's theorem needs Q ≥ AᵀΣA and R ≥ BᵀΣB, each with room for
    the smooth part's curvature, and restricted strong convexity. It is about the running mean, which `keep_mean`
    makes available as `mean`.
    """

    SAVED: tuple[str, ...] = ("x", "pull", "mean", "averaged")
    mean: Array | None = None
    averaged = 0

    def keep_mean(self) -> None:
        self.mean, self.averaged = np.zeros_like(self.x), 0

    def step(self) -> Progress:
        report, _ = self._iterate(self.x)
        if self.mean is not None:
            self.averaged += 1
            self.mean += (self.x - self.mean) / self.averaged
        return Progress(report.value, report.residual)
