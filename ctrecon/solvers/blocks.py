"""One term g(Ax) of an objective, with its split variable y ≈ Ax and its multiplier u."""

from abc import ABC, abstractmethod
from collections.abc import MutableMapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctrecon.arrays import Array, inner
from ctrecon.solvers.operators import as_operator
from ctrecon.solvers.terms import Term


@dataclass(frozen=True)
class Move:
    """x has just gone `length` along `direction`, the one last probed."""

    x: Array
    direction: Array
    length: float
    lead: float = 0.0  # the dual step looks this many such moves further ahead; without it, x feels 2u⁺ − u
    measure: bool = False  # also report `mismatch`


class Report(NamedTuple):
    value: float  # g(Ax)
    residual: float  # |u⁺ − u|² in the metric Σ⁻¹, which is zero at a fixed point
    mismatch: float = 0.0  # |Ax − y⁺|² + |Ax − the point that g was expanded about|²


class Block(ABC):
    """`state` may keep its arrays elsewhere, so an array that was changed must be put back."""

    KEPT: tuple[str, ...] = ("mapped", "y", "u")  # what outlasts an iteration; "mapped" is Ax
    local = False  # if set, this is one process's share of a term
    warm = False  # if set, a new solver keeps the multiplier that is in `state`

    def __init__(self, operator: Any, state: MutableMapping[str, Array] | None = None) -> None:
        self.operator = as_operator(operator)
        self.state = {} if state is None else state

    @abstractmethod
    def value(self, mapped: Array) -> float: ...

    @abstractmethod
    def weigh(self, moved: Array) -> Array:
        """Σ moved."""

    @abstractmethod
    def update(self, target: Array, spare: Array) -> tuple[Array, float | None, float]:
        """Step y and u towards Ax = `target`. Return 2u⁺ − u, g(target) if it came free, and the residual.

        `spare` has the shape of `target`, and may be overwritten.
        """

    def reset(self, x: Array) -> None:
        self.state["mapped"] = mapped = self.operator.forward(x, self.state.get("mapped"))
        if not (self.warm and "u" in self.state):
            self.state["u"] = np.zeros_like(mapped)
        if "y" in self.KEPT:
            self.state["y"] = mapped.copy()

    def probe(self, direction: Array) -> None:
        """Take note of where x is about to go."""
        self.state["moved"] = self.operator.forward(direction, self.state.get("moved"))

    def curvature(self, direction: Array) -> float:
        """|A direction|² in the metric Σ, for the direction last probed."""
        moved = self.state["moved"]
        return inner(moved, self.weigh(moved))

    def follow(self, move: Move) -> tuple[Array, Array]:
        """Bring Ax up to date, and return it with its change."""
        mapped = self.state["mapped"]
        if not move.length:
            return mapped, np.zeros_like(mapped)
        moved = self.state["moved"]
        moved *= move.length
        mapped += moved
        self.state["mapped"] = mapped
        return mapped, moved

    def advance(self, move: Move, pull: Array) -> Report:
        """Make the dual step, and add this term's pull on x to `pull`."""
        mapped, moved = self.follow(move)
        mismatch = distance(mapped, self.expansion()) if move.measure else 0.0
        reflected, value, residual = self.update(mapped + move.lead * moved if move.lead else mapped, moved)
        self.operator.adjoint(self.state["u"] if move.lead else reflected, pull)
        if move.measure:
            mismatch += distance(mapped, self.state["y"])
        return Report(self.value(mapped) if value is None or move.lead else value, residual, mismatch)

    def rehearse(self, there: Array, direction: Array, pull: Array) -> None:
        """Make the dual step at `there`, which x has not gone to, and add the pull felt at `there` − `direction`."""
        moved = self.operator.forward(direction)
        reflected = self.update(self.operator.forward(there), np.empty_like(moved))[0]
        self.operator.adjoint(reflected - self.weigh(moved), pull)

    def expansion(self) -> Array:
        """Where the smooth part of g is expanded: the last y, unless a point is being held."""
        return self.state["held" if "held" in self.state else "y"]

    def hold(self) -> None:
        """Fix the expansion, and start a mean of the state."""
        if "y" in self.KEPT:
            self.state["held"] = self.state["y"].copy()
        self.state.update({f"sum {key}": np.zeros_like(self.state[key]) for key in self.KEPT})

    def accumulate(self) -> None:
        for key in self.KEPT:
            self.state[f"sum {key}"] += self.state[key]

    def release(self, count: int) -> None:
        """Go on from the mean of the `count` states since `hold`."""
        self.state.pop("held", None)
        for key in self.KEPT:
            self.state[key] = self.state.pop(f"sum {key}") / count


def distance(a: Array, b: Array) -> float:
    difference = a - b
    return inner(difference, difference)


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
        self.term, self.sigma, self.b, self.c, self.first = term, sigma, as_operator(b), c, y
        self.stiffness = sigma if stiffness is None else stiffness

    def reset(self, x: Array) -> None:
        super().reset(x)
        self.state["y"] = self.state["y"] - self.c if self.first is None else self.first.copy()

    def value(self, mapped: Array) -> float:
        return self.term.value(mapped - self.c if self.first is None else self.state["y"])

    def weigh(self, moved: Array) -> Array:
        return self.sigma * moved

    def update(self, target: Array, spare: Array) -> tuple[Array, None, float]:
        y, u = self.state["y"], self.state["u"]
        force = self.b.adjoint(u + self.sigma * (target + self.b.forward(y) - self.c))
        y = self.term.nearest(y - (force + self.term.slope(self.expansion())) / self.stiffness, 1 / self.stiffness)
        offset = target + self.b.forward(y) - self.c
        change = self.sigma * offset
        self.state.update(y=y, u=u + change)
        return u + 2 * change, None, inner(change, offset)
