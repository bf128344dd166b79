"""The frames that Pixet and Pixelman save from Medipix and Timepix detectors, and other frames as text.

FILE.dsc, beside FILE, says whether it is text or binary, how many frames it holds and how they are laid out: as a
`matrix`, or as a list of the pixels that were hit, by `[X,Y,C]` or by `[X,C]` with X counting through the rows.
"""

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.formats import Index, Opened, raw
from ctrecon.io.text import read_text

_TYPES = {"byte": "u1", "char": "i1", "uchar": "u1", "float": "<f4", "double": "<f8"} | {
    f"{kind}{8 * size}": f"<{kind}{size}" for kind in "iu" for size in (1, 2, 4, 8)
}
_LEAST_COLUMNS = 4  # of a frame with no .dsc; fewer are a table, or a list of pixels
_MOST_PIXELS = 10**8  # in a frame. A sparse one's file does not bound it


@dataclass(frozen=True)
class Header:
    binary: bool
    frames: int
    type: str
    layout: str
    shape: tuple[int, int]
    threshold_keV: float | None


def header_of(path: Path) -> Header | None:
    """What the .dsc beside a file says, if there is one."""
    beside = path.with_name(path.name + ".dsc")
    if not beside.is_file():
        return None
    text = read_text(beside)
    start = re.match(r"\s*([AB])(\d{1,18})(?!\d)", text)
    form = re.search(r"Type=(\w+)\s+(matrix|\[X,Y,C\]|\[X,C\])\s+width=(\d{1,18})\s+height=(\d{1,18})(?!\d)", text)
    if not (start and form and form[1] in _TYPES):
        raise InputError(f"{beside} does not state its frames' number, type, layout, width and height as Pixet does")
    threshold = re.search(r'\("Threshold \[keV\]"\):\s*\w+\[1\]\s*(\d+\.?\d*)', text)
    shape = int(form[4]), int(form[3])
    if shape[0] * shape[1] > _MOST_PIXELS:
        raise InputError(f"{beside} states a frame of {shape[1]} × {shape[0]} pixels, which no detector has")
    return Header(start[1] == "B", int(start[2]), form[1], form[2], shape, float(threshold[1]) if threshold else None)


def frames(path: Path, header: Header) -> Opened:
    """[row, column], or [frame, row, column] if there are several. Row 0 is y = 0."""
    shape = header.shape if header.frames == 1 else (header.frames, *header.shape)
    if header.binary:
        if header.layout != "matrix":
            raise InputError(f"{path} is both binary and sparse, which is not read; save it as text or as a matrix")
        return raw(path, np.dtype(_TYPES[header.type]), shape)
    if header.frames == 1:
        return shape, np.dtype(float), lambda index: _frame(path, read_text(path), header)[index]
    starts = _frame_starts(path, header)

    def fetch(index: Index) -> np.ndarray:
        found = []
        with path.open("rb") as file:
            for n in range(header.frames)[index[0]]:
                file.seek(starts[n])
                found.append(_frame(path, file.read(starts[n + 1] - starts[n]).decode("utf-8-sig"), header)[index[1:]])
        return np.stack(found)

    return shape, np.dtype(float), fetch


def _frame_starts(path: Path, header: Header) -> list[int]:
    """The byte at which each frame starts, and the file's end. A line of # ends a sparse frame."""
    starts, at, lines = [0], 0, 0
    with path.open("rb") as file:
        for line in file:
            at, ends = at + len(line), line.startswith(b"#")
            lines += bool(line.strip()) and not ends
            if lines == header.shape[0] if header.layout == "matrix" else ends:
                starts.append(at)
                lines = 0
    if lines or (header.layout != "matrix" and len(starts) == header.frames):
        starts.append(at)
    if len(starts) - 1 != header.frames:
        raise InputError(f"{path} holds {len(starts) - 1} frames, but its .dsc says {header.frames}")
    return starts


def _lines(text: str) -> list[str]:
    return [line for line in text.replace(",", ".").splitlines() if line.strip() and not line.startswith("#")]


def _frame(path: Path, text: str, header: Header) -> np.ndarray:
    lines, (height, width) = _lines(text), header.shape
    columns = {"matrix": width, "[X,C]": 2, "[X,Y,C]": 3}[header.layout]
    table = np.loadtxt(lines, ndmin=2) if lines else np.zeros((0, columns))
    if table.shape != (height if header.layout == "matrix" else len(table), columns):
        raise InputError(
            f"{path} has {len(table)} lines of {table.shape[1]} numbers, but its .dsc says {header.layout} with "
            f"width={width} height={height}"
        )
    if header.layout == "matrix":
        return table
    places = table[:, :-1].astype(int)
    y, x = np.divmod(places[:, 0], width) if columns == 2 else places.T[::-1]
    if not ((x >= 0) & (x < width) & (y >= 0) & (y < height)).all():
        raise InputError(f"{path} lists a pixel outside the {width} × {height} of its .dsc")
    frame = np.zeros(header.shape)
    np.add.at(frame, (y, x), table[:, -1])
    return frame


def text_matrix(path: Path) -> Opened | None:
    """A frame with no .dsc: nothing but rows of numbers, parted by spaces or tabs. None if the file is not that."""
    lines = _lines(read_text(path))
    if len(lines) < 2 or len(lines[0].split()) < _LEAST_COLUMNS:
        return None
    try:
        table = np.loadtxt(lines, ndmin=2)
    except ValueError:
        return None
    return table.shape, table.dtype, table.__getitem__
