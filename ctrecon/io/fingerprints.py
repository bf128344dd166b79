"""SHA-256 hashes of an input: a file, a series of files, or arrays in memory.

A fingerprint is a dict, as a result keeps it. It has `bytes`, and `sha256` or else `sha256_of_samples`. That of files
has their number too, and `dates`, a short hash of their sizes and times.
"""

import hashlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctrecon.arrays import to_host
from ctrecon.errors import InputError
from ctrecon.io import metaimage
from ctrecon.io.arrays import files_named, is_hdf5
from ctrecon.io.checksums import pieces

Fingerprint = dict[str, Any]
LARGE_BYTES = 1 << 28  # which take about a quarter of a second to hash
_SAMPLES, _SAMPLE_BYTES = 256, 1 << 16  # taken of a large input, in place of all of it
_DEEPEST_LINK = 4  # HDF5 files that lead to others; a detector's master file needs two


def files_behind(path: Path, inside: str | None) -> list[Path]:
    """All that is read for a file, folder or pattern: the files, their headers, and those that they point to."""
    found = []
    for file in files_named(path) or [path]:
        found.append(file)
        if (header := file.with_name(file.name + ".dsc")).is_file():
            found.append(header)
        if file.suffix.lower() in metaimage.SUFFIXES:
            values = metaimage.header_of(file)[0]["ElementDataFile"]
            found += [] if values.upper() == "LOCAL" else [file.parent / values]
        elif file.suffix.lower() not in (".tif", ".tiff", ".npy") and _is_hdf5(file):
            found += _linked_files(file, inside, _DEEPEST_LINK)
    return list(dict.fromkeys(found))


def _is_hdf5(path: Path) -> bool:
    with path.open("rb") as file:
        return is_hdf5(file.read(2056))


def _linked_files(path: Path, inside: str | None, depth: int) -> list[Path]:
    """Those in which a dataset's values lie. With no name given, the file holds just one dataset."""
    with h5py.File(path, "r", locking=False) as file:
        items = [file.get(inside) if inside else None]
        if items[0] is None:
            file.visititems(lambda _, item: items.append(item))
        found, sources = [], []
        for dataset in (item for item in items if isinstance(item, h5py.Dataset)):
            home = Path(dataset.file.filename)
            found += [home, *(_near(home, name) for name, _, _ in dataset.external or ())]
            if dataset.is_virtual:
                sources += [(_near(home, each.file_name), each.dset_name) for each in dataset.virtual_sources()]
    for source, name in dict.fromkeys(sources):
        found += [source, *_linked_files(source, name, depth - 1)] if depth and source.is_file() else []
    return found


def _near(home: Path, name: str) -> Path:
    """Where HDF5 finds a file that `home` names."""
    places = [home] if name == "." else [home.parent / name, home.parent / Path(name).name, Path(name)]
    return next((place for place in places if place.is_file()), places[0])


def size_and_dates(paths: Sequence[Path]) -> Fingerprint:
    """What can be told without reading."""
    states = [(status.st_size, status.st_mtime_ns) for status in map(os.stat, paths)]
    dates = hashlib.sha256(repr(states).encode()).hexdigest()[:16]
    return {"files": len(paths), "bytes": sum(size for size, _ in states), "dates": dates}


def of_files(paths: Sequence[Path], sampled: bool) -> Fingerprint:
    """A lone file has the hash that sha256sum gives. Several have that of their hashes, one to a line."""
    before = size_and_dates(paths)
    if sampled and before["bytes"] > LARGE_BYTES:
        found = {"sha256_of_samples": _hash(_file_samples(paths))}
    else:
        each = [_file_hash(path) for path in paths]
        found = {"sha256": each[0] if len(each) == 1 else _hash(f"{line}\n".encode() for line in each)}
    if size_and_dates(paths) != before:
        raise InputError("it changed while it was read")
    return before | found


def _file_hash(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _evenly(length: int, count: int) -> list[int]:
    """At most so many places among `length`, with the first and the last."""
    return np.unique(np.linspace(0, max(length - 1, 0), count).astype(int)).tolist()


def _file_samples(paths: Sequence[Path]) -> Iterator[bytes]:
    chosen = [paths[n] for n in _evenly(len(paths), _SAMPLES)]
    for path in chosen:
        with path.open("rb") as file:
            starts = _evenly(path.stat().st_size - _SAMPLE_BYTES + 1, _SAMPLES // len(chosen) + 2)
            for start in starts:
                file.seek(start)
                yield file.read(_SAMPLE_BYTES)


def of_arrays(arrays: Sequence[Any], sampled: bool) -> Fingerprint:
    """Of each array's type, shape and values in C order. It may be on a GPU."""
    size = sum(array.nbytes for array in arrays)
    sampled = sampled and size > LARGE_BYTES

    def contents() -> Iterator[Any]:
        for array in arrays:
            yield f"{array.dtype.str}{tuple(array.shape)}".encode()
            for piece in _array_samples(array) if sampled else pieces(array):
                yield np.ascontiguousarray(to_host(piece)).reshape(-1).view(np.uint8)

    return {"bytes": size, "sha256_of_samples" if sampled else "sha256": _hash(contents())}


def _array_samples(array: Any) -> Iterator[Any]:
    """Stretches along the last axis."""
    for place in _evenly(array.size, 16 * _SAMPLES):
        *outer, last = map(int, np.unravel_index(place, array.shape))
        start = max(last - _SAMPLES, 0)
        yield array[*outer, start : last + _SAMPLES]


def _hash(parts: Iterator[Any]) -> str:
    digest = hashlib.sha256()
    for part in parts:
        digest.update(part)
    return digest.hexdigest()
