"""A checksum of every byte of an HDF5 file, in a line after its end. It is checked before HDF5 sees the file.

HDF5 passes over that line when it reads, and cuts it off when it writes. So a file that a user has added to has no
seal, and one whose bytes do not match its seal is damaged.
"""

import json
import os
import zlib
from dataclasses import dataclass
from typing import IO, NamedTuple

from ctrecon.io.checksums import PIECE_BYTES

_MARK = b" ctrecon seal\n"
_DIGITS = 8  # hexadecimal, of the line's length and of its own CRC-32
_ENDING = 2 * _DIGITS + len(_MARK)


class Extent(NamedTuple):
    """The bytes of one large dataset."""

    start: int
    stop: int
    crc: int
    name: str


@dataclass(frozen=True)
class Seal:
    length: int  # of the file before the seal
    crc: int  # of all that lies outside the extents: the structure, the attributes and the small datasets
    extents: list[Extent]

    def line(self) -> bytes:
        text = json.dumps([self.crc, self.extents]).encode()
        return b"%s%0*x%0*x%s" % (text, _DIGITS, len(text), _DIGITS, zlib.crc32(text), _MARK)

    def fault(self, file: IO[bytes], extents: list[Extent]) -> str:
        """What is wrong with the structure or with those extents, or nothing."""
        if _crc_outside(file, self.extents, self.length) != self.crc:
            return "its bytes do not match their checksum"
        for extent in extents:
            if _crc(file, extent.start, extent.stop) != extent.crc:
                return f"{extent.name} does not match its checksum"
        return ""


def append(file: IO[bytes], extents: list[Extent]) -> None:
    length, extents = file.seek(0, os.SEEK_END), sorted(extents)
    line = Seal(length, _crc_outside(file, extents, length), extents).line()
    file.seek(length)
    file.write(line)


def find(file: IO[bytes]) -> Seal | None:
    """The file's seal, if it ends in a whole one."""
    end = file.seek(max(file.seek(0, os.SEEK_END) - _ENDING, 0))
    ending = file.read(_ENDING)
    try:
        size, crc = int(ending[:_DIGITS], 16), int(ending[_DIGITS : 2 * _DIGITS], 16)
    except ValueError:
        return None
    if not (ending.endswith(_MARK) and 0 < size <= end and _crc(file, end - size, end) == crc):
        return None
    file.seek(end - size)
    outside, extents = json.loads(file.read(size))
    return Seal(end - size, outside, [Extent(*extent) for extent in extents])


def _crc_outside(file: IO[bytes], extents: list[Extent], length: int) -> int:
    crc = start = 0
    for extent in extents:
        crc, start = _crc(file, start, extent.start, crc), extent.stop
    return _crc(file, start, length, crc)


def _crc(file: IO[bytes], start: int, stop: int, crc: int = 0) -> int:
    file.seek(start)
    while start < stop and (piece := file.read(min(PIECE_BYTES, stop - start))):
        crc, start = zlib.crc32(piece, crc), start + len(piece)
    return crc
