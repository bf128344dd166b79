"""ctrecon's own HDF5 files: results, calibrations and checkpoints. Each carries its kind and a format version.

Two things show damage. The `seal` covers every byte of a file that nobody has touched. The `checksums` cover each
dataset and attribute, and still hold after a user has added something of their own.
"""

import io
import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path
from typing import Any, Protocol

import h5py

from ctrecon._version import __version__
from ctrecon.errors import InputError, RunError
from ctrecon.io import checksums, seal
from ctrecon.io.text import existing

_LAYOUT = ("v108", "v108")  # the oldest in which HDF5 keeps checksums of its own headers
_LARGE_BYTES = 1 << 20  # from which a dataset is checked apart from the rest of its file
_ALIGNED = {"alignment_threshold": _LARGE_BYTES, "alignment_interval": 64}  # so that such a one can be mapped


class Team(Protocol):
    """Processes that read one file together, as `Ranks` are."""

    rank: int
    size: int

    def gather(self, value: Any) -> list[Any]: ...


class _Patient(io.FileIO):
    """Holds back a failure to write until HDF5 has closed the file. If HDF5 sees one, it may crash the process."""

    failure: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = error
            return size or 0


@contextmanager
def writing(path: Path, kind: str, version: int, *, last: bool = True) -> Iterator[h5py.File]:
    """Make the file, or add to it if it is there.

    The `last` to write reads it all back for its checksums. Ranks that take turns leave that to the last of them.
    """
    new, extents = not path.exists(), []
    with _Patient(path, "w+" if new else "r+") as raw:
        with h5py.File(raw, "w" if new else "r+", libver=_LAYOUT, **_ALIGNED) as file:
            if new:
                file.attrs.update(ctrecon_kind=kind, ctrecon_format=version, ctrecon_version=__version__)
            file.attrs[checksums.ATTRIBUTE] = "unfinished"
            yield file
            file.flush()
            if last and not raw.failure:
                extents = _large_extents(file, checksums.record(file))
        if last and not raw.failure:
            seal.append(raw, extents)
        if raw.failure:
            raise raw.failure


def _large_extents(file: h5py.File, crcs: dict[str, int]) -> list[seal.Extent]:
    extents = []
    for name, crc in crcs.items():
        dataset = file[name]
        start = dataset.id.get_offset()  # None unless its values lie in one piece
        if start is not None and dataset.nbytes >= _LARGE_BYTES and dataset.dtype.kind in "biufc":
            extents.append(seal.Extent(start, start + dataset.nbytes, crc, name))
    return extents


@contextmanager
def reading(
    path: Path, kind: str, newest: int, *, large_arrays: bool = True, team: Team | None = None
) -> Iterator[h5py.File]:
    """The file, once it is known to be whole.

    Args:
        path: The file.
        kind: What it should be: "result", "checkpoint" or "calibration".
        newest: The last format that the caller knows.
        large_arrays: False spares the check of datasets of a megabyte or more, for a caller that reads none.
        team: Processes that all make this call, and share the check.
    """
    with opened(path, kind, newest, large_arrays=large_arrays, team=team) as (file, _):
        yield file


def verify(path: Path, kind: str, newest: int, *, team: Team | None = None) -> None:
    """Raise an InputError unless the file is whole."""
    with opened(path, kind, newest, team=team):
        pass


@contextmanager
def opened(
    path: Path, kind: str, newest: int, *, large_arrays: bool = True, team: Team | None = None
) -> Iterator[tuple[h5py.File, io.FileIO]]:
    """As `reading`, with the bytes too. Both are of the file that was checked, even if another takes its name."""
    expected: tuple[type[Exception], ...] = (OSError, KeyError, json.JSONDecodeError)
    try:
        with io.FileIO(existing(path)) as raw:
            if found := seal.find(raw):
                by_size = sorted(found.extents, key=lambda extent: extent.start - extent.stop) if large_arrays else []
                fault = found.fault(raw, by_size[team.rank :: team.size] if team else by_size)
            else:
                fault, expected = _fault_without_seal(path.absolute(), _state(raw)), (Exception,)
            if fault := next(filter(None, team.gather(fault) if team else [fault]), ""):
                raise InputError(_refusal(path, kind, fault, sealed=found is not None))
            with h5py.File(raw, "r") as file:
                if "ctrecon_format" not in file.attrs or file.attrs.get("ctrecon_kind", "result") != kind:
                    raise InputError(f"{path} is not a ctrecon {kind}")
                if file.attrs["ctrecon_format"] > newest:
                    raise InputError(f"{path} has format {file.attrs['ctrecon_format']}, which needs a newer ctrecon")
                yield file, raw
    except (InputError, RunError, MemoryError):
        raise
    except expected as error:
        raise InputError(_refusal(path, kind, str(error), sealed=False)) from None


def _refusal(path: Path, kind: str, fault: str, sealed: bool) -> str:
    if sealed:
        cure = "start again, with --overwrite in place of --resume" if kind == "checkpoint" else "make it again"
        return f"{path} is damaged: {fault}. Use another copy of it, or {cure}"
    if fault.startswith("the attribute ctrecon_format of / does not"):
        return f"{path} is damaged, or needs a newer ctrecon: {fault}"
    if fault.endswith(("its checksum", "is missing")):
        return (
            f"{path} is truncated, damaged or edited: {fault}. "
            f"If the change is your own, delete the file's attribute {checksums.ATTRIBUTE}"
        )
    return f"{path} is truncated, damaged or not a ctrecon {kind} ({fault})"


def _state(file: io.FileIO) -> tuple[int, ...]:
    status = os.fstat(file.fileno())
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@lru_cache(64)
def _fault_without_seal(path: Path, state: tuple[int, ...]) -> str:
    """Starting a process is slow, so a file is checked again only if its `state` has changed."""
    return checksums.fault_found_apart(path)
