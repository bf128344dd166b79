"""Numbers that stay on a GPU until the host asks for one, and the vector work that takes and gives them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrecon.arrays import Algebra, Array, Scalar
from ctrecon.slabs import each_slab, total_over

if TYPE_CHECKING:
    from ctrecon.backend.cuda import CudaBackend

_PAGE = 512  # numbers


class _Page:
    """Room for many scalars, which come to the host together. It takes no more once it has been read."""

    def __init__(self, xp: Any) -> None:
        self.on_device, self.used = xp.empty(_PAGE, "float64"), 0
        self.on_host: np.ndarray | None = None


@dataclass(frozen=True)
class DeviceScalar:
    page: _Page
    index: int

    @property
    def array(self) -> Array:
        """Its one entry on the device."""
        return self.page.on_device[self.index : self.index + 1]

    def __float__(self) -> float:
        if self.page.on_host is None:
            self.page.on_host = self.page.on_device[: self.page.used].get()
        return float(self.page.on_host[self.index])


class DeviceAlgebra(Algebra):
    """Nothing here waits for the device, except `movement` and the sums over a split volume."""

    def __init__(self, backend: "CudaBackend") -> None:
        self.backend, self.page = backend, _Page(backend.xp)
        kernel = backend.xp.ElementwiseKernel
        self._line_minimum = kernel(
            "float64 slope, float64 bend, float64 longest",
            "float64 length",
            "length = bend > 0 ? (-slope / bend > longest ? longest : -slope / bend) : 0",
            "line_minimum",
        )
        self._advance = kernel("float64 length, T direction", "T x", "x += (T)length * direction", "advance")
        self._scale_and_advance = kernel(
            "float64 length", "T change, T x", "change *= (T)length; x += change", "scale_and_advance"
        )

    def new_scalars(self, count: int) -> list[DeviceScalar]:
        """Side by side. Whatever writes them must be launched before any scalar is read."""
        if self.page.on_host is not None or self.page.used + count > _PAGE:
            self.page = _Page(self.backend.xp)
        self.page.used += count
        return [DeviceScalar(self.page, index) for index in range(self.page.used - count, self.page.used)]

    def inner(self, a: Array, b: Array) -> Scalar:
        return total_over(a, [self._inner(*slab.arrays) for slab in each_slab([a, b])])

    def _inner(self, a: Array, b: Array) -> Scalar:
        a, b = (self.backend.xp.ascontiguousarray(array, self.backend.dtype) for array in (a, b))
        defines = {"MATERIALS": 1, "METRIC": False}
        return self.backend.enqueue("inner_product", (1, a.size), defines, matrix=None, a=a, b=b)[0]

    def total(self, shares: Sequence[Scalar], others: Sequence[Scalar], add_up: Callable[[Array], Array]) -> Scalar:
        xp = self.backend.xp
        mine = reduce(xp.add, [xp.asarray(_operand(share)).reshape(1) for share in shares or [0.0]])
        (total,) = self.new_scalars(1)
        xp.add(add_up(mine), reduce(xp.add, map(_operand, others or [0.0])), out=total.array)
        return total

    def line_minimum(self, slope: Scalar, bend: Scalar, longest: float = np.inf) -> Scalar:
        (length,) = self.new_scalars(1)
        self._line_minimum(_operand(slope), _operand(bend), longest, length.array)
        return length

    def advance(self, x: Array, length: Scalar, direction: Array) -> None:
        for slab in each_slab([direction], [x]):
            self._advance(_operand(length), *slab.arrays)

    def scale_and_advance(self, x: Array, length: Scalar, change: Array) -> None:
        for slab in each_slab(change=[change, x]):
            self._scale_and_advance(_operand(length), *slab.arrays)

    def movement(self, x: Array, anchor: Array, where: Array | None) -> tuple[np.ndarray, np.ndarray]:
        shares = [self._squares(*slab.arrays) for slab in each_slab([x, anchor, where])]
        *squares, pixels = (float(total_over(x, each)) for each in zip(*shares, strict=True))
        rms = np.sqrt(np.array(squares) / pixels)
        return rms[: len(x)], rms[len(x) :]

    def _squares(self, x: Array, anchor: Array, where: Array | None) -> Sequence[Scalar]:
        mask = np.ones_like(x[0]) if where is None else where.astype(x.dtype)
        defines = {"MATERIALS": len(x), "SUMS": 2 * len(x) + 1}
        return self.backend.enqueue("movement", (1, mask.size), defines, mask=mask, x=x, anchor=anchor)


def _operand(scalar: Scalar) -> Array:
    return scalar.array if isinstance(scalar, DeviceScalar) else float(scalar)
