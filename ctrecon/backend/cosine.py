"""The cosine transform on a GPU, by `kernels/cosine_lines.cu`.

It takes one pass for each axis, in place. CuPy's own transform takes dozens, and eight spare images.
"""

from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.transforms import CosineTransform, fourier_size, fourier_tables

if TYPE_CHECKING:
    from ctrecon.backend.cuda import CudaBackend

_LEAST_SHARED = 48 << 10  # bytes of shared memory that every device gives a block
_STATIC_SHARED = 512  # of those, that the kernel takes for itself
_ITEMS = 2048  # complex numbers in a block, if its lines are short
_LEAST_PAIRS, _MOST_PAIRS = 4, 16  # eight floats side by side fill a sector of memory
_ITEMS_A_THREAD = 8  # one butterfly of the widest radix
_MOST_THREADS = 512


def defines(length: int, word: int = 4, shared: int = _LEAST_SHARED) -> dict[str, int]:
    """The kernel's constants. PAIRS is zero if lines of that length do not fit in `shared` bytes."""
    size = fourier_size(length)
    pitch = (size + size // 16 + size // 256) | 1
    pairs = _MOST_PAIRS
    while pairs > _LEAST_PAIRS and pairs * size > _ITEMS:
        pairs //= 2
    while 2 * word * pairs * pitch > shared - _STATIC_SHARED:
        pairs //= 2
    return {"LENGTH": length, "SIZE": size, "PITCH": pitch, "PAIRS": pairs}


@dataclass(frozen=True)
class _Axis:
    defines: dict[str, int]
    lines: int  # in one slice
    inner: int  # the step from one number of a line to the next
    roots: Array
    chirp: Array | None
    shifts: Array


class CosineFilter(CosineTransform):
    backend: "CudaBackend"

    def __init__(self, backend: "CudaBackend", shape: tuple[int, ...]) -> None:
        super().__init__(backend, shape)
        self.columns, self.rows = (self._axis(self.shape, axis) for axis in range(2))

    @staticmethod
    def fits(backend: "CudaBackend", shape: tuple[int, ...]) -> bool:
        return all(defines(length, backend.dtype.itemsize, backend.shared_memory)["PAIRS"] for length in shape[-2:])

    def filter(self, images: Array, before: Array, gains: Array, after: Array, out: Array) -> None:
        """In three launches rather than five, as their cost is what a single slice waits for."""
        modes = np.empty_like(images)
        self._pass(self.rows, images, modes, forward=True, matrix=before)
        self._pass(self.columns, modes, modes, forward=True, gains=gains, inverse=True)
        self._pass(self.rows, modes, out, inverse=True, matrix=after)

    def _transform(self, given: Array, out: Array, inverse: bool) -> None:
        self._pass(self.rows, given, out, forward=not inverse, inverse=inverse)
        self._pass(self.columns, out, out, forward=not inverse, inverse=inverse)

    def _pass(
        self,
        axis: _Axis,
        given: Array,
        out: Array,
        forward: bool = False,
        inverse: bool = False,
        matrix: Array | None = None,
        gains: Array | None = None,
    ) -> None:
        pairs, size, pitch = (axis.defines[name] for name in ("PAIRS", "SIZE", "PITCH"))
        self.backend.launch_blocks(
            "cosine_lines", (len(given), axis.lines), axis.defines,
            blocks=len(given) * -(-axis.lines // (2 * pairs)),
            threads=min(_MOST_THREADS, 32 * -(-pairs * size // (32 * _ITEMS_A_THREAD))),
            shared=2 * self.backend.dtype.itemsize * pairs * pitch,
            inner=axis.inner, forward=forward, inverse=inverse, roots=axis.roots, chirp=axis.chirp, shifts=axis.shifts,
            matrix=matrix, gains=gains, given=given, out=out,
        )  # fmt: skip

    def _axis(self, shape: tuple[int, ...], axis: int) -> _Axis:
        length = shape[axis]
        constants = defines(length, self.backend.dtype.itemsize, self.backend.shared_memory)
        roots, shifts, chirp = (
            self.backend.array(table.view(float)) if table.size else None for table in fourier_tables(length)
        )
        return _Axis(constants, prod(shape) // length, prod(shape[axis + 1 :]), roots, chirp, shifts)
