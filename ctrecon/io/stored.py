"""ctrecon's own HDF5 files: results, calibrations and checkpoints. Each carries its kind and a format version."""

import io
import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from ctrecon._version import __version__
from ctrecon.errors import InputError
from ctrecon.io.text import existing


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
def writing(path: Path, kind: str, version: int) -> Iterator[h5py.File]:
    """Make the file, or add to it if it is there."""
    new = not path.exists()
    with _Patient(path, "w+" if new else "r+") as raw:
        with h5py.File(raw, "w" if new else "r+") as file:
            if new:
                file.attrs.update(ctrecon_kind=kind, ctrecon_format=version, ctrecon_version=__version__)
            yield file
        if raw.failure:
            raise raw.failure


@contextmanager
def reading(path: Path, kind: str, newest: int) -> Iterator[h5py.File]:
    existing(path)
    try:
        with h5py.File(path, "r", locking=False) as file:
            if "ctrecon_format" not in file.attrs or file.attrs.get("ctrecon_kind", "result") != kind:
                raise InputError(f"{path} is not a ctrecon {kind}")
            if file.attrs["ctrecon_format"] > newest:
                raise InputError(f"{path} has format {file.attrs['ctrecon_format']}, which needs a newer ctrecon")
            yield file
    except (OSError, KeyError, json.JSONDecodeError) as error:
        raise InputError(f"{path} is truncated, damaged or not a ctrecon {kind} ({error})") from None
