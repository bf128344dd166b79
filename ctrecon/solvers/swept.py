"""ADMM for problems whose local blocks cost far more than the others."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import nullcontext
from typing import ClassVar

import numpy as np

from ctrecon.arrays import Array
from ctrecon.slabs import busy_like
from ctrecon.solvers.admm import ADMM
from ctrecon.solvers.blocks import Block
from ctrecon.solvers.loop import Progress
from ctrecon.solvers.steps import LineSearch, Preconditioner
from ctrecon.solvers.terms import Term


def sweep(x: Array, direction: Array, base: Array | None, blocks: Sequence[Block], out: Array) -> Array:
    """Make the blocks' dual step at x + direction. `out` becomes the gradient at x of ADMM's quadratic that follows,
    which is `base` without them."""
    for block in blocks:
        block.update_ahead(x, direction, base, out)
        base = out
    return out


def denoise(
    x: Array,
    blocks: Sequence[Block],
    preconditioner: Preconditioner,
    sweeps: int,
    before: Callable[[int, Array], None] | None = None,
    slope: Array | None = None,
) -> Array:
    """Near the minimum of the blocks plus |· − x|²_Q/2 + ⟨`slope`, ·⟩, where `preconditioner` inverts Q + AᵀΣA.

    `before` is called ahead of each sweep, with its number and the image so far, which it must not keep.
    """
    direction, room = busy_like(x), busy_like(x)
    direction.fill(0)
    for block in blocks:
        block.reset(x)
    for number in range(sweeps):
        if before:
            before(number, np.add(x, direction, out=room))
        preconditioner.descent(sweep(x, direction, slope, blocks, room), out=direction)
    del room
    return x + direction


class SweptADMM(ADMM):
    """The cheap blocks take `sweeps` steps for each one of the local blocks, which meanwhile are stood in for by the
    quadratic that the preconditioner holds for them. The step on x thus nears the prox of the cheap blocks."""

    SAVED: ClassVar[Mapping[str, str]] = {**ADMM.SAVED, "base": "local_gradient"}

    def __init__(
        self,
        x: Array,
        blocks: Iterable[Block],
        step: LineSearch,
        f: Term,
        sweeps: int,
        add_up: Callable[[Array], Array],
    ) -> None:
        super().__init__(x, blocks, step, f, add_up=add_up, algebra=step.algebra)
        assert isinstance(step.size, Preconditioner)
        self.sweeps, self.preconditioner = sweeps, step.size
        self.local_gradient = np.zeros_like(x)  # the local blocks' share of `dual_gradient`

    def step(self) -> Progress:
        cheap = [block for block in self.blocks if not block.local]
        gradient = self._plus_smooth_part(self.dual_gradient, self.x)
        direction, _ = self.x_step.direction(self.x, gradient, self.f)
        base = self._plus_smooth_part(self.local_gradient, self.x)
        with cheap[0].sweeping() if cheap else nullcontext():  # there is room for one, and the prior is first
            for _ in range(self.sweeps - 1 if cheap else 0):
                gradient = sweep(self.x, direction, base, cheap, out=self.dual_gradient)  # which is made anew below
                self.preconditioner.descent(gradient, out=direction)
        del base, self.local_gradient  # which leaves room for the local blocks to work in
        move = self._move(direction, gradient)
        return self._finish(self._dual_steps(move))

    def _after_local_blocks(self) -> None:
        self.local_gradient = self.dual_gradient.copy()
