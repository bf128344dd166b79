"""Limited-memory BFGS with a preconditioner. SciPy's takes neither that nor device arrays."""

import math
from collections.abc import Callable, Mapping
from typing import ClassVar

import numpy as np

from ctrecon.arrays import Array, inner
from ctrecon.slabs import zeros_like
from ctrecon.solvers.loop import Progress, Solver

_TRIALS = 12  # lengths that a line search tries
_RELEASE = 10  # how far the gradient at the bound must outweigh the rest
_ARMIJO = 1e-4  # the share of the promised fall that a step must deliver, as in Nocedal and Wright


class LBFGS(Solver):
    """Minimises a smooth function from `x`. `function(x)` returns its value and gradient.

    The two-loop recursion starts from a multiple of `preconditioner`, and steps are halved or more until the value
    falls. With `nonnegative`, entries at zero sit out of each step, and the rest are clipped.
    """

    SAVED: ClassVar[Mapping[str, str]] = {
        name: name for name in ("x", "gradient", "value", "moves", "changes", "stored", "evaluations")
    }

    def __init__(
        self,
        x: Array,
        function: Callable[[Array], tuple[float, Array]],
        preconditioner: Callable[[Array], Array] = lambda gradient: gradient.copy(),
        *,
        memory: int = 8,
        nonnegative: bool = False,
    ) -> None:
        self.function, self.preconditioner, self.nonnegative = function, preconditioner, nonnegative
        self.x = np.maximum(x, 0) if nonnegative else x * 1.0
        self.value, self.gradient = function(self.x)
        self.moves, self.changes = (zeros_like(self.x, memory, *x.shape[:-3]) for _ in range(2))
        self.stored, self.evaluations = 0, 1

    def step(self) -> Progress:
        direction = self._direction()
        slope, length = inner(direction, self.gradient), 1.0
        # Where rounding hides a fall in the value, the slopes at both ends of the step still show it.
        rounding = 30 * float(np.finfo(self.x.dtype).eps) * abs(self.value)
        for _ in range(_TRIALS):
            x = self.x + length * direction
            x = np.maximum(x, 0) if self.nonnegative else x
            value, gradient = self.function(x)
            self.evaluations += 1
            move = x - self.x
            before, after = inner(move, self.gradient), inner(move, gradient)
            if before < 0 and (
                value <= self.value + _ARMIJO * before or (value <= self.value + rounding and before + after < 0)
            ):
                break
            rise = value - self.value - length * slope
            length *= min(0.5, max(0.1, -length * slope / (2 * rise))) if 0 < rise < math.inf else 0.1
        else:
            self.stalled, self.stored = not self.stored, 0
            # The fall that the step promised says whether this is a minimum or a failure.
            return Progress(self.value, abs(slope))
        if after > before:
            slot = self.stored % len(self.moves)
            self.moves[slot], self.changes[slot] = move, gradient - self.gradient
            self.stored += 1
        self.x, self.value, self.gradient = x, value, gradient
        return Progress(value)

    def _free(self) -> Array:
        """Dostál's rule: entries leave zero once their gradient outweighs the others', so the set seldom changes."""
        inside, rising = self.x > 0, (self.x <= 0) & (self.gradient < 0)
        free, held = self.gradient * inside, self.gradient * rising
        return inside | rising if inner(held, held) > _RELEASE**2 * inner(free, free) else inside

    def _direction(self) -> Array:
        free = self._free() if self.nonnegative else None

        def masked(v: Array) -> Array:
            return v if free is None else v * free

        pairs = []
        for n in range(self.stored - 1, max(self.stored - len(self.moves), 0) - 1, -1):
            move, change = masked(self.moves[n % len(self.moves)]), masked(self.changes[n % len(self.moves)])
            if (product := inner(move, change)) > 0:
                pairs.append((move, change, product))
        direction, shares = -masked(self.gradient), []
        for move, change, product in pairs:
            shares.append(inner(move, direction) / product)
            direction -= shares[-1] * change
        direction = masked(self.preconditioner(direction))
        if pairs:
            _, change, product = pairs[0]
            direction *= product / inner(change, self.preconditioner(change))
        for (move, change, product), share in zip(pairs[::-1], shares[::-1], strict=True):
            direction += (share - inner(change, direction) / product) * move
        return direction
