"""One term g(Ax) of an objective, with its split variable y ≈ Ax and its multiplier u."""

from abc import ABC, abstractmethod
from collections.abc import MutableMapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctrecon.arrays import PLAIN, Algebra, Array, Scalar, Stored
from ctrecon.solvers.operators import as_operator
from ctrecon.solvers.terms import Term


@dataclass(frozen=True)
class Move:
    """`x` has just gone `length` along `direction`, the one last probed."""

    x: Array
    direction: Array
    length: Scalar


class Update(NamedTuple):
    reflected: Array  # 2u⁺ − u, which is also u⁺ + Σr
    value: Scalar | None  # g at the target, if it came free
    residual: Scalar  # |u⁺ − u|² in the metric Σ⁻¹, which is zero at a fixed point


class Block(ABC):
    KEPT: tuple[str, ...] = ("mapped", "y", "u")  # the keys in `store` that outlast an iteration
    local = False  # if set, this is one process's share of a term
    warm_start = False  # if set, a new solver keeps the multiplier that is in `store`
    algebra: Algebra = PLAIN  # the solver puts its own here

    ax = Stored("mapped")
    y = Stored()
    u = Stored()
    a_direction = Stored()  # A times the direction last probed
    # For MOCCA's inner loop: the point of expansion that it holds, and sums over its steps.
    held, ax_sum, y_sum, u_sum = Stored(), Stored(), Stored(), Stored()

    def __init__(self, operator: Any, store: MutableMapping[str, Array] | None = None) -> None:
        self.operator = as_operator(operator)
        self.store = {} if store is None else store

    @abstractmethod
    def value(self, ax: Array) -> float: ...

    @abstractmethod
    def times_sigma(self, change: Array) -> Array: ...

    @abstractmethod
    def update(self, target: Array, out: Array) -> Update:
        """y⁺ = the prox of g in the metric Σ at `target` + Σ⁻¹u, and u⁺ = u + Σ(`target` − y⁺).

        `out` has the shape of `target`, and may be overwritten.
        """

    def reset(self, x: Array) -> None:
        self.ax = ax = self.operator.forward(x, self.ax)
        if not self.warm_start or self.u is None:
            self.u = np.zeros_like(ax)
        if "y" in self.KEPT:
            self.y = ax.copy()

    def violation(self) -> Array | None:
        """r = Ax + By − c after `reset`, or None where y starts out so that r is zero."""
        return None

    def probe(self, direction: Array) -> None:
        """Take note of where x is about to go."""
        self.a_direction = self.operator.forward(direction, self.a_direction)

    def curvature(self, direction: Array) -> Scalar:
        """|A direction|² in the metric Σ, for the direction last probed."""
        change = self.a_direction
        return self.algebra.inner(change, self.times_sigma(change))

    def follow(self, move: Move) -> tuple[Array, Array]:
        """Ax⁺ and A(x⁺ − x), with no new product by A. The second may be overwritten."""
        ax = self.ax
        if not move.length:
            return ax, np.zeros_like(ax)
        change = self.a_direction
        self.algebra.scale_and_advance(ax, move.length, change)
        self.ax = ax
        return ax, change

    def extrapolate(self, move: Move, theta: float, ax: Array, change: Array) -> Array:
        """A(x⁺ + θ(x⁺ − x)) in a new array, from what `follow` gave."""
        return ax + theta * change

    def expansion(self) -> Array | None:
        """Where the smooth part of g is expanded: the last y, unless a point is being held."""
        held = self.held
        return self.y if held is None else held

    def y_after(self, target: Array, update: Update) -> Array:
        return self.y

    def fused_step(self, move: Move, gradient: Array) -> Sequence[Scalar] | None:
        """ADMM's `follow`, `update` and adjoint all at once, if the block has a way that needs no room for Ax.

        It adds Aᵀ(reflected) to `gradient`, and returns the value and the residual.
        """
        return None

    def sweeping(self) -> AbstractContextManager[None]:
        """Around many calls of `update_ahead`, between which no local block works."""
        return nullcontext()

    def update_ahead(self, x: Array, direction: Array, base: Array | None, out: Array) -> None:
        """Update at x + `direction`, which x has not gone to. `out` becomes `base` plus this block's gradient at x."""
        change = self.operator.forward(direction)
        reflected = self.update(self.operator.forward(x + direction), np.empty_like(change)).reflected
        self.operator.adjoint(reflected - self.times_sigma(change), starting_from(base, out))


def starting_from(base: Array | None, out: Array) -> Array:
    """`out`, set to `base`, which may be `out` itself, or None for zero."""
    if base is None:
        out.fill(0)
    elif base is not out:
        np.copyto(out, base)
    return out


class Split(Block):
    """The term g(y) under the constraint Ax + By = c, which by default is y = Ax.

    `sigma` is the penalty Σ, a number or a diagonal. With a `b`, give the first `y` and a diagonal `stiffness`
    R ≥ BᵀΣB; it sets the step matrix H_g = R − BᵀΣB.
    """

    def __init__(
        self,
        a: Any,
        term: Term,
        sigma: Array,
        *,
        b: Any = -1,
        c: Array = 0.0,
        stiffness: Array | None = None,
        y: Array | None = None,
    ) -> None:
        super().__init__(a)
        self.term, self.sigma, self.b, self.c, self.first_y = term, sigma, as_operator(b), c, y
        self.stiffness = sigma if stiffness is None else stiffness

    def reset(self, x: Array) -> None:
        super().reset(x)
        self.y = self.y - self.c if self.first_y is None else self.first_y.copy()

    def violation(self) -> Array | None:
        return None if self.first_y is None else self.ax + self.b.forward(self.y) - self.c

    def value(self, ax: Array) -> float:
        return self.term.value(ax - self.c if self.first_y is None else self.y)

    def times_sigma(self, change: Array) -> Array:
        return self.sigma * change

    def update(self, target: Array, out: Array) -> Update:
        y, u = self.y, self.u
        r = target + self.b.forward(y) - self.c
        gradient = self.b.adjoint(u + self.sigma * r) + self.term.slope(self.expansion())
        self.y = y = self.term.nearest(y - gradient / self.stiffness, 1 / self.stiffness)
        r = target + self.b.forward(y) - self.c
        change = self.sigma * r
        self.u = u + change
        return Update(u + 2 * change, None, self.algebra.inner(change, r))
