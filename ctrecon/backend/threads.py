"""Shares out work in NumPy, which lets go of the interpreter, among the threads of the back end at work."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

import scipy.fft

_BLOCK = 1 << 17  # values in an array of a block: a few such stay in a core's cache
_MOST_THREADS = 8  # more would only wait for the interpreter, each with its temporary arrays
Item = TypeVar("Item")
Answer = TypeVar("Answer")


def blocks(count: int, each: int) -> list[slice]:
    """Of `count` views that have `each` values, so few at a time that their temporary arrays stay in cache."""
    step = max(1, _BLOCK // each)
    return [slice(first, min(first + step, count)) for first in range(0, count, step)]


def in_threads(work: Callable[[Item], Answer], items: Iterable[Item]) -> list[Answer]:
    """`work` on each item, with the answers in order. It must not call on other ranks.

    An active back end has given SciPy its number of threads. Anywhere else, and within `work`, that number is one.
    """
    items = list(items)
    if (threads := min(scipy.fft.get_workers(), len(items), _MOST_THREADS)) <= 1:
        return [work(item) for item in items]
    pool = ThreadPoolExecutor(threads, thread_name_prefix="ctrecon")
    try:
        return [answer.result() for answer in [pool.submit(copy_context().run, work, item) for item in items]]
    finally:
        pool.shutdown(cancel_futures=True)
