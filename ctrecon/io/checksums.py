"""A checksum for each dataset and attribute of an HDF5 file, kept in one of its attributes.

HDF5 can crash or hang on a damaged file, so `fault_found_apart` runs this module as a program of its own. For that
it imports nothing of ctrecon.
"""

import json
import math
import os
import signal
import subprocess
import sys
import zlib
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import h5py
import numpy as np

ATTRIBUTE = "ctrecon_checksums"
PIECE_BYTES = 1 << 22  # read at a time
_STUCK_SECONDS = 2  # of processor time for one piece or attribute, which takes milliseconds
_VERDICT = "verdict: "


def record(file: h5py.File) -> dict[str, int]:
    """Store the checksums of all that the file holds. Returns the CRC-32 of each dataset's values."""
    entries: list[dict[str, Any]] = [
        {"path": path, "attribute": name} | _checksum(file, path, name) for path, name in _contents(file)
    ]
    file.attrs[ATTRIBUTE] = json.dumps(entries)
    return {entry["path"]: entry["crc32"] for entry in entries if entry["attribute"] is None}


def _contents(file: h5py.File) -> Iterator[tuple[str, str | None]]:
    """The path of each dataset with None, and the path and name of each attribute."""
    items = [file["/"]]
    file.visititems(lambda _, item: items.append(item))
    for item in items:
        if isinstance(item, h5py.Dataset):
            yield item.name, None
        yield from ((item.name, name) for name in item.attrs if name != ATTRIBUTE)


def _checksum(file: h5py.File, path: str, attribute: str | None) -> dict[str, Any]:
    values = file[path] if attribute is None else np.asarray(file[path].attrs[attribute])
    if values.dtype.hasobject:  # strings of any length
        values = np.array(np.asarray(values[()]).tolist())
    crc = 0
    for piece in pieces(values):
        crc = zlib.crc32(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data, crc)
    return {"dtype": values.dtype.str, "shape": list(values.shape), "crc32": crc}


def pieces(values: Any, outer: tuple[int, ...] = ()) -> Iterator[np.ndarray]:
    """A dataset or an array in its stored order, a few megabytes at a time."""
    shape = values.shape[len(outer) :]
    stride = math.prod(shape[1:]) * values.dtype.itemsize
    if not shape:
        yield np.asarray(values[outer], values.dtype)
    elif stride > PIECE_BYTES:
        for n in range(shape[0]):
            yield from pieces(values, (*outer, n))
    else:
        step = PIECE_BYTES // max(stride, 1)
        for start in range(0, shape[0], step):
            _keep_watch()
            yield values[*outer, start : start + step]


def fault(path: Path) -> str:
    """What is wrong with the file, or nothing. Whatever a user has added to it is passed over."""
    _keep_watch()
    try:
        with h5py.File(path, "r", locking=False) as file:
            if ATTRIBUTE not in file.attrs:
                _read_attributes(file)
                return ""
            for entry in json.loads(file.attrs[ATTRIBUTE]):
                _keep_watch()
                place, name = entry.pop("path"), entry.pop("attribute")
                called = place if name is None else f"the attribute {name} of {place}"
                if place not in file or (name is not None and name not in file[place].attrs):
                    return f"{called} is missing"
                if _checksum(file, place, name) != entry:
                    return f"{called} does not match its checksum"
    except Exception as error:  # h5py has many kinds for a damaged file
        return str(error) or type(error).__name__
    return ""


def _read_attributes(file: h5py.File) -> None:
    """Of a file without checksums, to learn at least that HDF5 can."""
    for path, name in _contents(file):
        _keep_watch()
        if name is not None:
            with suppress(TypeError):  # another program's, of a type that NumPy lacks
                file[path].attrs[name]


def fault_found_apart(path: Path) -> str:
    """As `fault`, but in another process if one can be started."""
    settings = {"PYTHONPATH": os.pathsep.join(map(str, sys.path)), "OPENBLAS_NUM_THREADS": "1"}
    command = [sys.executable or "", "-P", __file__, str(path)]
    try:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, capture_output=True, env=os.environ | settings)
    except OSError:
        return fault(path)
    _, ended, verdict = done.stdout.decode(errors="replace").partition(_VERDICT)
    if ended:
        return json.loads(verdict)
    if done.returncode >= 0:  # Python did not get as far as the file
        return fault(path)
    if -done.returncode in (signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGUSR1, signal.SIGUSR2):
        return fault_found_apart(path)  # the signal was meant for the whole job
    return "HDF5 cannot follow its structure"


def _keep_watch() -> None:
    """As a program, end by a signal unless this is called again soon."""
    if __name__ == "__main__" and hasattr(signal, "setitimer"):
        signal.setitimer(signal.ITIMER_PROF, _STUCK_SECONDS)


if __name__ == "__main__":
    with suppress(ImportError):
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    print(_VERDICT + json.dumps(fault(Path(sys.argv[1]))), flush=True)
