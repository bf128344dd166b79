"""Which process is writing what: locks on outputs, and the partial files that a killed process leaves."""

import os
import re
import socket
import sys
import uuid
import zlib
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

from ctrecon.errors import InputError
from ctrecon.io.signals import signals_held

_NAME_BYTES = 200  # of an output's name that go into a longer one; file systems take 255
_PARTIAL = re.compile(r"\.partial-(?:(?P<machine>[0-9a-f]{8})\.(?P<process>\d{1,9})\.)?[0-9a-f]{8}-(?P<name>.+)", re.S)


@contextmanager
def locked(path: Path) -> Iterator[bool]:
    """Refuse if another process holds `path`. Yields False where the file system keeps no locks.

    The system itself drops a lock when its process ends, however it ends, so a lock's file alone means nothing.
    """
    name = path.with_name(f".lock-{_end_of(path)}")
    try:
        descriptor = _take(name)
    except BlockingIOError:
        raise InputError(f"another run is writing {path}; wait for it to end, or choose another name") from None
    try:
        yield descriptor is not None
    finally:
        if descriptor is not None:
            with signals_held():
                with suppress(OSError):
                    name.unlink()
                os.close(descriptor)


def _take(name: Path) -> int | None:
    if sys.platform == "win32":
        return None
    import fcntl

    while True:
        try:
            descriptor = os.open(name, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW, 0o666)
        except OSError:
            return None
        try:
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
            with suppress(FileNotFoundError):  # its last holder may have removed it since it was opened
                if os.path.samestat(os.fstat(descriptor), name.stat()):
                    return descriptor
        except OSError as error:
            os.close(descriptor)
            if isinstance(error, BlockingIOError):
                raise
            with suppress(OSError):
                name.unlink()
            return None
        os.close(descriptor)


def partial_name(path: Path) -> Path:
    """A hidden name beside `path` with the same ending, which tells whose it is."""
    return path.with_name(f".partial-{_machine()}.{os.getpid()}.{uuid.uuid4().hex[:8]}-{_end_of(path)}")


def clear_partials(folder: Path, held: Collection[Path] = ()) -> None:
    """Remove those whose writer is gone: it has ended on this machine, or we hold the lock that it would have."""
    names = {_end_of(path) for path in held if path.parent == folder}
    with suppress(OSError):
        for found in filter(None, map(_PARTIAL.fullmatch, os.listdir(folder))):
            if found["name"] in names or (found["machine"] == _machine() and _has_ended(int(found["process"]))):
                with suppress(OSError):
                    (folder / found[0]).unlink()


def _end_of(path: Path) -> str:
    name = path.name
    while len(os.fsencode(name)) > _NAME_BYTES:
        name = name[1:]
    return name


@cache
def _machine() -> str:
    """Containers on one host may share its name, and yet number their processes apart."""
    name = socket.gethostname()
    with suppress(OSError):
        name += os.readlink("/proc/self/ns/pid")
    return f"{zlib.crc32(os.fsencode(name)):08x}"


def _has_ended(process: int) -> bool:
    if sys.platform == "win32":  # where signal 0 is no mere question
        return False
    try:
        os.kill(process, 0)
    except OSError as error:
        return isinstance(error, ProcessLookupError)
    return False
