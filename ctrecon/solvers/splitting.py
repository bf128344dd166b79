"""What ADMM, EPD and MOCCA share: a step on x, and then a dual step in every block."""

from collections.abc import Callable, Iterable

import numpy as np

from ctrecon.arrays import Array
from ctrecon.solvers.blocks import Block, Move, Report
from ctrecon.solvers.loop import Solver
from ctrecon.solvers.steps import Step
from ctrecon.solvers.terms import ZERO, Term


class Splitting(Solver):
    """Minimises f(x) plus the blocks, from `x`. `add_up` sums an array in place over the processes that share them."""

    SAVED: tuple[str, ...] = ("x", "pull")
    lead = 0.0
    measure = False

    def __init__(
        self,
        x: Array,
        blocks: Iterable[Block],
        step: Step,
        f: Term = ZERO,
        *,
        add_up: Callable[[Array], Array] = lambda array: array,
    ) -> None:
        self.x = x.copy() if x.dtype.kind in "fc" else x.astype(float)
        self.blocks, self.x_step, self.f, self.add_up = list(blocks), step, f, add_up
        self.pull = np.zeros_like(self.x)  # Σ Aᵀ(multiplier), which the next step on x descends
        for block in self.blocks:
            block.reset(self.x)

    def prime(self) -> Report:
        """Make a dual step where x stands, so that a good start is not wasted on an idle first iteration."""
        return self._dual_step(Move(self.x, self.x, 0.0, self.lead))

    def _iterate(self, expansion: Array) -> tuple[Report, Array]:
        """One iteration with f's smooth part linearised at `expansion`. Also returns the subgradient of f used."""
        slope = self.f.slope(expansion)
        direction, gradient, subgradient = self._direction(slope)
        for block in self.blocks:
            block.probe(direction)
        length = self.x_step.length(direction, gradient, lambda: self._curvature(direction))
        self.x += length * direction
        report = self._dual_step(Move(self.x, direction, length, self.lead, self.measure))
        return report._replace(value=report.value + self.f.value(self.x)), subgradient + slope

    def _direction(self, slope: Array) -> tuple[Array, Array, Array]:
        """Where x should go, the gradient that this answers, and the subgradient of f's prox part."""
        gradient = self.pull if self.f.gradient is None else self.pull + slope
        direction, subgradient = self.x_step.direction(self.x, gradient, self.f)
        return direction, gradient, subgradient

    def _curvature(self, direction: Array) -> float:
        return float(self._total(np.array([[block.curvature(direction)] for block in self.blocks]))[0])

    def _after_local_blocks(self) -> None:
        """`pull` now holds theirs alone, from all processes."""

    def _dual_step(self, move: Move) -> Report:
        self.pull.fill(0)
        reports = np.zeros((len(self.blocks), len(Report._fields)))
        for local in (True, False):
            for n, block in enumerate(self.blocks):
                if block.local == local:
                    reports[n] = block.advance(move, self.pull)
            if local:
                self.add_up(self.pull)
                self._after_local_blocks()
        return Report(*self._total(reports).tolist())

    def _total(self, rows: np.ndarray) -> np.ndarray:
        local = np.array([block.local for block in self.blocks])
        return self.add_up(rows[local].sum(0)) + rows[~local].sum(0)
