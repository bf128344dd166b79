"""Each file format as a shape, a type and a way to fetch a part."""

import math
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import lru_cache
from io import BytesIO
from pathlib import Path
from typing import IO, Any

import numpy as np

from ctrecon.errors import InputError, suggest

Index = tuple[slice, ...]
Opened = tuple[tuple[int, ...], np.dtype, Callable[[Index], Any]]
_PIECE = 1 << 24  # bytes read at a time
_KEPT = 1 << 26  # bytes of an .npz member that are kept once read, as reaching any part unpacks all before it
_SKIP = 1 << 16  # bytes in a frame, above which it pays to pass over the rows that are not wanted
_MOST_PACKING = 10**5  # times, by which even an empty image can be compressed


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
    with opener() as file:
        header = np.lib.format.read_array_header_1_0
        if np.lib.format.read_magic(file) != (1, 0):
            header = np.lib.format.read_array_header_2_0
        shape, fortran, dtype = header(file)
        start = file.tell()
    return _streamed(opener, length, start, shape, dtype, fortran)


def _streamed(
    opener: Callable[[], IO[bytes]], length: int, start: int, shape: tuple[int, ...], dtype: np.dtype, fortran: bool
) -> Opened:
    """Values one after another from the byte `start`. A memory map would count the whole file against the process."""
    needed = math.prod(shape) * dtype.itemsize
    if not dtype.hasobject and start + needed > length:
        raise ValueError(f"its shape {shape} needs {needed / 1e9:.3g} GB of memory, but it has {length} bytes")

    def read(file: IO[bytes], at: int, sizes: tuple[int, ...], index: Index) -> np.ndarray:
        if not sizes:
            file.seek(at)
            return np.frombuffer(file.read(dtype.itemsize), dtype)[0]
        places, stride = range(sizes[0])[index[0]], math.prod(sizes[1:]) * dtype.itemsize
        if stride > _PIECE or (len(sizes) > 1 and stride > _SKIP and 2 * len(range(sizes[1])[index[1]]) < sizes[1]):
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


def raw(path: Path, dtype: np.dtype, shape: tuple[int, ...], start: int = 0) -> Opened:
    """A file that holds just these values, after `start` bytes of header."""
    length, needed = path.stat().st_size, start + math.prod(shape) * dtype.itemsize
    if length != needed:
        header = f" after {start} bytes of header" if start else ""
        raise InputError(f"{path} has {length} bytes, but {dtype.name} of the shape {shape}{header} makes {needed}")
    return _streamed(lambda: path.open("rb"), length, start, shape, dtype, False)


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

    @lru_cache(1)
    def unpacked() -> bytes:
        with opener() as file:
            return file.read(length)

    with zipfile.ZipFile(path) as archive:
        length = archive.getinfo(member).file_size
    return _npy((lambda: BytesIO(unpacked())) if length <= _KEPT else opener, length)


def open_hdf5(path: Path) -> Any:
    """To read, with the compressions that detectors use: bitshuffle, LZ4, Blosc, Zstandard and more."""
    import h5py
    import hdf5plugin  # noqa: F401

    return h5py.File(path, "r", locking=False)


def _absent_sources(dataset: Any) -> list[str]:
    """The files that a virtual dataset draws on, and that are in none of the places where HDF5 looks."""
    folder = Path(dataset.file.filename).parent
    names = {source.file_name for source in dataset.virtual_sources()} if dataset.is_virtual else set()

    def is_there(name: str) -> bool:
        moved = folder / Path(name).name if Path(name).is_absolute() else Path(name)
        return name == "." or "%" in name or (folder / name).exists() or moved.exists()

    return sorted(name for name in names if not is_there(name))


def hdf5(path: Path, inside: str | None, matlab: bool) -> Opened:
    """MATLAB writes its axes in reverse."""
    import h5py

    order = -1 if matlab else 1
    with open_hdf5(path) as file:
        if not (inside and isinstance(file.get(inside), h5py.Dataset)):
            if inside and isinstance(link := file.get(inside, getlink=True), h5py.ExternalLink):
                raise InputError(f"{path}:{inside} is a link to {link.filename}:{link.path}, which is missing")
            names: list[str] = []
            file.visititems(lambda name, item: names.append(name) if isinstance(item, h5py.Dataset) else None)
            inside = _choose(path, inside, (name for name in names if not name.startswith("#")))
        shape, dtype = file[inside].shape, file[inside].dtype
        if absent := _absent_sources(file[inside]):  # HDF5 would fill their frames with zeros, and say nothing
            raise InputError(f"{path}:{inside} takes its values from {absent[0]}, which is missing")

    def fetch(index: Index) -> np.ndarray:
        with open_hdf5(path) as file:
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
        elif series.dataoffset is not None:  # not compressed, and in one piece
            stored = dtype.newbyteorder(file.byteorder)
            return _streamed(lambda: path.open("rb"), path.stat().st_size, series.dataoffset, shape, stored, False)
        if math.prod(shape) * dtype.itemsize > _MOST_PACKING * file.filehandle.size and not series.is_multifile:
            raise ValueError(f"its {file.filehandle.size} bytes cannot hold the shape {shape}")
        paged = shape[len(shape) - len(page) :] == page and len(file.pages) * math.prod(page) == math.prod(shape)
    outer = len(shape) - len(page)

    def checked(page: Any) -> Any:
        """tifffile would set aside as much memory as a page claims to have in the file."""
        if page is not None and max(page.databytecounts, default=0) > page.parent.filehandle.size:
            raise ValueError("a page is longer than the file")
        return page

    def fetch(index: Index) -> np.ndarray:
        with tifffile.TiffFile(path) as file:
            if not paged:
                for page in file.series[0]:
                    checked(page)
                return file.series[0].asarray()[index].copy()
            numbers = np.arange(math.prod(shape[:outer])).reshape(shape[:outer])[index[:outer]]
            pages = np.stack([checked(file.pages[int(n)]).asarray()[index[outer:]] for n in np.ravel(numbers)])
        return pages.reshape(np.shape(numbers) + pages.shape[1:])

    return shape, dtype, fetch


def picture(path: Path) -> Opened:
    """A grey PNG or BMP."""
    import imagecodecs

    values = imagecodecs.imread(path, codec=path.suffix[1:].lower())
    if values.ndim == 3:
        if values.shape[2] > 2 and np.ptp(values[..., :3], axis=2).any():
            raise InputError(f"{path} is in colour, so its values are not a detector's")
        values = values[..., 0]
    return values.shape, values.dtype, values.__getitem__


def detector_image(path: Path) -> Opened:
    """EDF, CBF and the other formats that FabIO knows."""
    import fabio

    with fabio.open(str(path)) as image:
        first, count = np.array(image.data), image.nframes
    if count == 1:
        return first.shape, first.dtype, first.__getitem__

    def fetch(index: Index) -> np.ndarray:
        with fabio.open(str(path)) as image:
            return np.stack([image.get_frame(n).data[index[1:]] for n in range(count)[index[0]]])

    return (count, *first.shape), first.dtype, fetch
