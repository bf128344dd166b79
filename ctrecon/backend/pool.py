"""The GPU memory that runs take their arrays from."""

import threading
from functools import cache
from math import inf
from typing import Any

_GRAIN = 512  # bytes, to which CuPy rounds


class DevicePool:
    """Keeps freed blocks for use again, but only while all that it holds is within `budget` bytes.

    CuPy's default pool keeps every block, and cuts small arrays out of large blocks, which it then cannot give back.
    So what it holds cannot be foreseen. Here each size has a pool of its own, and a block is never cut.
    """

    def __init__(self, cupy: Any) -> None:
        self.cupy, self.budget = cupy, inf
        self.lock = threading.RLock()
        self.by_size: dict[int, Any] = {}  # the size last asked for comes last

    def allocate(self, size: int) -> Any:
        size = -(-size // _GRAIN) * _GRAIN
        with self.lock:
            self.by_size[size] = pool = self.by_size.pop(size, None) or self.cupy.cuda.MemoryPool()
            if not pool.free_bytes():
                self._release(down_to=self.budget - size)
            try:
                return pool.malloc(size)
            except self.cupy.cuda.memory.OutOfMemoryError:
                self._release(down_to=0)
                return pool.malloc(size)

    def release(self) -> None:
        with self.lock:
            self._release(down_to=0)
            self.by_size = {size: pool for size, pool in self.by_size.items() if pool.total_bytes()}

    def _release(self, down_to: float) -> None:
        """Give back spare blocks, first of the sizes that have been out of use for longest."""
        held = sum(pool.total_bytes() for pool in self.by_size.values())
        for pool in self.by_size.values():
            if held <= down_to:
                break
            held -= pool.free_bytes()
            pool.free_all_blocks()


@cache
def pool_of(cupy: Any, device: int) -> DevicePool:
    """It lasts, as arrays may outlive a run, and a pool that is dropped does not give back its blocks."""
    return DevicePool(cupy)
