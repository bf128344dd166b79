"""ITK's MetaImage files, .mha and .mhd, in which RTK keeps its projections."""

import zlib
from functools import lru_cache
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.formats import Opened, raw
from ctrecon.io.text import existing

SUFFIXES = (".mha", ".mhd")
_TYPES = {
    **{"CHAR": "i1", "UCHAR": "u1", "SHORT": "i2", "USHORT": "u2", "INT": "i4", "UINT": "u4", "LONG": "i4"},
    **{"ULONG": "u4", "LONG_LONG": "i8", "ULONG_LONG": "u8", "FLOAT": "f4", "DOUBLE": "f8"},
}
_LONGEST_LINE, _MOST_LINES = 10_000, 1000  # of a header


def header_of(path: Path) -> tuple[dict[str, str], int]:
    """The fields, and the byte after the last of them."""
    fields = {}
    with existing(path).open("rb") as file:
        for _ in range(_MOST_LINES):
            key, _equals, value = file.readline(_LONGEST_LINE).decode(errors="replace").partition("=")
            fields[key.strip()] = value.strip()
            if "ElementDataFile" in fields:
                return fields, file.tell()
    raise InputError(f"{path} is not a MetaImage file: it has no ElementDataFile")


def is_compressed(path: Path) -> bool:
    return header_of(path)[0].get("CompressedData", "").lower() == "true"


def image(path: Path) -> Opened:
    """With ITK's axes in reverse, which makes a stack of projections [view, row, column]."""
    fields, start = header_of(path)
    if fields.get("ElementNumberOfChannels", "1") != "1":
        raise InputError(f"{path} has several channels in each pixel; save a file for each, and list them")
    big = fields.get("BinaryDataByteOrderMSB", fields.get("ElementByteOrderMSB", "")).lower() == "true"
    dtype = np.dtype((">" if big else "<") + _TYPES[fields["ElementType"].removeprefix("MET_")])
    shape = tuple(int(size) for size in fields["DimSize"].split())[::-1]
    compressed = is_compressed(path)
    if fields["ElementDataFile"].upper() != "LOCAL":
        path, start = existing(path.parent / fields["ElementDataFile"]), int(fields.get("HeaderSize", 0))
    if start == -1:  # the values are the end of the file
        start = max(0, path.stat().st_size - int(np.prod(shape)) * dtype.itemsize)
    if not compressed:
        return raw(path, dtype, shape, start)

    @lru_cache(1)
    def values() -> np.ndarray:
        return np.frombuffer(zlib.decompress(path.read_bytes()[start:]), dtype).reshape(shape)

    return shape, dtype, lambda index: values()[index].copy()
