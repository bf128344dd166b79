"""A split volume that NumPy's arithmetic takes for an array, so that a solver need not know of slabs."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import reduce
from math import prod
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from ctrecon.slabs.layout import Slabs
from ctrecon.slabs.places import InMemory, to_host
from ctrecon.slabs.walk import Split, each_slab

if TYPE_CHECKING:
    from ctrecon.arrays import Array

_REDUCTIONS: dict[str, Any] = {
    "sum": np.add,
    "max": np.maximum,
    "min": np.minimum,
    "any": np.logical_or,
    "all": np.logical_and,
}


class SlabArray(Split, NDArrayOperatorsMixin):
    """It has the whole volume's shape. A reduction along z takes in every rank, so all of them must make it."""

    __array_priority__ = 1000  # above CuPy's

    @classmethod
    def empty(cls, slabs: Slabs, leading: tuple[int, ...], dtype: Any) -> Self:
        return cls(slabs, slabs.place_for(leading, np.dtype(dtype)), np.dtype(dtype))

    @classmethod
    def zeros(cls, slabs: Slabs, leading: tuple[int, ...], dtype: Any) -> Self:
        array = cls.empty(slabs, leading, dtype)
        array.fill(0)
        return array

    @classmethod
    def of(cls, slabs: Slabs, whole: "Array") -> Self:
        """This rank's share of a plain array."""
        array = cls.empty(slabs, whole.shape[:-3], whole.dtype)
        array.write(slabs.owned.start, whole[..., slabs.owned.start : slabs.owned.stop, :, :])
        return array

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return prod(self.shape)

    @property
    def owned_bytes(self) -> int:
        return self.size // self.slabs.shape[0] * len(self.slabs.owned) * self.dtype.itemsize

    def __repr__(self) -> str:
        return f"<SlabArray {self.shape} of {self.dtype}>"

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator["SlabArray"]:
        return (self[n] for n in range(len(self)))

    def __bool__(self) -> bool:
        raise TypeError("the truth of a volume is ambiguous: use any or all")

    def __array__(self, *arguments: Any, **keywords: Any) -> np.ndarray:
        raise TypeError("a split volume is not at hand whole: use each_slab or collect")

    def __getitem__(self, key: Any) -> "SlabArray":
        """A view, along the leading axes."""
        key = () if key is ... else key if isinstance(key, tuple) else (key,)
        plain = all(entry is None or isinstance(entry, int | np.integer | slice) for entry in key)
        if not plain or sum(entry is not None for entry in key) > self.ndim - 3:
            raise TypeError("a split volume can be indexed only along its leading axes")
        return SlabArray(self.slabs, self.place.view(key), self.dtype)

    def __setitem__(self, key: Any, values: Any) -> None:
        slabwise(_same, values, out=self[key])

    def fill(self, value: float) -> None:
        self[...] = value

    def copy(self) -> "SlabArray":
        return self.astype(self.dtype)

    def astype(self, dtype: Any) -> "SlabArray":
        return slabwise(_same, self, out=self.empty(self.slabs, self.place.leading, dtype))

    def clip(self, *bounds: Any, **named: Any) -> "SlabArray":
        return slabwise(lambda block: block.clip(*bounds, **named), self)

    def sum(self, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> "Array":
        return self._reduce("sum", axis, keepdims, dtype=dtype)

    def mean(self, axis: Any = None, dtype: Any = None, keepdims: bool = False) -> "Array":
        return self.sum(axis, dtype, keepdims) / prod(self.shape[n] for n in self._axes(axis))

    def max(self, axis: Any = None, keepdims: bool = False) -> "Array":
        return self._reduce("max", axis, keepdims)

    def min(self, axis: Any = None, keepdims: bool = False) -> "Array":
        return self._reduce("min", axis, keepdims)

    def any(self, axis: Any = None, keepdims: bool = False) -> "Array":
        return self._reduce("any", axis, keepdims)

    def all(self, axis: Any = None, keepdims: bool = False) -> "Array":
        return self._reduce("all", axis, keepdims)

    def _axes(self, axis: Any) -> tuple[int, ...]:
        return tuple(range(self.ndim)) if axis is None else tuple(int(n) % self.ndim for n in np.atleast_1d(axis))

    def _reduce(self, name: str, axis: Any, keepdims: bool, **options: Any) -> "Array":
        """Along leading axes alone it stays split. Otherwise it is plain, and the same on every rank."""
        axes, z = self._axes(axis), self.ndim - 3

        def reduced(block: "Array", keepdims: bool = keepdims) -> "Array":
            return getattr(block, name)(axis=axes, keepdims=keepdims, **options)

        def joined(pieces: Any) -> np.ndarray:
            return reduce(_REDUCTIONS[name], pieces) if z in axes else np.concatenate(list(pieces), z)

        if all(axis < z for axis in axes):
            return slabwise(reduced, self)
        mine = joined(to_host(reduced(slab.arrays[0], True)) for slab in each_slab([self]))
        whole = joined(self.slabs.gather(mine))
        whole = whole if keepdims else whole.squeeze(axes)
        return self.slabs.xp.asarray(whole) if whole.ndim else whole[()]

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, out: Any = None, **options: Any) -> Any:
        if method != "__call__" or ufunc.nout != 1 or ufunc.signature:
            return NotImplemented
        if out is None:
            return slabwise(lambda *blocks: ufunc(*blocks, **options), *inputs)
        for *blocks, target in _blocks(inputs, out[0]):
            ufunc(*blocks, out=target, **options)
        return out[0]

    def __array_function__(self, function: Any, types: Any, arguments: Any, keywords: Any) -> Any:
        return _FUNCTIONS[function](*arguments, **keywords) if function in _FUNCTIONS else NotImplemented


