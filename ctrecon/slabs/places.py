"""Where one rank keeps its slices of an array [..., slice, row, column]. They are counted from its own first."""

import weakref
from dataclasses import dataclass, replace
from math import prod
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from ctrecon.slabs.scratch import Scratch

if TYPE_CHECKING:
    from ctrecon.arrays import Array


def to_host(array: "Array") -> np.ndarray:
    return array.get() if hasattr(array, "__cuda_array_interface__") else np.asarray(array)


def assign(target: "Array", source: "Array") -> None:
    """Either may be on a GPU."""
    if isinstance(target, np.ndarray):
        target[...] = to_host(source)
    elif isinstance(source, np.ndarray):
        for index in np.ndindex(target.shape[:-3]):
            target[index].set(np.ascontiguousarray(source[index]))
    else:
        target[...] = source


class Lease:
    """Calls `end` once neither an array nor any view of it is left."""

    def __init__(self, end: Any, *arguments: Any) -> None:
        weakref.finalize(self, end, *arguments)


@dataclass(frozen=True)
class InMemory:
    """Of the device or of the host."""

    array: "Array"
    lease: Lease | None = None

    @property
    def leading(self) -> tuple[int, ...]:
        return self.array.shape[:-3]

    def view(self, key: tuple[Any, ...]) -> Self:
        return replace(self, array=self.array[key])

    def read(self, first: int, out: "Array") -> None:
        assign(out, self.array[..., first : first + out.shape[-3], :, :])

    def write(self, first: int, block: "Array") -> None:
        assign(self.array[..., first : first + block.shape[-3], :, :], block)


@dataclass(frozen=True)
class OnDisk:
    scratch: Scratch
    offsets: np.ndarray  # of each volume, along the leading axes
    slice_bytes: int
    lease: Lease

    @classmethod
    def reserve(cls, scratch: Scratch, shape: tuple[int, ...], dtype: np.dtype) -> Self:
        leading, slice_bytes = shape[:-3], prod(shape[-2:]) * dtype.itemsize
        size = prod(shape) * dtype.itemsize
        start = scratch.reserve(size)
        offsets = start + shape[-3] * slice_bytes * np.arange(prod(leading), dtype=np.int64)
        return cls(scratch, offsets.reshape(leading), slice_bytes, Lease(scratch.release, start, size))

    @property
    def leading(self) -> tuple[int, ...]:
        return self.offsets.shape

    def view(self, key: tuple[Any, ...]) -> Self:
        return replace(self, offsets=np.asarray(self.offsets[key]))

    def read(self, first: int, out: "Array") -> None:
        volumes = np.ndenumerate(self.offsets + first * self.slice_bytes)
        if isinstance(out, np.ndarray):
            self.scratch.read_each([(int(offset), out[index]) for index, offset in volumes])
            return
        for index, offset in volumes:
            out[index].set(self.scratch.read(int(offset), np.empty(out.shape[-3:], out.dtype)))

    def write(self, first: int, block: "Array") -> None:
        volumes = np.ndenumerate(self.offsets + first * self.slice_bytes)
        self.scratch.write_each([(int(offset), to_host(block[index])) for index, offset in volumes])


Place = InMemory | OnDisk
