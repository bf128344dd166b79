"""What the laboratory scanners share: a text file of key=value lines, beside a numbered file for each view."""

import glob
import re
from pathlib import Path

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.arrays import open_array
from ctrecon.io.schema import LARGEST
from ctrecon.io.series import matching
from ctrecon.io.text import read_text
from ctrecon.scan.placement import MOST_VIEWS
from ctrecon.scanners.draft import STACK, Draft


def head_text(head: bytes) -> str:
    """The start of a file in lower case, good enough to look for words in, whether it is UTF-8 or UTF-16."""
    return head.replace(b"\0", b"").decode("latin-1").lower()


class Settings:
    """Case, spaces and punctuation in keys vary between versions, and are passed over. A key's first value counts."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self._values: dict[str, str] = {}
        for line in read_text(path).split("\n"):
            key, equals, value = line.partition("=")
            if equals:
                self._values.setdefault(_bare(key), value.replace("\u00a0", " ").strip().strip('"'))

    def text(self, key: str) -> str:
        return self._values.get(_bare(key), "")

    def number(self, key: str) -> float | None:
        """It may have a decimal comma, and a unit after it."""
        if not (text := self.text(key)):
            return None
        found = re.fullmatch(r"([-+]?(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:[eE][-+]?\d+)?)\s*[a-zA-Z]*", text)
        if not found or abs(value := float(found[1].replace(",", "."))) > LARGEST:
            raise InputError(f"{self.path}: {key} should be a number, not {text!r}")
        return value

    def positive(self, key: str, scale: float = 1) -> float | None:
        value = self.number(key)
        return value * scale if value and value > 0 else None

    def frames(self, key: str) -> int:
        """How many there are, or 0 if that is not stated."""
        if (count := int(self.positive(key) or 0)) > MOST_VIEWS:
            raise InputError(f"{self.path}: {key} is {self.text(key)}, but the limit is {MOST_VIEWS} views")
        return count


def _bare(key: str) -> str:
    return re.sub(r"[^a-z0-9]", "", key.lower().replace("µ", "u"))


def find_frames(draft: Draft, folder: Path, prefix: str, size: tuple[float | None, ...]) -> np.ndarray | None:
    """Set `counts` to the files named prefix and number. Returns their numbers, or None if there are none.

    `size` is the rows and columns that the scanner's file states.
    """
    draft.state("axes", STACK)
    named = re.compile(re.escape(prefix) + r"(\d+)\.(?:tiff?|bmp|png)", re.IGNORECASE)
    paths = [path for path in matching(folder / "*") if named.fullmatch(path.name)] if folder.is_dir() else []
    stated = " × ".join(f"{length:g}" if length else "?" for length in size)
    if not paths:
        pattern = f"{glob.escape(prefix)}[0-9]*.tif"
        comment = f"no frames of {stated} pixels match; put them there, and run `describe` again to have them checked"
        draft.miss("counts", str(folder / pattern), comment)
        return None
    paths = [path for path in paths if path.suffix.lower().startswith(".tif")] or paths
    start, digits = paths[0].name[: len(prefix)], len(paths[0].stem) - len(prefix)
    patterns = [folder / (glob.escape(start) + number + paths[0].suffix) for number in ("[0-9]*", "[0-9]" * digits)]
    exact = [str(pattern) for pattern in patterns if matching(pattern) == paths]
    draft.state("counts", exact[0] if exact else list(map(str, paths)), f"{len(paths)} frames")
    shape = open_array(paths[0], folder).shape
    if all(size) and shape != size:
        draft.want("pitch_mm", f"{draft.source.name} is for frames of {stated} pixels, but they have the shape {shape}")
    return np.array([int(path.stem[len(prefix) :]) for path in paths])
