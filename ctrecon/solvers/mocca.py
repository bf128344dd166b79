"""Barber and Sidky, "MOCCA: mirrored convex/concave optimization for nonconvex composite functions"."""

from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar

import numpy as np

from ctrecon.arrays import Array, distance, inner
from ctrecon.errors import InputError
from ctrecon.solvers.blocks import Block, Move
from ctrecon.solvers.loop import Progress
from ctrecon.solvers.splitting import Report, Splitting
from ctrecon.solvers.steps import Step
from ctrecon.solvers.terms import ZERO, Term


class MOCCA(Splitting):
    """Minimises F(Kx) + G(x), with F and G replaced by convex expansions about v and z. With x̄ = x⁺ + θ(x⁺ − x),

        x⁺ = prox of G_z in the metric T⁻¹ at x − T Kᵀw
        w⁺ = prox of F_v* in the metric Σ⁻¹ at w + ΣKx̄
        z⁺ = x⁺,    v⁺ = Σ⁻¹(w − w⁺) + Kx̄

    A block's y is the mirrored point v, and its u is w. The paper's theorem needs |Σ^½ K T^½| ≤ 1, and θ = 1.

    `inner` = 1 is Algorithm 1. More is the stable Algorithm 2: z and v stay fixed for that many steps, and the
    iteration goes on from their means. It may be a function of the outer iteration's number, counted from 1.

    The gap reported is |Kᵀw + ∂G_z(x)|² + |Kx − ∂F_v*(w)|² + |z − x|² + |v − Kx|², at the last inner step.
    """

    SAVED: ClassVar[Mapping[str, str]] = {**Splitting.SAVED, "outer": "outer"}

    def __init__(
        self,
        x: Array,
        blocks: Iterable[Block],
        step: Step,
        f: Term = ZERO,
        *,
        inner: int | Callable[[int], int] = 1,
        theta: float = 1.0,
        add_up: Callable[[Array], Array] = lambda array: array,
    ) -> None:
        if not 0 <= theta <= 1:
            raise InputError(f"theta must lie between 0 and 1, not {theta}")
        super().__init__(x, blocks, step, f, add_up=add_up)
        self.inner, self.outer, self.theta = inner, 0, theta

    def step(self) -> Progress:
        self.outer += 1
        count = self.inner(self.outer) if callable(self.inner) else self.inner
        z = self.x.copy()
        if count == 1:
            return self._inner_step(z)
        x_sum, gradient_sum = np.zeros_like(z), np.zeros_like(z)
        for block in self.blocks:
            block.held = block.y  # v, which an update replaces but never changes in place
        for _ in range(count):
            progress = self._inner_step(z)
            x_sum += self.x
            gradient_sum += self.dual_gradient
            for block in self.blocks:
                _add_to_sums(block)
        for block in self.blocks:
            _go_on_from_means(block, count)
        self.x, self.dual_gradient = x_sum / count, gradient_sum / count
        return progress

    def _inner_step(self, z: Array) -> Progress:
        slope = self.f.slope(z)  # of G's smooth part
        gradient = self.dual_gradient + slope  # Kᵀw + slope
        direction, subgradient = self.x_step.direction(self.x, gradient, self.f)  # x⁺ − x
        report = self._dual_steps(self._move(direction, gradient))
        unbalanced = self.dual_gradient + (subgradient + slope)  # Kᵀw⁺ + ∂G_z(x⁺)
        gap = inner(unbalanced, unbalanced) + report.mismatch + distance(z, self.x)
        return Progress(report.value + self.f.value(self.x), report.residual, gap)

    def _dual_step(self, block: Block, move: Move) -> Report:
        kx, change = block.follow(move)  # Kx⁺
        v = block.expansion()
        kx_bar = block.extrapolate(move, self.theta, kx, change)  # Kx̄
        update = block.update(kx_bar, out=np.empty_like(kx))  # v⁺ and w⁺
        block.operator.adjoint(block.u, self.dual_gradient)  # Kᵀw⁺
        mismatch = distance(kx, block.y_after(kx_bar, update)) + (0 if v is None else distance(kx, v))
        return Report(block.value(kx), update.residual, mismatch)


def _add_to_sums(block: Block) -> None:
    def plus(total: Array | None, array: Array | None) -> Array | None:
        return None if array is None else array + (0 if total is None else total)

    block.ax_sum, block.y_sum = plus(block.ax_sum, block.ax), plus(block.y_sum, block.y)
    block.u_sum = plus(block.u_sum, block.u)


def _go_on_from_means(block: Block, count: int) -> None:
    sums = (block.ax_sum, block.y_sum, block.u_sum)
    block.ax, block.y, block.u = (None if total is None else total / count for total in sums)
    block.held = block.ax_sum = block.y_sum = block.u_sum = None


def diagonal_steps(matrix: Array, balance: float = 1.0) -> tuple[Array, Array]:
    """Pock and Chambolle's Σ and T for a dense or sparse K, which always meet the step condition."""
    rows, columns = (np.maximum(np.asarray(abs(matrix).sum(axis)).ravel(), 1e-8) for axis in (1, 0))
    return balance / rows, 1 / (balance * columns)
