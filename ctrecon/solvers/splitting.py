"""What ADMM, EPD and MOCCA share: the step on x, and the sum of their dual steps over blocks and processes."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Mapping
from typing import ClassVar, NamedTuple

import numpy as np

from ctrecon.arrays import PLAIN, Algebra, Array, Scalar
from ctrecon.slabs import busy_like
from ctrecon.solvers.blocks import Block, Move
from ctrecon.solvers.loop import Solver
from ctrecon.solvers.steps import Step
from ctrecon.solvers.terms import ZERO, Term


class Report(NamedTuple):
    """What a block's dual step found. Each entry adds up over blocks."""

    value: Scalar  # g(Ax)
    residual: Scalar  # as in `Update`
    mismatch: float = 0.0  # its share of MOCCA's gap


class Totals(NamedTuple):
    """The reports of all blocks and processes, added up."""

    value: float
    residual: float
    mismatch: float


class Splitting(Solver):
    """Minimises f(x) plus the blocks, from `x`. `add_up` sums an array in place over the processes that share them."""

    SAVED: ClassVar[Mapping[str, str]] = {"x": "x", "pull": "dual_gradient"}

    def __init__(
        self,
        x: Array,
        blocks: Iterable[Block],
        step: Step,
        f: Term = ZERO,
        *,
        add_up: Callable[[Array], Array] = lambda array: array,
        algebra: Algebra = PLAIN,
    ) -> None:
        self.x = x.copy() if x.dtype.kind in "fc" else x.astype(float)
        self.blocks, self.x_step, self.f, self.add_up = list(blocks), step, f, add_up
        self.algebra = algebra
        self.dual_gradient = busy_like(self.x)  # Aᵀ(multiplier) over all blocks, which the next step on x descends
        self.dual_gradient.fill(0)
        for block in self.blocks:
            block.algebra = algebra
            block.reset(self.x)
        self._after_reset()

    def _after_reset(self) -> None:
        """The blocks now stand at the first x."""

    def prime(self) -> None:
        """Make the dual steps where x stands, so that a good start is not wasted on an idle first iteration."""
        self._dual_steps(Move(self.x, self.x, 0.0))

    @abstractmethod
    def _dual_step(self, block: Block, move: Move) -> Report:
        """Update the block after that move of x, and add its share to `dual_gradient`."""

    def _plus_smooth_part(self, gradient: Array, expansion: Array) -> Array:
        """With the gradient of f's smooth part at `expansion`, if there is such a part."""
        return gradient if self.f.gradient is None else gradient + self.f.gradient(expansion)

    def _move(self, direction: Array, gradient: Array) -> Move:
        """Take x along the direction, as far as its step says."""
        for block in self.blocks:
            block.probe(direction)

        def curvature() -> Scalar:
            shares = [block.curvature(direction) for block in self.blocks if block.local]
            others = [block.curvature(direction) for block in self.blocks if not block.local]
            return self.algebra.total(shares, others, self.add_up)

        length = self.x_step.length(direction, gradient, curvature)
        self.algebra.advance(self.x, length, direction)
        return Move(self.x, direction, length)

    def _dual_steps(self, move: Move) -> Totals:
        self.dual_gradient.fill(0)
        shares = [self._dual_step(block, move) for block in self.blocks if block.local]
        self.add_up(self.dual_gradient)
        self._after_local_blocks()
        others = [self._dual_step(block, move) for block in self.blocks if not block.local]
        return Totals(*(self.add_up(_summed(shares)) + _summed(others)).tolist())

    def _after_local_blocks(self) -> None:
        """`dual_gradient` now holds theirs alone, from all processes."""


def _summed(reports: list[Report]) -> np.ndarray:
    """Only here does the host wait for a GPU."""
    return np.array([[*map(float, report)] for report in reports]).reshape(-1, len(Report._fields)).sum(0)
