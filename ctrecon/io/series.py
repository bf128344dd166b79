"""Finding the files of a series, and telling from their names how they are arranged."""

import glob
import math
import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from pathlib import Path

from ctrecon.errors import InputError

PICTURE_SUFFIXES = (".png", ".bmp")
FABIO_SUFFIXES = (".edf", ".cbf", ".img", ".mccd", ".sfrm", ".gfrm")
RAW_SUFFIXES = (".raw", ".bin")
FRAME_SUFFIXES = (".tif", ".tiff", ".txt", ".pmf", ".pbf", ".npy", *PICTURE_SUFFIXES, *FABIO_SUFFIXES, *RAW_SUFFIXES)
_WILDCARD = re.compile(r"[*?[]")


def natural(path: Path) -> list[float | str]:
    """A key for sorting, under which 2 comes before 10."""
    return [float(part) if n % 2 else part.lower() for n, part in enumerate(re.split(r"(\d+)", path.as_posix()))]


def is_pattern(path: Path) -> bool:
    """Whether a part of the path that does not exist as it is spelt has a wildcard."""
    return any(_WILDCARD.search(part.name) and not part.exists() for part in (path, *path.parents))


def matching(pattern: Path) -> list[Path]:
    """In natural order. A folder that exists is taken as it is spelt, even with brackets in its name."""
    root = next(folder for folder in pattern.parents if folder.is_dir())
    found = [root / name for name in glob.glob(str(pattern.relative_to(root)), root_dir=root)]
    return sorted((path for path in found if path.suffix.lower() not in (".dsc", ".idx")), key=natural)


def frame_files(folder: Path) -> list[Path]:
    files = (path for path in folder.iterdir() if path.suffix.lower() in FRAME_SUFFIXES and path.is_file())
    return sorted((path for path in files if not path.name.startswith(".")), key=natural)


def by_stem(paths: Iterable[Path]) -> list[list[Path]]:
    """In groups whose names differ only in their numbers."""
    groups = defaultdict(list)
    for path in paths:
        groups[re.sub(r"\d+", "#", path.as_posix())].append(path)
    return list(groups.values())


def in_folder(folder: Path) -> list[Path]:
    """The folder's one series of frames. Text files beside frames of another kind are taken as notes."""
    files = frame_files(folder)
    groups = by_stem([path for path in files if path.suffix.lower() != ".txt"] or files)
    if not groups:
        raise InputError(f"{folder} is a folder with no frames in it")
    if len(groups) > 1:
        patterns = ", ".join(re.sub(r"\d+", "*", group[0].name) for group in groups[:10])
        raise InputError(f"{folder} holds several series ({patterns}); name one by its pattern")
    return groups[0]


def counters(paths: Sequence[Path]) -> dict[int, list[int]]:
    """Each number that changes from name to name, by its place among a name's numbers. One that repeats is left out."""
    found: dict[int, list[int]] = {}
    if len(by_stem(paths)) == 1:
        for place, texts in enumerate(zip(*(re.findall(r"\d+", path.as_posix()) for path in paths), strict=True)):
            numbers = [int(text) for text in texts]
            if len(set(numbers)) > 1 and numbers not in found.values():
                found[place] = numbers
    return found


def grid(paths: Sequence[Path]) -> tuple[int, ...] | None:
    """How many values each of two numbers takes, if the names have every pair of them once."""
    numbers = list(counters(paths).values())
    sizes = tuple(len(set(values)) for values in numbers)
    full = math.prod(sizes) == len(paths) == len(set(zip(*numbers, strict=True)))
    return sizes if len(sizes) == 2 and full else None
