"""Writing so that a kill or a full disk never damages what was there."""

import logging
import os
import re
import tempfile
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from ctrecon.errors import InputError, RunError

# The endings by which other programs choose how to open a file, for each kind that is written.
_ENDINGS = {
    "HDF5": (".h5", ".hdf5", ".hdf", ".nxs", ".nx"),
    "CSV": (".csv", ".txt", ".dat"),
    "HTML": (".html", ".htm"),
    "a folder": (),
}
log = logging.getLogger("ctrecon")


def warn_of_ending(path: Path, kind: str, advice: str = "") -> None:
    """If the name promises another kind of file than is written. A number, as in run_0.5, promises none."""
    if re.fullmatch(r"\.[a-z][a-z0-9]{0,3}", ending := path.suffix.lower()) and ending not in _ENDINGS[kind]:
        log.warning("%s is written as %s, although its name ends in %s.%s", path, kind, ending, advice and f" {advice}")


def claim(path: Path, overwrite: bool = True) -> None:
    """Make the folder of `path`, or refuse now rather than after the work."""
    try:
        if path.is_dir():
            raise InputError(f"{path} is a folder; the output needs a file name")
        if path.exists() and not overwrite:
            raise InputError(f"{path} exists; use --overwrite to replace it")
        path.parent.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=path.parent).close()
    except OSError as error:
        raise InputError(f"{path}: cannot write in {path.parent}: {error.strerror}") from None


def partial_name(path: Path) -> Path:
    return path.with_name(f".partial-{uuid.uuid4().hex[:8]}-{path.name[-100:]}")


def publish(partial: Path, path: Path) -> None:
    with partial.open("rb+") as file:
        os.fsync(file.fileno())
    partial.replace(path)


@contextmanager
def atomic(path: Path) -> Iterator[Path]:
    """Yield a name to write to. The file takes the place of `path` only once it is whole."""
    claim(path)
    partial = partial_name(path)
    try:
        yield partial
        publish(partial, path)
    except OSError as error:
        raise RunError(f"{path} could not be written, and is as it was: {error}") from None
    finally:
        partial.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomic(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


def escape(name: str, unsafe: str = r"[/%]|^\.+$") -> str:
    """A name as one part of an HDF5 path, with what would break it percent-encoded."""
    return re.sub(unsafe, lambda found: "".join(f"%{ord(c):02X}" for c in found[0]), name)


def file_name(name: str) -> str:
    """A name as a file name that any system takes."""
    return escape(name, r'[/%\\<>:"|?*\x00-\x1f]|^\.+|[. ]$')
