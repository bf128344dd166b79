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
