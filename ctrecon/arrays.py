"""Small helpers that work alike on NumPy and CuPy arrays."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
"""A NumPy or CuPy array. NumPy's functions hand CuPy arrays on to CuPy, so most code needs no more."""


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
