"""Arrays that wait in pinned host memory, and cross to and from the GPU while it computes.

The parts of the views are always visited in turn. So when one part fetches an array, the next part's array of that name
is sent for. Each direction has a stream of its own, and the host waits for neither.
"""

from collections import deque
from collections.abc import Iterator, MutableMapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrecon.arrays import Array

MOST_LEAVING = 2  # arrays on their way out; the default solver puts back two for each part


@dataclass(frozen=True)
class _Copy:
    """One that may be under way. Its array must not go back to the pool until the kernels' stream has waited for it."""

    store: "PinnedStore"
    array: Array  # on the device
    done: Any  # an event


class Conveyor:
    """Serves one store of each part. At most one array for each key is on its way in."""

    def __init__(self, cupy: Any) -> None:
        self.cupy, self.kernels = cupy, cupy.cuda.get_current_stream()
        self.inward, self.outward = cupy.cuda.Stream(non_blocking=True), cupy.cuda.Stream(non_blocking=True)
        self.stores: list[PinnedStore] = []
        self.arriving: dict[str, _Copy] = {}
        self.leaving: deque[_Copy] = deque()

    def new_store(self) -> "PinnedStore":
        self.stores.append(PinnedStore(self, len(self.stores)))
        return self.stores[-1]

    def fetch(self, store: "PinnedStore", key: str) -> Array:
        wanted = self.arriving.pop(key) if self._is_arriving(store, key) else self._send_for(store, key)
        self.kernels.wait_event(wanted.done)
        self.leaving = deque(copy for copy in self.leaving if copy.done is not store.written[key])  # that one has left
        following = self.stores[(store.number + 1) % len(self.stores)]
        if following is not store and key in following and not self._is_arriving(following, key):
            self._cancel(key)
            self.arriving[key] = self._send_for(following, key)
        return wanted.array

    def put(self, store: "PinnedStore", key: str, array: Array) -> None:
        if self._is_arriving(store, key):  # it is out of date
            self._cancel(key)
        if len(self.leaving) == MOST_LEAVING:
            self.kernels.wait_event(self.leaving.popleft().done)
        host = store.on_host.get(key)
        if host is None or (host.shape, host.dtype) != (array.shape, array.dtype):
            if host is not None:
                self.remove(store, key)
            host = store.on_host[key] = self._pinned(array)
        snapshot = array.copy(order="C")  # the caller may go on to change the array
        self.outward.wait_event(self.kernels.record())
        self.copy(host, snapshot, self.outward)
        store.written[key] = self.outward.record()
        self.leaving.append(_Copy(store, snapshot, store.written[key]))

    def remove(self, store: "PinnedStore", key: str) -> None:
        if self._is_arriving(store, key):
            self._cancel(key)
        self.inward.synchronize()
        self.outward.synchronize()
        self.leaving.clear()
        del store.on_host[key], store.written[key]

    def copy(self, target: Array, source: Array, stream: Any) -> None:
        if isinstance(source, np.ndarray):
            target.data.copy_from_host_async(source.ctypes.data, source.nbytes, stream)
        else:
            source.data.copy_to_host_async(target.ctypes.data, source.nbytes, stream)

    def _is_arriving(self, store: "PinnedStore", key: str) -> bool:
        return key in self.arriving and self.arriving[key].store is store

    def _send_for(self, store: "PinnedStore", key: str) -> _Copy:
        host = store.on_host[key]
        array = self.cupy.empty(host.shape, host.dtype)
        self.inward.wait_event(self.kernels.record())  # those launched so far may still be using the same memory
        self.inward.wait_event(store.written[key])
        self.copy(array, host, self.inward)
        return _Copy(store, array, self.inward.record())

    def _cancel(self, key: str) -> None:
        if key in self.arriving:
            self.kernels.wait_event(self.arriving.pop(key).done)

    def _pinned(self, like: Array) -> np.ndarray:
        """Not from CuPy's pool, which rounds up to a power of two. Plain memory serves too, but with no overlap."""
        cuda = self.cupy.cuda
        try:
            memory = cuda.PinnedMemoryPointer(cuda.PinnedMemory(like.nbytes), 0)
        except cuda.runtime.CUDARuntimeError:
            return np.empty(like.shape, like.dtype)
        return np.frombuffer(memory, like.dtype, like.size).reshape(like.shape)


class PinnedStore(MutableMapping[str, Array]):
    """Takes and gives arrays on the device."""

    def __init__(self, conveyor: Conveyor, number: int) -> None:
        self.conveyor, self.number = conveyor, number
        self.on_host: dict[str, np.ndarray] = {}
        self.written: dict[str, Any] = {}  # the event after which each of those holds its numbers

    def __getitem__(self, key: str) -> Array:
        return self.conveyor.fetch(self, key)

    def __setitem__(self, key: str, array: Array) -> None:
        self.conveyor.put(self, key, array)

    def __delitem__(self, key: str) -> None:
        self.conveyor.remove(self, key)

    def __contains__(self, key: object) -> bool:
        return key in self.on_host

    def __iter__(self) -> Iterator[str]:
        return iter(self.on_host)

    def __len__(self) -> int:
        return len(self.on_host)
