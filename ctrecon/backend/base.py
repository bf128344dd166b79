"""What every back end offers."""

import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, MutableMapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import numpy as np
import scipy.fft
from threadpoolctl import ThreadpoolController

from ctrecon.arrays import PLAIN, Algebra, Array, Scalar
from ctrecon.backend.transforms import CosineTransform
from ctrecon.io.arguments import as_integer, wrong

Defines = Mapping[str, Any]
MOST_THREADS = 4096


class Unavailable(Exception):
    """This back end cannot run here. The message says why, and what would help."""


_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


@contextmanager
def limited_threads(threads: int | None) -> Iterator[None]:
    """Within it, kernels, FFTs and BLAS take that many threads. None changes nothing."""
    if threads is None:
        yield
        return
    if not 1 <= (threads := as_integer("threads", threads)) <= MOST_THREADS:
        raise wrong("threads", f"from 1 to {MOST_THREADS}", threads)
    token = _thread_limit.set(threads)
    try:
        with ThreadpoolController().limit(limits=threads):
            yield
    finally:
        _thread_limit.reset(token)


def usable_cores() -> int:
    if limit := _thread_limit.get():
        return limit
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


class Backend(ABC):
    name: str
    xp: Any = np
    fft: Any = scipy.fft
    algebra: Algebra = PLAIN

    def __init__(self, precision: str = "single", threads: int | None = None) -> None:
        self.precision = precision
        self.dtype = np.dtype(np.float32 if precision == "single" else np.float64)
        self.threads = threads or usable_cores()
        self.compile_seconds = 0.0

    @abstractmethod
    def launch(self, kernel: str, work: tuple[int, int], defines: Defines, **arguments: Any) -> list[float]:
        """Run `kernels/<kernel>` over a table of `work` items, and return the sums that it reports.

        `defines` are its compile-time constants. Arguments go by the names in its source.
        """

    def enqueue(self, kernel: str, work: tuple[int, int], defines: Defines, **arguments: Any) -> Sequence[Scalar]:
        """As `launch`, but a GPU keeps the sums, and the host goes on without waiting for them."""
        return self.launch(kernel, work, defines, **arguments)

    def cosine_filter(self, shape: tuple[int, ...]) -> CosineTransform | None:
        """A `cosine.CosineFilter` for images of that shape, if this is a GPU that can hold their lines."""
        return None

    def describe(self) -> str:
        return self.name

    def array(self, values: Any) -> Array:
        return self.xp.asarray(np.ascontiguousarray(values, dtype=self.dtype))

    def zeros(self, *shape: int) -> Array:
        return self.xp.zeros(shape, self.dtype)

    def empty(self, *shape: int) -> Array:
        return self.xp.empty(shape, self.dtype)

    def free_memory(self) -> int | None:
        """Bytes free on the device, if the arrays live on one."""
        return None

    def waiting_stores(self) -> Callable[[], MutableMapping[str, Array]]:
        """A maker of stores in host memory, one for each part in the order in which the parts are visited."""
        return dict

    def keep_within(self, budget: float) -> None:  # noqa: B027
        """Hold spare blocks of the device's memory only while they and the arrays come to no more bytes than this."""

    def is_full(self, error: BaseException) -> bool:
        """Whether the error means that the device has run out of memory."""
        return False

    def release_memory(self) -> None:  # noqa: B027
        """Give the device back what no array is using, so that another library can have it."""

    @contextmanager
    def active(self) -> Iterator[None]:
        """Give the FFT our threads, and BLAS just one: its idle threads spin on the kernels' cores."""
        with scipy.fft.set_workers(self.threads), ThreadpoolController().limit(limits=1):
            yield