def slabwise(function: Callable[..., "Array"], *operands: Any, out: "Array | None" = None) -> "Array":
    """A function that treats each slice alone, of operands that may be split. So is its result, if any of them is."""
    split = next((operand for operand in (*operands, out) if isinstance(operand, SlabArray)), None)
    if out is not None:
        for *blocks, target in _blocks(operands, out):
            target[...] = function(*blocks)
        return out
    if split is None:
        return function(*operands)
    arrays = [operand if isinstance(operand, SlabArray) else None for operand in operands]
    for slab in each_slab(arrays, thickness=split.slabs.thickness):
        block = function(*_beside(operands, slab.arrays, slab.slices, split))
        out = SlabArray.empty(split.slabs, block.shape[:-3], block.dtype) if out is None else out
        out.write(slab.slices.start, block)
    return out


def zeros_like(image: "Array", *leading: int, dims: int = 3) -> "Array":
    """Zeros [*leading, ...] on the grid of `image`, which has `dims` axes, and held as it is."""
    if isinstance(image, SlabArray):
        return SlabArray.zeros(image.slabs, leading, image.dtype)
    return np.zeros_like(image, shape=(*leading, *image.shape[-dims:]))


def busy_like(image: "Array") -> "Array":
    """Room for an image that is used far more often than the others. If only a few can stay in memory, such do."""
    if not isinstance(image, SlabArray):
        return np.empty_like(image)
    return SlabArray(image.slabs, image.slabs.place_for(image.place.leading, image.dtype, busy=True), image.dtype)


@contextmanager
def lodged(array: "Array") -> Iterator[None]:
    """Bring it from disk for a while in which no rays are projected, if it fits in the room that they leave.

    Views of it that were made before must not be used meanwhile, nor those made meanwhile after.
    """
    waits = isinstance(array, SlabArray) and array.resident is None
    if not waits or array.owned_bytes > array.slabs.lodging:
        yield
        return
    array.slabs.free_workspace()
    home, array.place = array.place, InMemory(array.read(array.slabs.owned))
    try:
        yield
        home.write(0, array.resident)
    finally:
        array.place = home


def _blocks(operands: tuple[Any, ...], out: "Array") -> Iterator[list[Any]]:
    """The operands and then `out`, slab by slab; or all this rank's slices at once, if that takes no copy."""
    split = [operand if isinstance(operand, SlabArray) else None for operand in operands]
    if not isinstance(out, SlabArray):
        if any(array is not None for array in split):
            raise TypeError("a split volume cannot be written into a plain array")
        yield [*operands, out]
    elif all(array is None or array.resident is not None for array in (*split, out)):
        yield [*_beside(operands, [a if a is None else a.resident for a in split], out.slabs.owned, out), out.resident]
    else:
        for slab in each_slab(split, write=[out]):
            yield [*_beside(operands, slab.arrays, slab.slices, out), slab.arrays[-1]]


def _beside(operands: tuple[Any, ...], blocks: list[Any], slices: range, like: SlabArray) -> list[Any]:
    """The blocks of split operands, and what of the others lies beside them."""

    def part(operand: Any) -> Any:
        along_z = getattr(operand, "ndim", 0) >= 3 and operand.shape[-3] == like.shape[-3]
        return operand[..., slices.start : slices.stop, :, :] if along_z else operand

    return [part(operand) if block is None else block for operand, block in zip(operands, blocks, strict=False)]


def _same(block: "Array") -> "Array":
    return block


def _empty_like(array: SlabArray, dtype: Any = None) -> SlabArray:
    return SlabArray.empty(array.slabs, array.place.leading, dtype or array.dtype)


def _full_like(array: SlabArray, value: float, dtype: Any = None) -> SlabArray:
    return slabwise(_same, value, out=_empty_like(array, dtype))


def _vdot(a: SlabArray, b: SlabArray) -> np.float64:
    mine = sum(float(np.vdot(*slab.arrays)) for slab in each_slab([a, b], lean=True))
    return np.float64(sum((a if isinstance(a, SlabArray) else b).slabs.gather(mine)))


_FUNCTIONS: dict[Any, Callable[..., Any]] = {
    np.empty_like: _empty_like,
    np.zeros_like: lambda array, dtype=None: _full_like(array, 0, dtype),
    np.ones_like: lambda array, dtype=None: _full_like(array, 1, dtype),
    np.copyto: lambda target, source: target.__setitem__(..., source),
    np.where: lambda *operands: slabwise(np.where, *operands),
    np.stack: lambda arrays: slabwise(lambda *blocks: np.stack(blocks), *arrays),
    np.clip: SlabArray.clip,
    np.vdot: _vdot,
    np.shape: lambda array: array.shape,
    np.ndim: lambda array: array.ndim,
    **{getattr(np, name): getattr(SlabArray, name) for name in _REDUCTIONS},
}
