"""A temporary file for the arrays that memory cannot hold."""

import tempfile
import threading
import weakref
from typing import IO

import numpy as np

from ctrecon.errors import RunError


class Scratch:
    """It has no name, so even a kill leaves no trace of it. Freed space is used again."""

    def __init__(self) -> None:
        self.end = 0
        self.freed: dict[int, list[int]] = {}  # offsets, by their size
        self._file: IO[bytes] | None = None
        self._lock = threading.Lock()

    def reserve(self, size: int) -> int:
        """The offset of that many bytes."""
        if self.freed.get(size):
            return self.freed[size].pop()
        self.end += size
        return self.end - size

    def release(self, offset: int, size: int) -> None:
        self.freed.setdefault(size, []).append(offset)

    def write(self, offset: int, array: np.ndarray) -> None:
        rest = np.ascontiguousarray(array).reshape(-1).view(np.uint8).data
        try:
            with self._lock:
                file = self._at(offset)
                while rest:
                    rest = rest[file.write(rest) :]
        except OSError as error:
            raise RunError(f"cannot write scratch data in {tempfile.gettempdir()}; set TMPDIR ({error})") from None

    def read(self, offset: int, out: np.ndarray) -> np.ndarray:
        """Fill the contiguous array `out`. What was never written is left as it is."""
        rest = out.reshape(-1).view(np.uint8).data
        try:
            with self._lock:
                file = self._at(offset)
                while rest and (count := file.readinto(rest)):  # type: ignore[attr-defined]
                    rest = rest[count:]
        except OSError as error:
            raise RunError(f"cannot read scratch data in {tempfile.gettempdir()}; set TMPDIR ({error})") from None
        return out

    def mapped(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """The file from its start, as an array that outlives this object."""
        return np.memmap(self._at(0), dtype, "r+", shape=shape)

    def _at(self, offset: int) -> IO[bytes]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="ctrecon-", buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._file.seek(offset)
        return self._file
