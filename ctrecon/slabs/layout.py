"""How a volume is cut into slabs, and where its arrays are kept."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf, prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrecon.slabs.places import InMemory, Lease, OnDisk, Place
from ctrecon.slabs.scratch import Scratch

if TYPE_CHECKING:
    from ctrecon.backend.ranks import Ranks


def cut(slices: range, thickness: int) -> list[range]:
    """Into the fewest even slabs that are no thicker than that."""
    count = -(-len(slices) // thickness)
    return [slices[len(slices) * n // count : len(slices) * (n + 1) // count] for n in range(count)]


class Slabs:
    """Each of the `ranks` owns a run of slices, and copies at most `thickness` of them at a time.

    `xp` is NumPy or CuPy. Arrays stay in its memory until they come to `allowance` bytes; further ones wait in
    `overflow`, which is "host" or "disk". A `reserve` of further bytes is only for busy arrays, and an array of
    up to `lodging` bytes may be `lodged`. With no `ranks`, this process has every slice.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        thickness: int,
        xp: Any = np,
        ranks: "Ranks | None" = None,
        allowance: float = inf,
        overflow: str = "disk",
        reserve: float = 0,
        lodging: float = 0,
        threads: int = 1,
    ) -> None:
        self.shape, self.thickness, self.xp, self.ranks = tuple(shape), thickness, xp, ranks
        self.owned = ranks.share(shape[0]) if ranks else range(shape[0])
        self.mine = cut(self.owned, thickness)
        self.allowance, self.overflow, self.reserve, self.lodging = allowance, overflow, reserve, lodging
        self.at_once = ranks is not None and allowance == inf  # kernels take all of a rank's slices, where they lie
        self._scratch = Scratch(threads)
        self._spare: Any = None

    def gather(self, value: Any) -> list[Any]:
        """From each rank that has slabs, the lowest first."""
        return self.ranks.gather(value) if self.ranks else [value]

    def place_for(self, leading: tuple[int, ...], dtype: np.dtype, busy: bool = False) -> Place:
        shape = (*leading, len(self.owned), *self.shape[1:])
        size = prod(shape) * dtype.itemsize
        reserved = busy and size <= self.reserve
        if reserved or size <= self.allowance:
            array = self.xp.empty(shape, dtype)
            self._credit(-size, reserved)
            return InMemory(array, Lease(self._credit, size, reserved))
        if self.overflow == "host":
            return InMemory(np.empty(shape, dtype))
        return OnDisk.reserve(self._scratch, shape, dtype)

    @contextmanager
    def workspace(self, size: int) -> Iterator[Any]:
        """So many bytes. A host keeps them for the next walk, as fresh pages cost it more than the copies into them."""
        memory, self._spare = self._spare, None
        if memory is None or len(memory) < size:
            del memory
            memory = self.xp.empty(size, np.uint8)
        yield memory
        if self.xp is np and not self.at_once:
            self._spare = memory

    def free_workspace(self) -> None:
        self._spare = None

    def _credit(self, size: int, reserved: bool) -> None:
        if reserved:
            self.reserve += size
        else:
            self.allowance += size
