"""Keeping outputs off the files that are read, under whatever name they go."""

import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import suppress
from fnmatch import fnmatchcase
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.io import series


def keep_off(inputs: Iterable[Path], outputs: Collection[Path]) -> None:
    """Refuse an output that is an input, or would be read as one. Inputs are files, folders of frames or patterns."""
    present = {identity: path for path in outputs if (identity := _identity(path))}
    for given in inputs:
        for file in _files(given) if present else ():
            if (identity := _identity(file)) and (path := present.get(identity)):
                same = (
                    "itself an input" if os.path.abspath(path) == os.path.abspath(file) else f"{file} itself, an input"
                )
                raise InputError(f"{path} is {same}, and inputs are never changed; choose another name")
        if path := _new_frame(given, outputs):
            raise InputError(f"{path} would be taken for one of the frames of {given}; choose another folder")


def _identity(path: Path) -> tuple[int, int] | None:
    """The same for all names of one file, through links of either kind."""
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _files(given: Path) -> Iterator[Path]:
    with suppress(OSError):
        if given.is_dir():
            files = series.frame_files(given)
        else:
            files = series.matching(given.absolute()) if series.is_pattern(given) else [given]
        for file in files:
            yield from (file, *_companions(file))


def _companions(file: Path) -> Iterator[Path]:
    """The other files that are read when this one is."""
    import h5py

    from ctrecon.io import metaimage

    yield from (file.with_name(file.name + ending) for ending in (".dsc", ".idx"))
    if file.suffix.lower() in series.FRAME_SUFFIXES:
        return
    with suppress(OSError, InputError, KeyError, RuntimeError, ValueError):  # its reader says what is wrong with it
        if file.suffix.lower() in metaimage.SUFFIXES:
            yield file.parent / metaimage.header_of(file)[0]["ElementDataFile"]
        elif h5py.is_hdf5(file):
            yield from (file.parent / name for name in _linked_from(file))


def _linked_from(path: Path) -> list[str]:
    """The files in which an HDF5 file, such as a detector's master file, keeps its data."""
    import h5py

    names: list[str] = []

    def visit(name: str, link: object) -> None:
        if isinstance(link, h5py.ExternalLink):
            names.append(link.filename)
        elif isinstance(link, h5py.HardLink) and isinstance(item := file[name], h5py.Dataset):
            names.extend(source.file_name for source in (item.virtual_sources() if item.is_virtual else ()))
            names.extend(part[0] for part in item.external or ())

    with h5py.File(path, "r", locking=False) as file:
        file.visititems_links(visit)
    return names


def _new_frame(given: Path, outputs: Collection[Path]) -> Path | None:
    """An output that would join this series, or stand beside it as a second one."""
    with suppress(OSError):
        if given.is_dir():
            endings = set(series.FRAME_SUFFIXES)
            if any(file.suffix.lower() != ".txt" for file in series.frame_files(given)):
                endings.remove(".txt")  # which is then taken for notes
            here = (path for path in outputs if _identity(path.parent) == _identity(given))
            return next((path for path in here if path.suffix.lower() in endings), None)
        if series.is_pattern(given):
            return next((path for path in outputs if _matches(path, given)), None)
    return None


def _matches(path: Path, pattern: Path) -> bool:
    parts, wanted = Path(os.path.realpath(path)).parts, Path(os.path.realpath(pattern)).parts
    return len(parts) == len(wanted) and all(a == b or fnmatchcase(a, b) for a, b in zip(parts, wanted, strict=True))
