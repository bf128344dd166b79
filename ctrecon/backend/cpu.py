"""The kernels compiled for SIMD lanes, and run on a pool of threads."""

import ctypes
import os
import struct
import time
from collections.abc import Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

import numpy as np

from ctrecon.backend import compiler, source
from ctrecon.backend.ahead import Ahead
from ctrecon.backend.base import Backend, Defines

_ITEMS_A_TASK = 2048
_MOST_TASKS = 256


@cache
def _pool(workers: int, process: int) -> ThreadPoolExecutor:
    """Keyed by process, because a fork inherits the pool but not its threads."""
    return ThreadPoolExecutor(workers, thread_name_prefix="ctrecon")


@cache
def _entry(text: str, command: tuple[str, ...]) -> Any:
    entry = compiler.build_kernel(text, list(command)).entry
    entry.restype = None
    return entry


class CpuBackend(Backend):
    name = "cpu"

    def __init__(self, precision: str = "single", threads: int | None = None) -> None:
        super().__init__(precision, threads)
        self.vector_bytes = compiler.vector_bytes()
        self.command = tuple(compiler.find_compiler())
        self._ahead = Ahead()

    def describe(self) -> str:
        return "cpu (1 thread)" if self.threads == 1 else f"cpu ({self.threads} threads)"

    def compile_ahead(self, kernels: Iterable[tuple[str, Defines]]) -> None:
        """Begin to compile them on our other threads. The next launch joins in, and waits until all are done, so that
        no compiler takes a core from work that is timed."""
        self._ahead.start([partial(self._compile, *kernel) for kernel in kernels], self.threads - 1)

    def _compile(self, kernel: str, defines: Defines) -> None:
        compiler.build_kernel(source.load(kernel, defines, self.precision).text, list(self.command), wait=False)

    @contextmanager
    def active(self) -> Iterator[None]:
        try:
            with super().active():
                yield
        finally:
            self._ahead.cancel()

    def launch(self, kernel: str, work: tuple[int, int], defines: Defines, **arguments: Any) -> list[float]:
        # The split ignores the number of threads, so that sums do not depend on it.
        tasks = min(_MOST_TASKS, -(-work[0] * work[1] // _ITEMS_A_TASK) or 1)
        return self.launch_tasks(kernel, work, tasks, defines, arguments)

    def launch_tasks(
        self, kernel: str, work: tuple[int, int], tasks: int, defines: Defines, arguments: dict[str, Any]
    ) -> list[float]:
        began = time.perf_counter()
        self._ahead.finish()
        code = source.load(kernel, defines, self.precision)
        entry = _entry(code.text, self.command)
        self.compile_seconds += time.perf_counter() - began

        sums = np.zeros((tasks, code.sums))
        values = [0, tasks, *work, sums, code.sums, *code.bind(arguments, self.dtype, np.ndarray)]
        values = [v.ctypes.data if isinstance(v, np.ndarray) else 0 if v is None else v for v in values]
        layout = "".join("d" if isinstance(v, float) else "q" for v in values)
        words = (ctypes.c_int64 * len(values)).from_buffer_copy(struct.pack(layout, *values))
        helpers = [_pool(self.threads, os.getpid()).submit(entry, words) for _ in range(min(self.threads, tasks) - 1)]
        try:
            entry(words)
        finally:
            for helper in helpers:
                helper.result()
        return sums.sum(axis=0).tolist()
