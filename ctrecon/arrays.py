"""Small helpers that work alike on NumPy and CuPy arrays."""

from collections.abc import Callable, Sequence
from typing import Any, SupportsFloat, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy or CuPy array. NumPy's functions hand CuPy arrays on to CuPy, so most code needs no more."""

Scalar: TypeAlias = SupportsFloat
"""A number that may still be on a GPU. `float` waits for it, and an `Algebra` can use it where it is."""


def inner(a: Array, b: Array) -> float:
    return float(np.vdot(a, b).real)


def mix(matrix: Array, fields: Array) -> Array:
    """The matrix applied along the first axis."""
    return (matrix @ fields.reshape(len(fields), -1)).reshape(len(matrix), *fields.shape[1:])


def to_host(array: Array) -> np.ndarray:
    return array.get() if hasattr(array, "__cuda_array_interface__") else np.asarray(array)


def distance(a: Array, b: Array) -> float:
    """The square of |a − b|."""
    difference = a - b
    return inner(difference, difference)


class Algebra:
    """The vector work of a solver's loop. A GPU has its own, which fuses it and keeps the scalars on the device."""

    def inner(self, a: Array, b: Array) -> Scalar:
        return inner(a, b)

    def total(self, shares: Sequence[Scalar], others: Sequence[Scalar], add_up: Callable[[Array], Array]) -> Scalar:
        """The sum of `others`, and of every process's `shares`. `add_up` sums an array in place over the processes."""
        return float(add_up(np.array([sum(map(float, shares))], float))[0]) + sum(map(float, others))

    def line_minimum(self, slope: Scalar, bend: Scalar) -> Scalar:
        """The t that minimises slope t + bend t²/2, or zero if none does."""
        return -float(slope) / float(bend) if float(bend) > 0 else 0.0

    def advance(self, x: Array, length: Scalar, direction: Array) -> None:
        x += float(length) * direction

    def scale_and_advance(self, x: Array, length: Scalar, change: Array) -> None:
        change *= float(length)
        x += change

    def movement(self, x: Array, anchor: Array, where: Array | None) -> tuple[np.ndarray, np.ndarray]:
        """The rms of each x[m] − anchor[m], and of each x[m], over the mask `where`."""

        def rms(values: Array) -> float:
            chosen = values if where is None else values[where]
            return (inner(chosen, chosen) / chosen.size) ** 0.5

        moved = [rms(now - before) for now, before in zip(x, anchor, strict=True)]
        return np.array(moved), np.array([rms(now) for now in x])


PLAIN = Algebra()


class Stored:
    """An array attribute that lives in its owner's `store`, and is None until it is set.

    The store may be host memory beside a GPU, or a file. So an array that was changed in place must be assigned again.
    """

    def __init__(self, key: str = "") -> None:
        self.key = key

    def __set_name__(self, kind: type, name: str) -> None:
        self.key = self.key or name

    def __get__(self, owner: Any, kind: type | None = None) -> Array:
        return self if owner is None else owner.store.get(self.key)

    def __set__(self, owner: Any, array: Array | None) -> None:
        if array is not None:
            owner.store[self.key] = array
        elif self.key in owner.store:
            del owner.store[self.key]
