"""Each file format as a shape, a type and a way to fetch a part."""

import math
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from pathlib import Path
from typing import IO, Any

import numpy as np

from ctrecon.errors import InputError, suggest

Index = tuple[slice, ...]
Opened = tuple[tuple[int, ...], np.dtype, Callable[[Index], Any]]
_PIECE = 1 << 24  # bytes read at a time


def _choose(path: Path, inside: str | None, names: Iterable[str]) -> str:
    names = list(names)
    wanted = (inside or "").strip("/")
    for spelling in (wanted, wanted.replace(".", "/")):
        if spelling in names:
            return spelling
    if not wanted and len(names) == 1:
        return names[0]
    fault = f"has no array {wanted!r}" if wanted else f'needs the name of an array, as in "{path.name}:name"'
    hint = suggest(wanted, names) if len(names) > 40 else ""
    raise InputError(f"{path} {fault}. It holds: {', '.join(names[:40]) or 'no arrays'}. {hint}".strip())


def _npy(opener: Callable[[], IO[bytes]], length: int) -> Opened:
    """Streamed, because a memory map would count the whole file against the process."""
    with opener() as file:
        header = np.lib.format.read_array_header_1_0
        if np.lib.format.read_magic(file) != (1, 0):
            header = np.lib.format.read_array_header_2_0
        shape, fortran, dtype = header(file)
        start = file.tell()
    needed = math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and start + needed > length:
        raise ValueError(f"its shape {shape} needs {needed / 1e9:.3g} GB of memory, but it has {length} bytes")

    def read(file: IO[bytes], at: int, sizes: tuple[int, ...], index: Index) -> np.ndarray:
        if not sizes:
            file.seek(at)
            return np.frombuffer(file.read(dtype.itemsize), dtype)[0]
        places, stride = range(sizes[0])[index[0]], math.prod(sizes[1:]) * dtype.itemsize
        if stride > _PIECE:
            return np.stack([read(file, at + n * stride, sizes[1:], index[1:]) for n in places])
        pieces, count = [], max(1, _PIECE // (stride * places.step))
        for some in (places[n : n + count] for n in range(0, len(places), count)):
            file.seek(at + some[0] * stride)
            block = np.frombuffer(file.read((some[-1] + 1 - some[0]) * stride), dtype).reshape(-1, *sizes[1:])
            pieces.append(block[:: places.step, *index[1:]].copy())
        return np.concatenate(pieces)

    def fetch(index: Index) -> np.ndarray:
        with opener() as file:
            return read(file, start, shape[::-1], index[::-1]).T if fortran else read(file, start, shape, index)

    return shape, dtype, fetch


def npy(path: Path) -> Opened:
    return _npy(lambda: path.open("rb"), path.stat().st_size)


def npz_names(path: Path) -> list[str]:
    with zipfile.ZipFile(path) as archive:
        return [name[:-4] for name in archive.namelist() if name.endswith(".npy")]


def npz(path: Path, inside: str | None) -> Opened:
    member = _choose(path, inside, npz_names(path)) + ".npy"

    def opener() -> IO[bytes]:
        with zipfile.ZipFile(path) as archive:
            return archive.open(member)

    with zipfile.ZipFile(path) as archive:
        return _npy(opener, archive.getinfo(member).file_size)


def hdf5(path: Path, inside: str | None, matlab: bool) -> Opened:
    """MATLAB writes its axes in reverse."""
    import h5py

    order = -1 if matlab else 1
    with h5py.File(path, "r", locking=False) as file:
        if not (inside and isinstance(file.get(inside), h5py.Dataset)):
            names: list[str] = []
            file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
            inside = _choose(path, inside, (name for name in names if not name.startswith("#")))
        shape, dtype = file[inside].shape, file[inside].dtype

    def fetch(index: Index) -> np.ndarray:
        with h5py.File(path, "r", locking=False) as file:
            values = np.asarray(file[inside][index[::order]])
        return values.T if matlab else values

    return shape[::order], dtype, fetch


def mat(path: Path, inside: str | None) -> Opened:
    from scipy.io import loadmat

    def walk(name: str, item: Any) -> Iterator[tuple[str, np.ndarray]]:
        if isinstance(item, np.ndarray) and item.dtype.names and item.size == 1:
            for field in item.dtype.names:
                yield from walk(f"{name}/{field}", item.flat[0][field])
        elif isinstance(item, np.ndarray) and item.dtype.kind in "biufc":
            yield name, item

    arrays = dict(pair for name, item in loadmat(path).items() for pair in walk(name, item))
    array = arrays[_choose(path, inside, arrays)]
    return array.shape, array.dtype, array.__getitem__


def tiff(path: Path) -> Opened:
    import tifffile

    with tifffile.TiffFile(path) as file:
        series = file.series[0]
        shape, dtype, page = series.shape, series.dtype, series.keyframe.shape
        if len(file.series) > 1 and all(other.shape == page for other in file.series):  # written a page at a time
            shape = (len(file.series), *page)
        paged = shape[len(shape) - len(page) :] == page and len(file.pages) * math.prod(page) == math.prod(shape)
    outer = len(shape) - len(page)

    def fetch(index: Index) -> np.ndarray:
        with tifffile.TiffFile(path) as file:
            if not paged:
                return file.series[0].asarray()[index].copy()
            numbers = np.arange(math.prod(shape[:outer])).reshape(shape[:outer])[index[:outer]]
            pages = np.stack([file.pages[int(n)].asarray()[index[outer:]] for n in np.ravel(numbers)])
        return pages.reshape(np.shape(numbers) + pages.shape[1:])

    return shape, dtype, fetch


def tiff_series(paths: list[Path]) -> Opened:
    """The files make the first axis."""
    shape, dtype, _ = tiff(paths[0])

    @lru_cache(1)
    def one(path: Path) -> Callable[[Index], Any]:
        try:
            found, _, fetch = tiff(path)
        except ValueError as error:
            raise InputError(f"{path} is not a whole TIFF file ({error})") from None
        if found != shape:
            raise InputError(f"{path} has the shape {found}, but {paths[0].name} has {shape}")
        return fetch

    return (len(paths), *shape), dtype, lambda index: np.stack([one(path)(index[1:]) for path in paths[index[0]]])
