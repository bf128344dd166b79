"""Functions that a solver can minimise."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctrecon.arrays import Array
from ctrecon.penalties import Penalty


@dataclass(frozen=True)
class Term:
    """The sum of a part with a prox and a smooth part, either of which may be absent. Neither need be convex.

    `value(v)` is the whole sum, `prox(v, step)` minimises the first part plus |· − v|²/(2 step), and `gradient(v)`
    belongs to the second.
    """

    value: Callable[[Array], float] = lambda v: 0.0
    prox: Callable[[Array, Array], Array] | None = None
    gradient: Callable[[Array], Array] | None = None

    def slope(self, v: Array) -> Array:
        return 0.0 if self.gradient is None else self.gradient(v)

    def nearest(self, v: Array, step: Array) -> Array:
        return v if self.prox is None else self.prox(v, step)


ZERO = Term()


def least_squares(data: Array, weights: Array = 1.0) -> Term:
    """Σ weights (v − data)²/2, by its prox."""
    return Term(
        lambda v: float((weights * (v - data) ** 2).sum(dtype=float)) / 2,
        lambda v, step: (v + step * weights * data) / (1 + step * weights),
    )


def penalised(penalty: Penalty, weight: float = 1.0) -> Term:
    """weight Σ φ(|v|), by its prox."""
    return Term(lambda v: weight * penalty.value(v), lambda v, step: penalty.prox(v, weight * step))


def nonnegative() -> Term:
    """The constraint v ≥ 0. It adds nothing to the reported objective."""
    return Term(prox=lambda v, step: np.maximum(v, 0))
