"""Places to keep the arrays of a part of the views between turns, when memory cannot hold them all."""

from collections.abc import Callable, Iterator, MutableMapping
from typing import Any

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.slabs.scratch import Scratch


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


class DiskStore(HostStore):
    def __init__(self, scratch: Scratch, fetch: Callable[[np.ndarray], Array] = np.asarray) -> None:
        super().__init__(fetch)
        self.scratch = scratch

    def __getitem__(self, key: str) -> Array:
        offset, _, shape, dtype = self.kept[key]
        return self.fetch(self.scratch.read(offset, np.empty(shape, dtype)))

    def __setitem__(self, key: str, array: Array) -> None:
        if key in self.kept:
            del self[key]
        self.scratch.write(offset := self.scratch.reserve(array.nbytes), to_host(array))
        self.kept[key] = (offset, array.nbytes, array.shape, array.dtype)

    def __delitem__(self, key: str) -> None:
        self.scratch.release(*self.kept.pop(key)[:2])
