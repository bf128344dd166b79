"""Algorithm 1 of Barber and Sidky, "Convergence for nonconvex ADMM, with applications to CT imaging"."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np

from ctrecon.arrays import Array
from ctrecon.solvers.blocks import Block, Move
from ctrecon.solvers.loop import Progress
from ctrecon.solvers.splitting import Report, Splitting, Totals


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

    SAVED: ClassVar[Mapping[str, str]] = {**Splitting.SAVED, "mean": "mean", "averaged": "averaged"}
    mean: Array | None = None
    averaged = 0

    def _after_reset(self) -> None:
        """A first y may break the constraint, and the first step on x then descends AᵀΣr."""
        for block in self.blocks:
            if (r := block.violation()) is not None:
                pull = block.operator.adjoint(block.times_sigma(r), np.zeros_like(self.x))
                self.dual_gradient += self.add_up(pull) if block.local else pull

    def keep_mean(self) -> None:
        self.mean, self.averaged = np.zeros_like(self.x), 0

    def step(self) -> Progress:
        gradient = self._plus_smooth_part(self.dual_gradient, self.x)  # ∇f_d(x) + Aᵀ(u + Σr)
        direction, _ = self.x_step.direction(self.x, gradient, self.f)  # x⁺ − x
        move = self._move(direction, gradient)
        return self._finish(self._dual_steps(move))

    def _dual_step(self, block: Block, move: Move) -> Report:
        if fused := block.fused_step(move, self.dual_gradient):  # the four lines below, in less memory
            return Report(fused[0], fused[1])
        ax, change = block.follow(move)  # Ax⁺
        update = block.update(ax, out=change)  # y⁺ and u⁺
        block.operator.adjoint(update.reflected, self.dual_gradient)  # Aᵀ(u⁺ + Σr)
        return Report(block.value(ax) if update.value is None else update.value, update.residual)

    def _finish(self, report: Totals) -> Progress:
        if self.mean is not None:
            self.averaged += 1
            self.mean += (self.x - self.mean) / self.averaged
        return Progress(report.value + self.f.value(self.x), report.residual)

    def answer(self) -> Array:
        return self.mean if self.averaged else self.x
