"""Linear operators as the solvers see them."""

from typing import Any, Protocol

from ctrecon.arrays import Array


class Operator(Protocol):
    def forward(self, x: Array, out: Array | None = None) -> Array:
        """Ax, in an array that the caller may change. `out` is an earlier result, which may be reused."""

    def adjoint(self, y: Array, add_to: Array | None = None) -> Array:
        """Aᵀy, added in place to `add_to` if that is given."""


class _Matrix:
    def __init__(self, matrix: Any) -> None:
        self.matrix = matrix

    def forward(self, x: Array, out: Array | None = None) -> Array:
        return self.matrix * x if isinstance(self.matrix, int | float) else self.matrix @ x

    def adjoint(self, y: Array, add_to: Array | None = None) -> Array:
        # Conjugating the vectors gives a complex matrix's adjoint without a copy of it, and leaves real ones alone.
        back = self.matrix * y if isinstance(self.matrix, int | float) else (self.matrix.T @ y.conj()).conj()
        if add_to is None:
            return back
        add_to += back
        return add_to


def as_operator(given: Any) -> Operator:
    """An operator as it is, anything with `@` and `.T`, or a number as that multiple of the identity."""
    return given if hasattr(given, "forward") else _Matrix(given)
