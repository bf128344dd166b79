"""The cosine transform within each slice of a stack, by the fastest means that a back end has."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ctrecon.arrays import Array

if TYPE_CHECKING:
    from ctrecon.backend.base import Backend

_LIBRARY_BLOCKS, _LEAST_BLOCK = 128, 1 << 14  # a stack goes in so many blocks, of at least so many numbers
_LONGEST = 4096  # pixels in a line of `cosine_planes.cpp`, which keeps its lines on a thread's stack
_ENOUGH_TASKS = 32  # for the threads to share evenly
_PIXELS_A_PART = 1 << 13  # of a slice that is shared out


class CosineTransform:
    """By the back end's library. Arrays are contiguous, and end in `shape`. Only the round trip's scale is fixed."""

    def __init__(self, backend: "Backend", shape: tuple[int, ...]) -> None:
        self.backend, self.shape = backend, shape[-2:]

    def forward(self, images: Array, out: Array) -> None:
        self._transform(self._stack(images), self._stack(out), inverse=False)

    def inverse(self, modes: Array) -> None:
        """In place."""
        self._transform(self._stack(modes), self._stack(modes), inverse=True)

    def filter(self, images: Array, before: Array, gains: Array, after: Array, out: Array) -> None:
        """`after` × inverse(`gains` × forward(`before` × `images`)) of one slice. The matrices mix the materials."""
        self.forward(images, out)
        self.backend.enqueue(
            "mode_gains", (1, out[0].size), {"MATERIALS": len(out)}, before=before, gains=gains, after=after, modes=out
        )
        self.inverse(out)

    def _stack(self, images: Array) -> Array:
        assert images.flags.c_contiguous
        return images.reshape(-1, *self.shape)

    def _transform(self, given: Array, out: Array, inverse: bool) -> None:
        """A library makes up to eight copies of what it is given, so it is given little at a time."""
        transform = self.backend.fft.idctn if inverse else self.backend.fft.dctn
        block = max(len(given) // _LIBRARY_BLOCKS, _LEAST_BLOCK // given[0].size, 1)
        for first in range(0, len(given), block):
            out[first : first + block] = transform(given[first : first + block], axes=(1, 2))


class LaneTransform(CosineTransform):
    """By `kernels/cosine_planes.cpp`."""

    backend: Any

    def __init__(self, backend: "Backend", shape: tuple[int, ...]) -> None:
        super().__init__(backend, shape)
        self.tables = self._tables("row", shape[-1]) | self._tables("column", shape[-2])

    def _transform(self, given: Array, out: Array, inverse: bool) -> None:
        """A task does both axes while its slice is in the cache, unless the slices are too few to share out."""
        planes, height, width = given.shape
        few = planes < _ENOUGH_TASKS and self.backend.threads > 1
        parts = max(height * width // _PIXELS_A_PART, 1) if few else 1
        for rows, columns in [(True, True)] if parts == 1 else [(True, False), (False, True)]:
            arguments = {"height": height, "width": width, "parts": parts, "along_rows": rows, "along_columns": columns}
            arguments |= self.tables | {"inverse": inverse, "given": given if rows else out, "out": out}
            self.backend.launch_tasks("cosine_planes", (planes * parts, 1), planes * parts, {}, arguments)

    def _tables(self, name: str, length: int) -> dict[str, Any]:
        roots, shifts, chirp = fourier_tables(length)
        size = len(roots)
        order = _scrambled(size)
        if chirp.size:
            chirp[length + order] = chirp[length:].copy()
        return {
            f"{name}_size": size,
            f"{name}_order": np.arange(length, dtype=np.int64) if chirp.size else order,
            f"{name}_tables": self.backend.array(np.concatenate([roots, shifts, chirp]).view(float)),
        }


def cosine_transform(backend: "Backend", shape: tuple[int, ...]) -> CosineTransform:
    """For the slices of images of that shape."""
    if backend.name == "cpu" and max(shape[-2:]) <= _LONGEST:
        return LaneTransform(backend, shape)
    return backend.cosine_filter(shape) or CosineTransform(backend, shape)


def fourier_size(length: int) -> int:
    """Of the Fourier transform that the kernels make of a line: its own length, or room for Bluestein's convolution."""
    size = length if _is_smooth(length) else 2 * length - 1
    while not _is_smooth(size):
        size += 1
    return size


def fourier_tables(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The kernels' complex `roots`, `shifts` and `chirp`. The last is empty if it is not needed."""
    size, places, chirps = fourier_size(length), np.arange(length), np.zeros(0, complex)
    if size > length:
        chirp, wrapped = np.exp(-1j * np.pi * (places**2 % (2 * length)) / length), np.zeros(size, complex)
        wrapped[places] = wrapped[-places] = chirp.conj()
        chirps = np.concatenate([chirp, np.fft.fft(wrapped) / size])
    return np.exp(-2j * np.pi * np.arange(size) / size), np.exp(-0.5j * np.pi * places / length), chirps


def _is_smooth(number: int) -> bool:
    for prime in (2, 3, 5, 7):
        while number % prime == 0:
            number //= prime
    return number == 1


def _scrambled(size: int) -> np.ndarray:
    """Where `stages` in `cosine_planes.cpp` leaves each frequency: its digits are reversed."""
    digits, places = np.arange(size, dtype=np.int64), np.zeros(size, np.int64)
    while size > 1:
        radix = next(radix for radix in (4, 2, 3, 5, 7) if size % radix == 0)
        size //= radix
        places += digits % radix * size
        digits //= radix
    return places
