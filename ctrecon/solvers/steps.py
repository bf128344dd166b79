"""The step on x, which is the exchangeable matrix Q = H_f + AᵀΣA of ADMM, or T⁻¹ of a primal-dual method."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Protocol

from ctrecon.arrays import PLAIN, Algebra, Array, Scalar
from ctrecon.errors import InputError
from ctrecon.solvers.terms import Term


class Step(Protocol):
    def direction(self, x: Array, gradient: Array, f: Term) -> tuple[Array, Array]:
        """Where x should go, and the subgradient of f's prox part that the step relied on."""

    def length(self, direction: Array, gradient: Array, curvature: Callable[[], Scalar]) -> Scalar:
        """How far to go. `curvature` computes |A direction|²_Σ."""


class Preconditioner(ABC):
    """A function Q⁻¹ that can change the sign too, at no cost."""

    @abstractmethod
    def __call__(self, gradient: Array) -> Array: ...

    @abstractmethod
    def descent(self, gradient: Array, out: Array | None = None) -> Array:
        """−Q⁻¹ gradient, in `out` if that is given."""


class FixedStep:
    """x⁺ = prox(x − Q⁻¹ gradient). `size` is Q⁻¹: a number, a diagonal, or (if f has no prox) a function."""

    def __init__(self, size: Array | Callable[[Array], Array]) -> None:
        self.size = size

    def direction(self, x: Array, gradient: Array, f: Term) -> tuple[Array, Array]:
        if callable(self.size):
            if f.prox is not None:
                raise InputError("a prox on x needs a scalar or diagonal step; or make it a Split of the identity")
            if isinstance(self.size, Preconditioner):
                return self.size.descent(gradient), 0.0
            direction = self.size(gradient)
            direction *= -1
            return direction, 0.0
        free = x - self.size * gradient
        new = f.nearest(free, self.size)
        return new - x, (free - new) / self.size

    def length(self, direction: Array, gradient: Array, curvature: Callable[[], Scalar]) -> Scalar:
        return 1.0


class LineSearch(FixedStep):
    """The exact minimum of ADMM's quadratic in x along a preconditioned gradient. It needs no bound on A.

    Where Q is far too stiff for some modes, they draw the minimum out until the others swing from one iteration to the
    next. `longest` prevents that.
    """

    def __init__(
        self,
        preconditioner: Callable[[Array], Array] = lambda gradient: gradient.copy(),
        algebra: Algebra = PLAIN,
        longest: float = math.inf,
    ) -> None:
        super().__init__(preconditioner)
        self.algebra, self.longest = algebra, longest

    def length(self, direction: Array, gradient: Array, curvature: Callable[[], Scalar]) -> Scalar:
        return self.algebra.line_minimum(self.algebra.inner(direction, gradient), curvature(), self.longest)
