"""The folder of what is slow to make: compiled kernels, tube spectra and the receipts of self-checks.

Nothing depends on it. An entry ends in a checksum, so a damaged one is made again, and a folder that cannot be written
costs only time. Processes that share the folder wait for each other's entries rather than make them twice.
"""

import hashlib
import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ctrecon.io.output import partial_name

if sys.platform != "win32":
    import fcntl

PATIENCE_SECONDS = 30.0  # for another process's entry. A kernel takes about one, so by then that process is stuck
_POLL_SECONDS = 0.02
_LITTER_SECONDS = 3600  # after which a partial file can only be that of a killed process
_SEAL_BYTES = hashlib.sha256().digest_size
_unwritable: set[Path | None] = set()
_said: set[str] = set()
log = logging.getLogger("ctrecon")


class Busy(Exception):
    """Another process or thread is making that entry."""


def folder() -> Path | None:
    """$CTRECON_CACHE, or the user's cache. It may not exist yet. None for a user with no home."""
    if chosen := os.environ.get("CTRECON_CACHE"):
        return Path(chosen)
    try:
        return Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ctrecon"
    except RuntimeError:
        return None


def warn_once(message: str) -> None:
    if message not in _said:
        _said.add(message)
        log.warning("%s", message)


def read(name: str) -> bytes | None:
    """The entry, if it is there and whole."""
    home = folder()
    try:
        if home is None or not (home / name).is_file():
            return None
        stored = (home / name).read_bytes()
    except OSError:
        return None
    content = stored[:-_SEAL_BYTES]
    if stored[-_SEAL_BYTES:] == _seal(name, content):
        return content
    warn_once(f"the cache {home} held a damaged file, which is made again.")
    return None


def write(name: str, content: bytes) -> None:
    """If the folder takes it."""
    home = folder()
    if home is None:
        return _give_up(home, "there is no home folder")
    partial = partial_name(home / name)
    try:
        home.mkdir(parents=True, exist_ok=True)
        _clear_litter(home)
        partial.write_bytes(content + _seal(name, content))
        partial.replace(home / name)
    except OSError as error:
        with suppress(OSError):
            partial.unlink()
        _give_up(home, "it is not a folder" if isinstance(error, FileExistsError) else str(error.strerror))


def kept(name: str, make: Callable[[], bytes], wait: bool = True) -> bytes:
    """The entry, made and stored if need be. While another is making it, waits, or else raises Busy."""
    if (content := read(name)) is not None:
        return content
    with _turn(name, wait):
        if (content := read(name)) is None:
            write(name, content := make())
    return content


def _seal(name: str, content: bytes) -> bytes:
    """It covers the name too, so that one entry cannot pass for another."""
    return hashlib.sha256(name.encode() + b"\0" + content).digest()


def _give_up(home: Path | None, cause: str) -> None:
    if home not in _unwritable:
        _unwritable.add(home)
        warn_once(
            f"the cache {home or 'folder'} cannot be written ({cause}), so each run makes its kernels and spectra "
            "again. Set CTRECON_CACHE to another folder."
        )


def _clear_litter(home: Path) -> None:
    for path in home.glob(".partial-*"):
        with suppress(OSError):
            if path.stat().st_mtime < time.time() - _LITTER_SECONDS:
                path.unlink()


@contextmanager
def _turn(name: str, wait: bool) -> Iterator[None]:
    """Holds the entry's lock, or waits until its holder has finished. The system frees the lock of a killed process.

    A lock only saves work, so where there can be none, as on some shared disks, the caller goes on without.
    """
    home, descriptor = folder(), None
    if home is not None and home not in _unwritable:
        with suppress(OSError):
            home.mkdir(parents=True, exist_ok=True)
            descriptor = os.open(lock := home / f".lock-{name}", os.O_RDWR | os.O_CREAT, 0o666)
    if descriptor is None:
        yield
        return
    try:
        if _is_held(descriptor):
            if not wait:
                raise Busy(name)
            _await_holder(descriptor)
        try:
            yield
        finally:
            with suppress(OSError):
                lock.unlink()
    finally:
        _release(descriptor)
        os.close(descriptor)


def _await_holder(descriptor: int) -> None:
    """The lock is not kept. If its holder failed, those who waited should work side by side, and not in turn."""
    end = time.monotonic() + PATIENCE_SECONDS
    while _is_held(descriptor) and time.monotonic() < end:
        time.sleep(_POLL_SECONDS)
    _release(descriptor)


def _is_held(descriptor: int) -> bool:
    """Whether another has the lock. If not, it is taken."""
    try:
        if sys.platform != "win32":
            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return isinstance(error, BlockingIOError)
    return False


def _release(descriptor: int) -> None:
    with suppress(OSError):
        if sys.platform != "win32":
            fcntl.flock(descriptor, fcntl.LOCK_UN)
