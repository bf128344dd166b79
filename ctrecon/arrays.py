"""Small helpers that work alike on NumPy and CuPy arrays."""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, SupportsFloat, TypeAlias

import numpy as np

from ctrecon.slabs import SlabArray, each_slab, slabwise, total_over
from ctrecon.slabs.places import to_host as to_host

Array: TypeAlias = Any
"""A NumPy or CuPy array, or a `SlabArray`. NumPy's functions hand the last two on, so most code needs no more."""

Scalar: TypeAlias = SupportsFloat
"""A number that may still be on a GPU. `float` waits for it, and an `Algebra` can use it where it is."""

_CACHED = 1 << 15  # numbers that are worked on at a time, so that a temporary stays in the processor's cache


def inner(a: Array, b: Array) -> float:
    return float(np.vdot(a, b).real)


def mix(matrix: Array, fields: Array) -> Array:
    """The matrix applied along the first axis."""
    if isinstance(fields, SlabArray):
        return slabwise(lambda block: mix(matrix, block), fields)
    return (matrix @ fields.reshape(len(fields), -1)).reshape(len(matrix), *fields.shape[1:])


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

    def line_minimum(self, slope: Scalar, bend: Scalar, longest: float = np.inf) -> Scalar:
        """The t up to `longest` that minimises slope t + bend t²/2, or zero if that has no minimum."""
        return min(-float(slope) / float(bend), longest) if float(bend) > 0 else 0.0

    def advance(self, x: Array, length: Scalar, direction: Array) -> None:
        for slab in each_slab([direction], [x]):
            for step, target in _stretches(*slab.arrays):
                target += float(length) * step

    def scale_and_advance(self, x: Array, length: Scalar, change: Array) -> None:
        change *= float(length)
        x += change

    def movement(self, x: Array, anchor: Array, where: Array | None) -> tuple[np.ndarray, np.ndarray]:
        """The rms of each x[m] − anchor[m], and of each x[m], over the mask `where`."""
        shares = [_squares(*slab.arrays) for slab in each_slab([x, anchor, where])]
        *squares, count = (float(total_over(x, list(column))) for column in zip(*shares, strict=True))
        rms = np.sqrt(np.array(squares) / count)
        return rms[: len(x)], rms[len(x) :]


def _stretches(*arrays: Array) -> Iterator[Sequence[Array]]:
    """Arrays of one shape on the host, in short views. Any others come whole."""
    if not all(isinstance(a, np.ndarray) and a.flags.c_contiguous and a.shape == arrays[0].shape for a in arrays):
        yield arrays
        return
    flat = [array.reshape(-1) for array in arrays]
    for first in range(0, arrays[0].size, _CACHED):
        yield [array[first : first + _CACHED] for array in flat]


def _squares(x: Array, anchor: Array, where: Array | None) -> list[float]:
    """Over the mask: |x[m] − anchor[m]|² for each m, |x[m]|² for each, and the number of entries."""
    sums = np.zeros((2, len(x)))
    for m in range(len(x)):
        for now, before, *mask in _stretches(x[m], anchor[m], *([] if where is None else [where])):
            change, now = ((now - before) * mask[0], now * mask[0]) if mask else (now - before, now)
            sums[:, m] += inner(change, change), inner(now, now)
    return [*sums.ravel().tolist(), float(x[0].size if where is None else np.count_nonzero(where))]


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
