"""The finished steps of a calibration, so that one which was stopped need not make them again.

A resumed calibration runs from the top, and takes each fit and each draft image from its file. That file is named by a
hash of all that the step began with, so a step of other data, or of another course of the work, is never found.
"""

import hashlib
import logging
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, fields, is_dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon._version import __version__
from ctrecon.errors import InputError
from ctrecon.reconstruction.pieces import Pieces
from ctrecon.scan.inputs import inputs_of, meaning
from ctrecon.scan.scan import Scan

log = logging.getLogger("ctrecon")


@dataclass
class _Work:
    pieces: Pieces
    origin: str
    resume: bool
    restored: int = 0


_work: ContextVar[_Work | None] = ContextVar("calibration", default=None)


@contextmanager
def keeping_steps(folder: Path | None, resume: bool, scan: Scan) -> Iterator[None]:
    """Each `step` inside is saved in `folder`, if there is one."""
    if folder is None:
        yield
        return
    try:
        if folder.exists() and not folder.is_dir():
            raise InputError(f"checkpoint: a calibration needs a folder, and {folder} is a file")
    except OSError as error:
        raise InputError(f"checkpoint: {folder} cannot be a folder: {error.strerror}") from None
    hashes = [given.fingerprint(False).get("sha256") for given in inputs_of(scan.description, scan.folder).values()]
    work = _Work(
        Pieces(folder), _hash([__version__, meaning(scan.description, scan.folder, scan.format), hashes]), resume
    )
    token = _work.set(work)
    try:
        yield
    finally:
        _work.reset(token)
    if work.restored:
        log.info("%d of the calibration's steps were made before.", work.restored)


def step(beginning: list[Any], make: Callable[[], np.ndarray]) -> np.ndarray:
    """What `make` returns. It may depend only on the scan, and the arrays, numbers and dataclasses in `beginning`."""
    if not (work := _work.get()):
        return make()
    name = _hash([work.origin, beginning])
    if work.resume and (found := work.pieces.read(name, lambda file, _: file["values"][...])) is not None:
        work.restored += 1
        return found
    work.pieces.save(name, {"values": (made := make())}, {})
    return made


def _hash(value: Any) -> str:
    if is_dataclass(value):
        value = [getattr(value, field.name) for field in fields(value)]
    if isinstance(value, list | tuple):
        content = repr([_hash(item) for item in value]).encode()
    elif isinstance(value, np.ndarray):
        content = repr((value.shape, value.dtype)).encode() + value.tobytes()
    else:
        content = repr(value).encode()
    return hashlib.sha256(content).hexdigest()[:32]
