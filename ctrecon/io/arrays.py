"""The one reader of arrays. Opening one reads its shape alone; its values are read in parts, as they are needed."""

import math
import re
import reprlib
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ctrecon.arrays import to_host
from ctrecon.errors import InputError
from ctrecon.io import combined, formats, lists, metaimage, pixet, series
from ctrecon.io.numbering import Numbering, numbering
from ctrecon.io.schema import Count, Keys, OneOrMore, WholeNumber
from ctrecon.io.text import existing

MOST_VALUES = 10**13  # in any array
MOST_SIDE_VALUES = 2 * 10**9  # in one that is read whole, such as a flat field
_REFERENCE = re.compile(r"(.*?\.\w+):(?![\\]|//)(.+)")


class FileKeys(Keys):
    """The long form of a reference, for what a file's name cannot say."""

    file: Annotated[list[str | Path], OneOrMore, Field(min_length=1)]
    join: bool = False  # the files follow each other along their own first axis
    frames: str | None = None
    dtype: (
        Literal["uint8", "int8", "uint16", "int16", "uint32", "int32", "uint64", "int64", "float32", "float64"] | None
    ) = None
    shape: Annotated[list[Count], OneOrMore, Field(min_length=1)] | None = None
    header_bytes: Annotated[WholeNumber, Field(ge=0)] = 0
    byte_order: Literal["little", "big"] = "little"

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.model_fields_set & {"dtype", "shape", "header_bytes", "byte_order"} and not (self.dtype and self.shape):
            raise ValueError("a raw file needs both dtype and shape")
        return self


@dataclass(frozen=True)
class Stored:
    """An array somewhere. `fetch` takes a slice for each axis, with no negative steps."""

    name: str
    shape: tuple[int, ...]
    dtype: np.dtype
    fetch: Callable[[tuple[slice, ...]], Any]
    whole: bool = False  # the format must be read whole for any part of it
    source: tuple[Any, Path] | None = None  # the reference and folder that it was opened from, if it is in a file
    unfolded: "Stored | None" = None  # a series whose names count two things, with an axis for each
    numberings: tuple[Numbering, ...] = ()  # of each series of files in it

    def __post_init__(self) -> None:
        if self.dtype.kind not in "biuf":
            raise InputError(f"{self.name} holds {self.dtype}, not real numbers")
        if min(self.shape, default=1) <= 0:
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
    def opened(self) -> formats.Opened:
        return self.shape, self.dtype, self.part

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def part(self, index: tuple[slice, ...]) -> np.ndarray:
        with reading(self.name):
            values = to_host(self.fetch(index))
            if values.shape != tuple(len(range(n)[part]) for n, part in zip(self.shape, index, strict=True)):
                raise ValueError(f"its values do not have the shape {self.shape} that it states")
            return values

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

    source: tuple[Any, Path]
    shape: tuple[int, ...]

    @cached_property
    def stored(self) -> Stored:
        stored = open_array(*self.source)
        if stored.unfolded and stored.unfolded.shape == self.shape:
            return stored.unfolded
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


def names_files(given: Any) -> bool:
    """Whether this is a reference, in its short or long form, or a list of them."""
    if isinstance(given, list | tuple):
        return bool(given) and all(map(names_files, given))
    return isinstance(given, str | Path) or (isinstance(given, Mapping) and "file" in given)


def open_array(given: Any, folder: Path) -> Stored:
    """From references to files, relative to `folder`, or from numbers or an array in memory."""
    if not names_files(given):
        return _in_memory(given)
    if isinstance(given, list | tuple):
        stored = _stack([open_array(each, folder) for each in given])
    else:
        stored = _open_table(FileKeys.parse(given), folder) if isinstance(given, Mapping) else _open(str(given), folder)
    source = (given, folder.absolute())
    return replace(stored, source=source, unfolded=stored.unfolded and replace(stored.unfolded, source=source))


def _in_memory(given: Any) -> Stored:
    if isinstance(given, Mapping):
        raise InputError(f"a table that stands for an array needs the key file, and {reprlib.repr(given)} has none")
    try:
        if isinstance(given, list | tuple) and any(np.ma.isMaskedArray(each) for each in given):
            given = np.ma.stack(given)
        array = given if hasattr(given, "__cuda_array_interface__") or np.ma.is_masked(given) else np.asarray(given)
    except ValueError:
        raise InputError("the lists are not all of one length") from None
    if array.dtype.kind not in "biuf" and not array.ndim:
        raise InputError(f"should be numbers, an array or a file, not {reprlib.repr(given)}")
    return Stored(
        "the array", array.shape, array.dtype, _Masked(array) if np.ma.is_masked(array) else array.__getitem__
    )


@dataclass
class _Masked:
    """Fetches from a NumPy masked array, with NaN for what is masked."""

    array: Any

    def __call__(self, index: tuple[slice, ...]) -> np.ndarray:
        return np.where(np.ma.getmaskarray(self.array)[index], np.nan, self.array.data[index])


