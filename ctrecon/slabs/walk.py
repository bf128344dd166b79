"""The one way to the numbers of a split volume: a slab at a time, with halos from its neighbours."""

from collections.abc import Container, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from itertools import accumulate
from math import prod
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrecon.slabs.layout import Slabs, cut
from ctrecon.slabs.places import InMemory, Place, assign, to_host

if TYPE_CHECKING:
    from ctrecon.arrays import Array

_ALIGNMENT = 256  # bytes


class Split:
    """An array [..., slice, row, column], of which this rank keeps its own slices in `place`."""

    def __init__(self, slabs: Slabs, place: Place, dtype: np.dtype) -> None:
        self.slabs, self.place, self.dtype = slabs, place, dtype

    @property
    def shape(self) -> tuple[int, ...]:
        return *self.place.leading, *self.slabs.shape

    @property
    def resident(self) -> "Array | None":
        """This rank's slices, if they are where the back end works."""
        place = self.place
        return place.array if isinstance(place, InMemory) and isinstance(place.array, self.slabs.xp.ndarray) else None

    def room(self, slices: int) -> "Array":
        return self.slabs.xp.empty((*self.place.leading, slices, *self.slabs.shape[1:]), self.dtype)

    def read(self, slices: range) -> "Array":
        """A copy of some of this rank's slices."""
        self.place.read(slices.start - self.slabs.owned.start, block := self.room(len(slices)))
        return block

    def write(self, first: int, block: "Array") -> None:
        self.place.write(first - self.slabs.owned.start, block)


@dataclass
class Slab:
    arrays: list["Array"]  # those to read, to change and to write, in that order
    slices: range  # their place in the volume, with the halo
    own: slice  # along their slice axis, without the halo


def each_slab(
    read: Sequence["Array"] = (),
    change: Sequence["Array"] = (),
    write: Sequence["Array"] = (),
    halo: int = 0,
    thickness: int | None = None,
    lean: bool = False,
    views: bool = False,
) -> Iterator[Slab]:
    """This rank's slabs of those arrays. What is in `own` of the last two kinds is kept.

    A halo has the values from before the walk, and none reaches past the volume's ends. With one, every rank must make
    the call. An entry may be None, or the same array as another. Plain arrays come once, as they are, unless a
    `thickness` is given; and so do a rank's slices, if `Slabs.at_once`, with thin slabs for its faces after them.
    A `lean` caller, which makes no large arrays of its own, gets that too whenever all the arrays are resident.
    Otherwise slabs come from the lowest up. Do not hold on to a slab's arrays, as the next slab's take their place.

    With `views`, resident arrays come as views that are not contiguous, and slabs from the top down. The caller must
    then write only to `own`, and not read what it changes from the upper halo.
    """
    given = [*read, *change, *write]
    if views and halo > 1:
        raise ValueError("a walk in views has a halo of at most one slice")
    present = [array for array in given if array is not None]
    slabs = next((array.slabs for array in present if isinstance(array, Split)), None)
    if slabs is None:
        slices = present[0].shape[-3] if present[0].ndim >= 3 else 1
        if thickness is None or thickness >= slices:
            yield Slab(given, range(slices), slice(None))
            return
        slabs = Slabs(present[0].shape[-3:], thickness, _module_of(present[0]))
    walk = _Walk(slabs, read, change, write, halo)
    at_once = (slabs.at_once or lean) and thickness is None and len(slabs.owned) > 2 * halo
    if at_once and all(_lend(array) is not None for array in walk.arrays.values()):
        yield from walk.in_place()
    else:
        yield from walk.in_slabs(cut(slabs.owned, thickness or slabs.thickness), views)


