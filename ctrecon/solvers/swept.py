"""ADMM for problems whose local blocks cost far more than the others."""

from collections.abc import Callable, Iterable, Sequence

import numpy as np

from ctrecon.arrays import Array
from ctrecon.solvers.admm import ADMM
from ctrecon.solvers.blocks import Block
from ctrecon.solvers.steps import LineSearch
from ctrecon.solvers.terms import Term


def sweep(x: Array, direction: Array, base: Array, blocks: Sequence[Block]) -> Array:
    """Make the blocks' dual step at x + direction. Returns the gradient at x of ADMM's quadratic that follows."""
    gradient, there = base.copy(), x + direction
    for block in blocks:
        block.rehearse(there, direction, gradient)
    return gradient


def denoise(
    x: Array,
    blocks: Sequence[Block],
    preconditioner: Callable[[Array], Array],
    sweeps: int,
    before: Callable[[int, Array], None] | None = None,
) -> Array:
    """Near the minimum of the blocks plus |· − x|²_Q/2, where `preconditioner` inverts Q + AᵀΣA.

    `before` is called ahead of each sweep, with its number and the image so far.
    """
    direction, base = np.zeros_like(x), np.zeros_like(x)
    for block in blocks:
        block.reset(x)
    for number in range(sweeps):
        if before:
            before(number, x + direction)
        direction = -preconditioner(sweep(x, direction, base, blocks))
    return x + direction


class SweptADMM(ADMM):
    """The cheap blocks take `sweeps` steps for each one of the local blocks, which meanwhile are stood in for by the
    quadratic that the preconditioner holds for them. The step on x thus nears the prox of the cheap blocks."""

    SAVED = (*ADMM.SAVED, "base")

    def __init__(
        self,
        x: Array,
        blocks: Iterable[Block],
        step: LineSearch,
        f: Term,
        sweeps: int,
        add_up: Callable[[Array], Array],
    ) -> None:
        super().__init__(x, blocks, step, f, add_up=add_up)
        self.sweeps, self.base = sweeps, np.zeros_like(x)

    def _after_local_blocks(self) -> None:
        self.base[...] = self.pull

    def _direction(self, slope: Array) -> tuple[Array, Array, Array]:
        direction, gradient, subgradient = super()._direction(slope)
        cheap = [block for block in self.blocks if not block.local]
        base = self.base if self.f.gradient is None else self.base + slope
        for _ in range(self.sweeps - 1 if cheap else 0):
            gradient = sweep(self.x, direction, base, cheap)
            direction = self.x_step.direction(self.x, gradient, self.f)[0]
        return direction, gradient, subgradient