def _stack(members: list[Stored]) -> Stored:
    for member in members:
        if member.shape != members[0].shape:
            raise InputError(
                f"{member.name} has the shape {member.shape}, but {members[0].name} has {members[0].shape}"
            )
    names = [member.name for member in members]
    opened = combined.stacked(names, lambda n: members[n].opened, (len(members),))
    numberings = tuple(one for member in members for one in member.numberings)
    numberings = numberings or numbering(_listed(names), [Path(name) for name in names])
    return Stored(_listed(names), *opened, whole=any(member.whole for member in members), numberings=numberings)


def _listed(names: list[str]) -> str:
    return names[0] if len(names) == 1 else f"the list of {names[0]} and {len(names) - 1} more"


def _open_table(keys: FileKeys, folder: Path) -> Stored:
    members = [_open(str(reference), folder, keys) for reference in keys.file]
    stored = members[0]
    if len(members) > 1:
        stored = _join(members) if keys.join else _stack(members)
    if keys.frames is None:
        return stored
    opened = combined.chosen(stored.name, stored.opened, keys.frames)
    places = combined.frame_places(stored.name, stored.shape[0], keys.frames)
    numberings = tuple(
        replace(one, used=tuple(one.used[n] for n in places)) if len(one.used) == stored.shape[0] else one
        for one in stored.numberings
    )
    return Stored(f"the choice of frames from {stored.name}", *opened, whole=stored.whole, numberings=numberings)


def _join(members: list[Stored]) -> Stored:
    names = [member.name for member in members]
    opened = combined.joined(names, [member.opened for member in members])
    return Stored(_listed(names), *opened, whole=any(member.whole for member in members))


def files_named(path: Path) -> list[Path] | None:
    """The series that a folder or a pattern stands for, or None for a single file."""
    if path.is_dir():
        return series.in_folder(path)
    if not series.is_pattern(path):
        return None
    if not (paths := series.matching(path)):
        raise InputError(f"no file matches {path}")
    return paths


def _open(reference: str, folder: Path, keys: FileKeys | None = None) -> Stored:
    """One file, or a series whose files make the first axis."""
    path, inside = split_reference(reference, folder)
    name = f"{path}:{inside}" if inside else str(path)
    with reading(name):
        paths = files_named(path) if reference.strip() else None
    if paths is None:
        return _open_file(path, inside, keys)
    numberings = numbering(name, paths)
    if keys and keys.join and len(keys.file) == 1:
        joined = _join([_open_file(each, inside, keys) for each in paths])
        return replace(joined, name=name, numberings=tuple(replace(one, used=()) for one in numberings))

    def arranged(outer: tuple[int, ...]) -> Stored:
        names = [str(each) for each in paths]
        opened = combined.stacked(names, lambda n: _open_file(paths[n], inside, keys).opened, outer)
        return Stored(name, *opened, numberings=numberings)

    grid = series.grid(paths)
    return replace(arranged((len(paths),)), unfolded=arranged(grid) if grid else None)


def _open_file(path: Path, inside: str | None, keys: FileKeys | None) -> Stored:
    name, suffix = f"{path}:{inside}" if inside else str(path), path.suffix.lower()
    with reading(name):
        with existing(path).open("rb") as file:
            head = file.read(2056)
        if keys and keys.dtype and keys.shape:
            dtype = np.dtype(keys.dtype).newbyteorder(keys.byte_order)
            return Stored(name, *formats.raw(path, dtype, tuple(keys.shape), keys.header_bytes))
        if head.startswith(b"\x93NUMPY"):
            return Stored(name, *formats.npy(path))
        if head[:4] in (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"):
            return Stored(name, *formats.tiff(path))
        if is_hdf5(head):
            return Stored(name, *formats.hdf5(path, inside, matlab=head.startswith(b"MATLAB")))
        if header := pixet.header_of(path):
            return Stored(name, *pixet.frames(path, header))
        if suffix in series.RAW_SUFFIXES:
            example = '{ file = "...", dtype = "uint16", shape = [rows, columns] }'
            raise InputError(f"{path} is raw, so give its type and shape, as in {example}")
        if head.startswith(b"PK"):
            return Stored(name, *formats.npz(path, inside))
        if head.startswith(b"MATLAB"):
            return Stored(name, *formats.mat(path, inside), whole=True)
        if suffix in metaimage.SUFFIXES:
            return Stored(name, *metaimage.image(path), whole=metaimage.is_compressed(path))
        if suffix in series.PICTURE_SUFFIXES:
            return Stored(name, *formats.picture(path))
        if suffix in series.FABIO_SUFFIXES:
            return Stored(name, *formats.detector_image(path))
        if suffix == ".txt" and not inside and (matrix := pixet.text_matrix(path)):
            return Stored(name, *matrix)
        if suffix in lists.SUFFIXES:
            return replace(_in_memory(lists.read_list(path, inside)), name=name)
    raise InputError(f"{path} is not a .npy, .npz, HDF5, .mat, TIFF or other file of arrays that ctrecon reads")


def is_hdf5(head: bytes) -> bool:
    return any(head[at : at + 4] == b"\x89HDF" for at in (0, 512, 1024, 2048))