class _Walk:
    """Arrays and their blocks are keyed by the identity of what was given."""

    def __init__(
        self, slabs: Slabs, read: Sequence["Array"], change: Sequence["Array"], write: Sequence["Array"], halo: int
    ) -> None:
        self.slabs, self.halo, self.given = slabs, halo, [*read, *change, *write]
        self.arrays = {id(array): _as_split(array, slabs) for array in self.given if array is not None}
        wanted, self.kept = ({id(array) for array in kinds} for kinds in ((*read, *change), (*change, *write)))
        self.halos = {key: _Halos(array, halo) for key, array in self.arrays.items() if key in wanted}

    def with_halo(self, own: range) -> range:
        return range(max(own.start - self.halo, 0), min(own.stop + self.halo, self.slabs.shape[0]))

    @contextmanager
    def rooms(self, keys: Sequence[int], slices: int) -> Iterator[dict[int, "Array"]]:
        """Flat, for so many slices of those arrays."""
        area = slices * prod(self.slabs.shape[1:])
        sizes = [area * prod(self.arrays[key].place.leading) * self.arrays[key].dtype.itemsize for key in keys]
        starts = [0, *accumulate(size + -size % _ALIGNMENT for size in sizes)]
        places = zip(keys, starts, sizes, strict=False)
        with self.slabs.workspace(starts[-1]) as memory:
            yield {key: memory[start : start + size].view(self.arrays[key].dtype) for key, start, size in places}

    def copies(self, own: range, rooms: dict[int, "Array"], remember: bool = False) -> dict[int, "Array"]:
        slices, blocks = self.with_halo(own), {}
        for key, room in rooms.items():
            shape = (*self.arrays[key].place.leading, len(slices), *self.slabs.shape[1:])
            blocks[key] = room[: prod(shape)].reshape(shape)
            if key in self.halos:
                self.halos[key].fill(blocks[key], own, slices, remember)
        return blocks

    def in_slabs(self, slabs: list[range], views: bool) -> Iterator[Slab]:
        """A resident array is copied only if it must be: to be contiguous, or to take a halo from another rank."""
        owned = self.slabs.owned
        lending = self.with_halo(owned) == owned and (views or len(slabs) == 1)
        lent = {key: block for key, array in self.arrays.items() if lending and (block := _lend(array)) is not None}
        thickest = max(len(self.with_halo(own)) for own in slabs)
        with self.rooms([key for key in self.arrays if key not in lent], thickest) as rooms:
            for own in slabs[:: -1 if views else 1]:
                slices = self.with_halo(own)
                within = slice(slices.start - owned.start, slices.stop - owned.start)
                blocks = {key: block[..., within, :, :] for key, block in lent.items()}
                yield from self.visit(own, slices, blocks | self.copies(own, rooms, remember=not views), rooms)

    def visit(self, own: range, slices: range, blocks: dict[int, "Array"], copied: Container[int]) -> Iterator[Slab]:
        inside = slice(own.start - slices.start, own.stop - slices.start)
        slab = Slab([None if array is None else blocks[id(array)] for array in self.given], slices, inside)
        yield slab
        for key, array in self.arrays.items():
            if key in self.kept and key in copied:
                array.write(own.start, blocks[key][..., inside, :, :])
        slab.arrays.clear()
        blocks.clear()

    def in_place(self) -> Iterator[Slab]:
        """The arrays themselves, whose outer slices serve as the halo. Those are then made good from thin slabs,
        which were copied beforehand."""
        owned, halo = self.slabs.owned, self.halo
        start, stop = owned.start + halo * (owned.start > 0), owned.stop - halo * (owned.stop < self.slabs.shape[0])
        outer = [own for own in (range(owned.start, start), range(stop, owned.stop)) if own]
        inner = {key: array.resident for key, array in self.arrays.items()}
        with ExitStack() as held:
            faces = [self.copies(own, held.enter_context(self.rooms(list(inner), 3 * halo))) for own in outer]
            yield from self.visit(range(start, stop), owned, inner, ())
            for own, blocks in zip(outer, faces, strict=True):
                yield from self.visit(own, self.with_halo(own), blocks, self.arrays)


class _Halos:
    """Reads an array's slabs. On the way up it must `remember` the slices of each that the next one will need."""

    def __init__(self, array: Split, depth: int) -> None:
        self.array, self.depth = array, depth
        self.below: Array = None
        self.above: Array = None
        slabs = array.slabs
        self.reached = slabs.owned.start  # `below` ends here
        if depth and slabs.ranks:
            if slabs.shape[0] // slabs.ranks.size < depth:
                raise ValueError(f"a rank has fewer slices than a halo of {depth}")
            ends = (to_host(array.read(end)) for end in (slabs.owned[:depth], slabs.owned[-depth:]))
            self.below, self.above = slabs.ranks.swap_with_neighbours(*ends)

    def fill(self, block: "Array", own: range, slices: range, remember: bool) -> None:
        array, owned = self.array, self.array.slabs.owned
        stop = min(slices.stop, owned.stop)
        lower = own.start - slices.start if own.start == self.reached else 0
        if lower:
            assign(block[..., :lower, :, :], self.below)
        array.place.read(slices.start + lower - owned.start, block[..., lower : stop - slices.start, :, :])
        if stop < slices.stop:
            assign(block[..., stop - slices.start :, :, :], self.above[..., : slices.stop - stop, :, :])
        if remember and self.depth and own.stop < owned.stop:
            end, self.reached = own.stop - slices.start, own.stop
            self.below = block[..., max(end - self.depth, 0) : end, :, :].copy()


def _lend(array: Split) -> "Array | None":
    block = array.resident
    return block if block is not None and block.flags.c_contiguous else None


def _as_split(array: "Array", slabs: Slabs) -> Split:
    """A plain array beside split ones is the whole volume."""
    if isinstance(array, Split):
        return array
    if array.shape[-3:] != slabs.shape:
        raise ValueError(f"an array of shape {array.shape} is not a volume of {slabs.shape}")
    return Split(slabs, InMemory(array[..., slabs.owned.start : slabs.owned.stop, :, :]), array.dtype)


def _module_of(array: "Array") -> Any:
    if isinstance(array, np.ndarray):
        return np
    import cupy

    return cupy
