"""A temporary file for the arrays that memory cannot hold."""

import os
import tempfile
import threading
import weakref
from concurrent.futures import ThreadPoolExecutor, wait
from functools import cache, partial
from typing import IO, Any

import numpy as np

from ctrecon.errors import RunError

_MOST_THREADS = 8
_STRIPE = 1 << 19  # bytes


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a fork inherits the pool but not its threads."""
    return ThreadPoolExecutor(_MOST_THREADS - 1, thread_name_prefix="ctrecon-scratch")


class Scratch:
    """It has no name, so even a kill leaves no trace of it. Freed space is used again.

    While the system has it in its cache, reading and writing are copies. So that `threads` can share those, it is
    dealt out in stripes to as many files.
    """

    def __init__(self, threads: int = 1) -> None:
        self.threads = min(threads, _MOST_THREADS)
        self.end = 0
        self.freed: dict[int, list[int]] = {}  # offsets, by their size
        self._files: list[IO[bytes]] = []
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
        self.write_each([(offset, array)])

    def read(self, offset: int, out: np.ndarray) -> np.ndarray:
        """Fill the contiguous array `out`. What was never written is left as it is."""
        self.read_each([(offset, out)])
        return out

    def write_each(self, arrays: list[tuple[int, np.ndarray]]) -> None:
        self._move("write", [(offset, np.ascontiguousarray(array)) for offset, array in arrays])

    def read_each(self, arrays: list[tuple[int, np.ndarray]]) -> None:
        self._move("read", arrays)

    def mapped(self, shape: tuple[int, ...], dtype: np.dtype) -> np.ndarray:
        """The file of a lone thread from its start, as an array that outlives this object."""
        (file,) = self._open()
        return np.memmap(file, dtype, "r+", shape=shape)

    def _move(self, verb: str, arrays: list[tuple[int, np.ndarray]]) -> None:
        shares: dict[int, list[tuple[int, memoryview]]] = {}  # by file
        for offset, array in arrays:
            rest = array.reshape(-1).view(np.uint8).data
            while rest:
                stripe, within = divmod(offset, _STRIPE)
                turn, file = divmod(stripe, self.threads)
                count = _STRIPE - within if self.threads > 1 else len(rest)
                shares.setdefault(file, []).append((turn * _STRIPE + within, rest[:count]))
                offset, rest = offset + count, rest[count:]
        try:
            with self._lock:
                jobs = [partial(_move_runs, verb, self._open()[file], runs) for file, runs in shares.items()]
                helpers = [_pool(os.getpid()).submit(job) for job in jobs[1:]]
                try:
                    for job in jobs[:1]:
                        job()
                finally:
                    wait(helpers)
                for helper in helpers:
                    helper.result()
        except OSError as error:
            raise RunError(f"cannot {verb} scratch data in {tempfile.gettempdir()}; set TMPDIR ({error})") from None

    def _open(self) -> list[IO[bytes]]:
        while len(self._files) < self.threads:
            self._files.append(tempfile.TemporaryFile(prefix="ctrecon-", buffering=0))  # noqa: SIM115
            weakref.finalize(self, self._files[-1].close)
        return self._files


def _move_runs(verb: str, file: Any, runs: list[tuple[int, memoryview]]) -> None:
    move = file.write if verb == "write" else file.readinto
    for offset, rest in runs:
        file.seek(offset)
        while rest and (count := move(rest)):
            rest = rest[count:]
