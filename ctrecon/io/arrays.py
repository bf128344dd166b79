"""The one reader of arrays. Opening one reads its shape alone; its values are read in parts, as they are needed."""

import glob
import math
import re
import reprlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.arrays import to_host
from ctrecon.errors import InputError
from ctrecon.io import formats, lists
from ctrecon.io.text import existing

MOST_VALUES = 10**13  # in any array
MOST_SIDE_VALUES = 2 * 10**9  # in one that is read whole, such as a flat field
_REFERENCE = re.compile(r"(.*?\.\w+):(?![\\]|//)(.+)")


@dataclass(frozen=True)
class Stored:
    """An array somewhere. `fetch` takes a slice for each axis, with no negative steps."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[tuple[slice, ...]], Any]
    whole: bool = False  # the format must be read whole for any part of it
    source: tuple[str, Path] | None = None  # the reference and folder that it was opened from, if it is in a file

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biuf":
            raise InputError(f"{self.name} holds {self.dtype}, not real numbers")
        if not self.size:
            raise InputError(f"{self.name} is empty: it has the shape {self.shape}")
        if self.size > MOST_VALUES:
            raise InputError(
                f"{self.name} has the shape {self.shape}, which would need {self.size * self.dtype.itemsize / 1e9:.3g} "
                f"GB of memory; an array may have at most {MOST_VALUES:.0e} values"
            )

    def __getstate__(self) -> dict[str, Any]:
        """A file is pickled as its name."""
        return vars(self) | ({"fetch": _Reopened(self.source, self.shape)} if self.source else {})

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def part(self, index: tuple[slice, ...]) -> np.ndarray:
        with reading(self.name):
            return to_host(self.fetch(index))

    def all(self) -> np.ndarray:
        if self.size > MOST_SIDE_VALUES:
            raise InputError(
                f"{self.name} has the shape {self.shape}, which would need {self.size * 8e-9:.3g} GB of memory; "
                f"the limit for this key is {MOST_SIDE_VALUES:.0e} values"
            )
        return self.part((slice(None),) * len(self.shape)).astype(float)


@dataclass
class _Reopened:
    """Opens a file at the first fetch. An error while unpickling would break a whole process pool, not one task."""

    source: tuple[str, Path]
    shape: tuple[int, ...]

    @cached_property
    def stored(self) -> Stored:
        stored = open_array(*self.source)
        if stored.shape != self.shape:
            raise InputError(f"{stored.name} has changed: its shape was {self.shape}, and is now {stored.shape}")
        return stored

    def __call__(self, index: tuple[slice, ...]) -> Any:
        return self.stored.fetch(index)


@contextmanager
def reading(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except Exception as error:  # each format's library has its own errors for a damaged file
        raise InputError(f"{name} is truncated, damaged or of another kind ({error or type(error).__name__})") from None


def split_reference(reference: str, folder: Path) -> tuple[Path, str | None]:
    """The file and the path inside it, from "file" or "file:path/inside"."""
    if "\0" in reference:
        raise InputError(f"{reprlib.repr(reference)} is not a file's name")
    try:
        found = None if (folder / reference).is_file() else _REFERENCE.fullmatch(reference)
        name, inside = found.groups() if found else (reference, None)
        path = folder / Path(name).expanduser()
        return (path if path.exists() else folder / Path(name.replace("\\", "/")).expanduser()), inside
    except (OSError, RuntimeError) as error:  # a name that is too long, or "~" before an unknown user
        cause = getattr(error, "strerror", error)
        raise InputError(f"{reprlib.repr(reference)} cannot be opened: {cause}") from None


def open_array(given: Any, folder: Path) -> Stored:
    """From a reference to a file, relative to `folder`, or from numbers or an array in memory."""
    if not isinstance(given, str | Path):
        try:
            array = given if hasattr(given, "__cuda_array_interface__") else np.asarray(given)
        except ValueError:
            raise InputError("the lists are not all of one length") from None
        if array.dtype.kind not in "biuf" and not array.ndim:
            raise InputError(f"should be numbers, an array or a file, not {reprlib.repr(given)}")
        return Stored("the array", array.shape, array.dtype, array.__getitem__)
    return replace(_open_file(str(given), folder), source=(str(given), folder.absolute()))


def _open_file(reference: str, folder: Path) -> Stored:
    path, inside = split_reference(reference, folder)
    name = f"{path}:{inside}" if inside else str(path)
    with reading(name):
        if not path.exists() and re.search(r"[*?[]", reference):
            return Stored(name, *formats.tiff_series(_matches(reference, folder)))
        with existing(path).open("rb") as file:
            head = file.read(2056)
        if head.startswith(b"\x93NUMPY"):
            return Stored(name, *formats.npy(path))
        if head.startswith(b"PK"):
            return Stored(name, *formats.npz(path, inside))
        if any(head[at : at + 4] == b"\x89HDF" for at in (0, 512, 1024, 2048)):
            return Stored(name, *formats.hdf5(path, inside, matlab=head.startswith(b"MATLAB")))
        if head.startswith(b"MATLAB"):
            return Stored(name, *formats.mat(path, inside), whole=True)
        if head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            return Stored(name, *formats.tiff(path))
        if path.suffix.lower() in lists.SUFFIXES:
            return open_array(lists.read_list(path, inside), folder)
    raise InputError(f"{path} is not a .npy, .npz, HDF5, .mat or TIFF file")


def read_archive(path: Path) -> dict[str, np.ndarray]:
    """Every array of an .npz file."""
    with reading(str(path)):
        return {name: open_array(f"{path}:{name}", Path()).all() for name in formats.npz_names(existing(path))}


def _matches(pattern: str, folder: Path) -> list[Path]:
    """In natural order, so that 2 comes before 10."""
    names = glob.glob(str(Path(pattern.replace("\\", "/")).expanduser()), root_dir=folder)
    if not names:
        raise InputError(f"no file matches {folder / pattern}")
    names.sort(key=lambda name: [float(p) if n % 2 else p.lower() for n, p in enumerate(re.split(r"(\d+)", name))])
    return [folder / name for name in names]
