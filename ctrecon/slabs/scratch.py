"""A temporary file for the arrays that memory cannot hold."""

import os
import tempfile
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache
from typing import IO

import numpy as np

from ctrecon.errors import RunError

_SHARED_READS = hasattr(os, "preadv")  # without it, threads would move each other's place in the file
_MOST_THREADS = 8
_LEAST_SHARE = 1 << 19  # bytes that are worth waking a thread for


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a fork inherits the pool but not its threads."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, thread_name_prefix="ctrecon-scratch")


class Scratch:
    """It has no name, so even a kill leaves no trace of it. Freed space is used again."""

    def __init__(self, threads: int = 1) -> None:
        self.threads = min(threads, _MOST_THREADS) if _SHARED_READS else 1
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
        self.read_each([(offset, out)])
        return out

    def read_each(self, wanted: list[tuple[int, np.ndarray]]) -> None:
        """As `read`. The system mostly has the file in its cache, so this is a copy, which the threads share."""
        runs = [(offset, out.reshape(-1).view(np.uint8).data) for offset, out in wanted]
        threads = min(self.threads, sum(len(run) for _, run in runs) // _LEAST_SHARE) or 1
        try:
            with self._lock:
                self._at(0)
                helpers = [_pool(os.getpid()).submit(self._read_share, runs, n, threads) for n in range(1, threads)]
                try:
                    self._read_share(runs, 0, threads)
                finally:
                    wait(helpers)
                for helper in helpers:
                    helper.result()
        except OSError as error:
            raise RunError(f"cannot read scratch data in {tempfile.gettempdir()}; set TMPDIR ({error})") from None

    def _read_share(self, runs: list[tuple[int, memoryview]], share: int, shares: int) -> None:
        for offset, run in runs:
            done, end = len(run) * share // shares, len(run) * (share + 1) // shares
            while done < end and (count := self._read_at(offset + done, run[done:end])):
                done += count

    def _read_at(self, offset: int, room: memoryview) -> int:
        if _SHARED_READS and self._file:
            return os.preadv(self._file.fileno(), [room], offset)
        return self._at(offset).readinto(room)  # type: ignore[attr-defined]

    def mapped(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """The file from its start, as an array that outlives this object."""
        return np.memmap(self._at(0), dtype, "r+", shape=shape)

    def _at(self, offset: int) -> IO[bytes]:
        if self._file is None:
            self._file = tempfile.TemporaryFile(prefix="ctrecon-", buffering=0)  # noqa: SIM115
            weakref.finalize(self, self._file.close)
        self._file.seek(offset)
        return self._file
