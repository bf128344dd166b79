"""Places to keep the arrays of a part of the views between turns, when memory cannot hold them all."""

import tempfile
from collections.abc import Callable, Iterator, MutableMapping
from typing import IO, Any

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.errors import RunError


class HostStore(MutableMapping[str, Array]):
    """Keeps arrays in host memory, and hands them out through `fetch`."""

    def __init__(self, fetch: Callable[[np.ndarray], Array] = np.asarray) -> None:
        self.fetch = fetch
        self.kept: dict[str, Any] = {}

    def __getitem__(self, key: str) -> Array:
        return self.fetch(self.kept[key])

    def __setitem__(self, key: str, array: Array) -> None:
        self.kept[key] = to_host(array)

    def __delitem__(self, key: str) -> None:
        del self.kept[key]

    def __contains__(self, key: object) -> bool:
        return key in self.kept

    def __iter__(self) -> Iterator[str]:
        return iter(self.kept)

    def __len__(self) -> int:
        return len(self.kept)


class Scratch:
    """One nameless temporary file, which even a kill leaves no trace of. Freed space is used again."""

    def __init__(self) -> None:
        self.file: IO[bytes] | None = None
        self.end = 0
        self.free: dict[int, list[int]] = {}

    def write(self, array: np.ndarray) -> int:
        if self.free.get(array.nbytes):
            offset = self.free[array.nbytes].pop()
        else:
            offset, self.end = self.end, self.end + array.nbytes
        try:
            self.file = self.file or tempfile.TemporaryFile(prefix="ctrecon-")  # noqa: SIM115
            self.file.seek(offset)
            self.file.write(np.ascontiguousarray(array).data)
        except OSError as error:
            raise RunError(f"cannot write scratch data in {tempfile.gettempdir()}; set TMPDIR ({error})") from None
        return offset

    def read(self, offset: int, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        assert self.file
        self.file.seek(offset)
        return np.fromfile(self.file, dtype, int(np.prod(shape))).reshape(shape)


class DiskStore(HostStore):
    def __init__(self, scratch: Scratch, fetch: Callable[[np.ndarray], Array] = np.asarray) -> None:
        super().__init__(fetch)
        self.scratch = scratch

    def __getitem__(self, key: str) -> Array:
        return self.fetch(self.scratch.read(*self.kept[key][1:]))

    def __setitem__(self, key: str, array: Array) -> None:
        if key in self.kept:
            del self[key]
        self.kept[key] = (array.nbytes, self.scratch.write(to_host(array)), array.shape, array.dtype)

    def __delitem__(self, key: str) -> None:
        size, offset, *_ = self.kept.pop(key)
        self.scratch.free.setdefault(size, []).append(offset)
