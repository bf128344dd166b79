"""Barber and Sidky, "MOCCA: mirrored convex/concave optimization for nonconvex composite functions"."""

from collections.abc import Callable, Iterable

import numpy as np

from ctrecon.arrays import Array, inner
from ctrecon.errors import InputError
from ctrecon.solvers.blocks import Block, Move, Report, distance
from ctrecon.solvers.loop import Progress
from ctrecon.solvers.splitting import Splitting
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

    SAVED = ("x", "pull", "outer")
    measure = True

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
        self.inner, self.outer, self.lead = inner, 0, theta

    def step(self) -> Progress:
        self.outer += 1
        count = self.inner(self.outer) if callable(self.inner) else self.inner
        z = self.x.copy()
        if count == 1:
            return self._inner_step(z)
        x, pull = np.zeros_like(z), np.zeros_like(z)
        for block in self.blocks:
            block.hold()
        for _ in range(count):
            progress = self._inner_step(z)
            x += self.x
            pull += self.pull
            for block in self.blocks:
                block.accumulate()
        for block in self.blocks:
            block.release(count)
        self.x, self.pull = x / count, pull / count
        return progress

    def _dual_step(self, move: Move) -> Report:
        if self.lead > 0:
            return super()._dual_step(move)
        # With no extrapolation the blocks give ADMM's Kᵀ(2w⁺ − w). Its mean with Kᵀw is the Kᵀw⁺ that is wanted here.
        before = self.pull.copy()
        report = super()._dual_step(move)
        self.pull = (self.pull + before) / 2
        return report

    def _inner_step(self, z: Array) -> Progress:
        report, subgradient = self._iterate(z)
        force = self.pull + subgradient
        return Progress(report.value, report.residual, inner(force, force) + report.mismatch + distance(z, self.x))


def diagonal_steps(matrix: Array, balance: float = 1.0) -> tuple[Array, Array]:
    """Pock and Chambolle's Σ and T for a dense or sparse K, which always meet the step condition."""
    rows, columns = (np.maximum(np.asarray(abs(matrix).sum(axis)).ravel(), 1e-8) for axis in (1, 0))
    return balance / rows, 1 / (balance * columns)
