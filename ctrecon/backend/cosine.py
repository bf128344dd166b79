"""A filter in the cosine transform on a GPU, by `kernels/cosine_lines.cu`.

It takes three passes over a slice and five over a volume, and one spare image. CuPy's own transform takes dozens, and
eight spare images.
"""

from dataclasses import dataclass
from math import prod
from typing import TYPE_CHECKING

import numpy as np

from ctrecon.arrays import Array

if TYPE_CHECKING:
    from ctrecon.backend.cuda import CudaBackend

_LEAST_SHARED = 48 << 10  # bytes of shared memory that every device gives a block
_STATIC_SHARED = 512  # of those, that the kernel takes for itself
_ITEMS = 2048  # complex numbers in a block, if its lines are short
_LEAST_PAIRS, _MOST_PAIRS = 4, 16  # eight floats side by side fill a sector of memory
_ITEMS_A_THREAD = 8  # one butterfly of the widest radix
_MOST_THREADS = 512


def _is_smooth(number: int) -> bool:
    for prime in (2, 3, 5, 7):
        while number % prime == 0:
            number //= prime
    return number == 1


def defines(length: int, word: int = 4, shared: int = _LEAST_SHARED) -> dict[str, int]:
    """The kernel's constants. PAIRS is zero if lines of that length do not fit in `shared` bytes."""
    size = length if _is_smooth(length) else 2 * length - 1
    while not _is_smooth(size):
        size += 1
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
    lines: int  # in one material
    inner: int  # the step from one number of a line to the next
    roots: Array
    chirp: Array | None
    shifts: Array


class CosineFilter:
    def __init__(self, backend: "CudaBackend", shape: tuple[int, ...]) -> None:
        self.backend = backend
        self.axes = [self._axis(shape, axis) for axis in range(len(shape))]

    @staticmethod
    def fits(backend: "CudaBackend", shape: tuple[int, ...]) -> bool:
        return all(defines(length, backend.dtype.itemsize, backend.shared_memory)["PAIRS"] for length in shape)

    def __call__(self, images: Array, before: Array, gains: Array, after: Array) -> Array:
        """`after` × inverse transform(`gains` × transform(`before` × `images`)). The matrices mix the materials."""
        outermost, *middle, innermost = self.axes
        images = self.backend.xp.ascontiguousarray(images)
        modes, out = np.empty_like(images), np.empty_like(images)
        self._pass(innermost, images, modes, forward=True, matrix=before)
        for axis in middle:
            self._pass(axis, modes, modes, forward=True)
        self._pass(outermost, modes, modes, forward=True, gains=gains, inverse=True)
        for axis in middle:
            self._pass(axis, modes, modes, inverse=True)
        self._pass(innermost, modes, out, inverse=True, matrix=after)
        return out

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
        def table(values: np.ndarray) -> Array:
            return self.backend.array(values.view(float))

        length, chirps = shape[axis], None
        constants = defines(length, self.backend.dtype.itemsize, self.backend.shared_memory)
        size, places = constants["SIZE"], np.arange(length)
        if size > length:
            chirp, wrapped = np.exp(-1j * np.pi * (places**2 % (2 * length)) / length), np.zeros(size, complex)
            wrapped[places] = wrapped[-places] = chirp.conj()
            chirps = table(np.concatenate([chirp, np.fft.fft(wrapped) / size]))
        roots, shifts = np.exp(-2j * np.pi * np.arange(size) / size), np.exp(-0.5j * np.pi * places / length)
        return _Axis(constants, prod(shape) // length, prod(shape[axis + 1 :]), table(roots), chirps, table(shifts))
