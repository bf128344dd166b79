"""Arrays that stay in a file until they are looked at, and giving their memory back afterwards."""

import io
import mmap
import sys
from typing import IO, Any

import numpy as np
from numpy.lib.array_utils import byte_bounds

_NO_RESERVE = 0x4000  # Linux's MAP_NORESERVE, without which a file larger than memory cannot be mapped for changing
_NEIGHBOURS = 1 << 21  # bytes about a page that Linux may bring in with it
# Bits of an entry in /proc/self/pagemap.
_PRESENT, _SWAPPED, _OF_FILE = (np.uint64(1 << bit) for bit in (63, 62, 61))


def private_mapping(file: IO[bytes] | io.FileIO) -> mmap.mmap:
    """All of the file. It may be changed in memory, which leaves the file as it is."""
    if sys.platform == "linux":
        return mmap.mmap(file.fileno(), 0, mmap.MAP_PRIVATE | _NO_RESERVE)
    return mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_COPY)


def mapping_of(array: Any) -> mmap.mmap | None:
    while isinstance(array, np.ndarray):
        array = array.base
    return array if isinstance(array, mmap.mmap) else None


def release(array: np.ndarray) -> None:
    """Drop the pages of a mapped array that can be read again. Those whose changes are in no file stay."""
    mapping = mapping_of(array)
    if mapping is None or not array.size or sys.platform != "linux":
        return
    page, origin = mmap.PAGESIZE, byte_bounds(np.frombuffer(mapping, np.uint8))[0]
    low, high = (bound - origin for bound in byte_bounds(array))
    first, last = max(low - _NEIGHBOURS, 0) // page, (min(high + _NEIGHBOURS, len(mapping)) - 1) // page
    try:
        with open("/proc/self/pagemap", "rb") as table:
            table.seek(8 * (origin // page + first))
            entries = np.frombuffer(table.read(8 * (last + 1 - first)), np.uint64)
        changed = ((entries & (_PRESENT | _SWAPPED)) != 0) & ((entries & _OF_FILE) == 0)
        for start, stop in np.flatnonzero(np.diff(np.r_[True, changed, True])).reshape(-1, 2).tolist():
            mapping.madvise(mmap.MADV_DONTNEED, (first + start) * page, (stop - start) * page)
    except OSError:  # the system then drops them itself, when it is short of memory
        return
