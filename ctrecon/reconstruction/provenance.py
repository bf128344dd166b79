"""What a result keeps of where it came from, and whether that is still so. docs/results.md lists the record."""

import os
import platform
import sys
from contextlib import suppress
from datetime import UTC, datetime
from pathlib import Path
from threading import Thread
from typing import TYPE_CHECKING, Any

from ctrecon._version import __version__
from ctrecon.errors import InputError
from ctrecon.io import stored
from ctrecon.io.fingerprints import Fingerprint
from ctrecon.io.text import read_toml
from ctrecon.scan.inputs import CHANGED, MISSING, UNKNOWN, Input, inputs_of, meaning
from ctrecon.scan.response import FORMAT

if TYPE_CHECKING:
    from ctrecon.backend.base import Backend
    from ctrecon.backend.ranks import Ranks
    from ctrecon.reconstruction.options import Options
    from ctrecon.scan.scan import Scan

DESCRIPTION = "description"  # its key among the inputs
# Those that can change a result. The first few serve even where a cache has spared their import.
_ALWAYS = ("numpy", "scipy", "h5py", "xraylib", "spekpy")
_IF_USED = ("cupy", "astra", "mpi4py", "tifffile", "imagecodecs", "fabio", "hdf5plugin")


class Provenance:
    """Made as a run begins. The first rank hashes the inputs on a thread, while the run goes on."""

    def __init__(self, scan: "Scan", options: "Options", backend: "Backend", ranks: "Ranks") -> None:
        self._ranks, self._device = ranks, _device(backend)
        self._record: dict[str, Any] = {
            "description": str(scan.folder / scan.path.name) if scan.path else None,
            "began": datetime.now(UTC).isoformat(timespec="seconds"),
            "system": f"{platform.system()} {platform.release()} {platform.machine()}",
            "ranks": ranks.size,
            "threads": backend.threads,
        }
        self._thread: Thread | None = None
        if ranks.rank == 0:
            inputs, sampled = inputs_of(scan.description, scan.folder), options.binning > 1 or bool(options.slices)
            self._record["calibrations"] = _calibration_notes(inputs)
            # Arrays on a GPU are hashed here, by the thread that has chosen the device.
            first = {key: given.fingerprint(sampled) for key, given in inputs.items() if _on_gpu(given)}
            self._record["inputs"] = _description_file(scan) | dict.fromkeys(inputs) | first
            self._thread = Thread(target=self._hash, args=(scan, inputs, sampled), daemon=True)
            self._thread.start()

    def _hash(self, scan: "Scan", inputs: dict[str, Input], sampled: bool) -> None:
        found = self._record["inputs"]
        try:
            for key, given in inputs.items():
                found[key] = found[key] or given.fingerprint(sampled)
            self._record["meaning"] = meaning(scan.description, scan.folder, scan.format)
        except Exception as error:  # which must not cost the result
            found.update({key: {"path": None, "error": str(error)} for key in inputs if not found[key]})

    def record(self) -> dict[str, Any]:
        """For `Result.provenance`. All ranks call it together."""
        if self._thread:
            self._thread.join()
            self._record["versions"] = _versions()
        records, devices = zip(*self._ranks.gather((self._record, self._device)), strict=True)
        return records[0] | {"devices": list(dict.fromkeys(devices))}


def provenance_of(scan: "Scan") -> dict[str, Any]:
    notes = _calibration_notes(inputs_of(scan.description, scan.folder))
    return {"description": str(scan.folder / scan.path.name) if scan.path else None, "calibrations": notes}


def _on_gpu(given: Input) -> bool:
    return any(hasattr(array, "__cuda_array_interface__") for array in given.arrays)


def _description_input(path: Path) -> Input:
    return Input(((path, None),))


def _description_file(scan: "Scan") -> dict[str, Fingerprint]:
    if not scan.path:
        return {}
    path = scan.folder / scan.path.name
    with suppress(InputError):
        if repr(read_toml(path)) == repr(scan.description):
            return {DESCRIPTION: _description_input(path).fingerprint(sampled=False)}
    return {DESCRIPTION: {"path": str(path), "error": "it had changed since the scan was loaded"}}


def _calibration_notes(inputs: dict[str, Input]) -> dict[str, list[str]]:
    notes: dict[str, list[str]] = {}
    for path in (given.references[0][0].resolve() for key, given in inputs.items() if key.endswith(".calibration")):
        notes[str(path)] = []
        with suppress(InputError), stored.reading(path, "calibration", FORMAT, large_arrays=False) as file:
            notes[str(path)] = str(file.attrs.get("notes", "")).splitlines()
    return notes


def _device(backend: "Backend") -> str:
    if backend.name == "cuda":
        return backend.describe()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo", errors="replace") as lines:
        return next(line for line in lines if line.startswith("model name")).partition(":")[2].strip()
    return platform.machine()


def _versions() -> dict[str, str]:
    """Those of the modules in use, which an update during the run does not change."""
    found = {"ctrecon": __version__, "python": platform.python_version()}
    for name in (*_ALWAYS, *_IF_USED):
        if version := getattr(sys.modules.get(name), "__version__", None) or (name in _ALWAYS and _installed(name)):
            found[name] = str(version)
    return found


def _installed(name: str) -> str:
    from importlib.metadata import PackageNotFoundError, version  # here, as it is slow to load

    with suppress(PackageNotFoundError):
        return version(name)
    return ""


def input_states(
    record: dict[str, Any], description: dict[str, Any], folder: Path, path: Path | None, thorough: bool
) -> dict[str, str]:
    """The state of each recorded input in a description as it stands today, whose own file is `path`."""
    now = inputs_of(description, folder) | ({DESCRIPTION: _description_input(path)} if path else {})
    states = {}
    for key, recorded in record.get("inputs", {}).items():
        was_in_memory = not recorded["path"] or key == DESCRIPTION
        states[key] = now[key].state(recorded, thorough) if key in now else UNKNOWN if was_in_memory else MISSING
    return states


def altered(record: dict[str, Any], states: dict[str, str], among: tuple[str, ...] = (CHANGED,)) -> str:
    """The inputs in those states by name, for a message. The description's file is passed over."""
    keys = [key for key, state in states.items() if state in among and key != DESCRIPTION]
    return ", ".join(f"{key} ({os.path.basename(record['inputs'][key]['path'] or 'an array')})" for key in keys)
