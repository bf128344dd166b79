"""The files and arrays that a scan is made of, and whether they are still those that were recorded."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

from ctrecon.errors import InputError
from ctrecon.io import checksums, fingerprints, stored
from ctrecon.io.arrays import names_files, split_reference
from ctrecon.io.fingerprints import Fingerprint
from ctrecon.scan.portable import _FILE_KEYS
from ctrecon.scan.response import FORMAT

SAME, CHANGED, MISSING, UNKNOWN = "same", "changed", "missing", "not known"
REDATED = "redated"  # only samples were hashed, and they agree, but the files' dates do not


@dataclass(frozen=True)
class Input:
    """What one key of a description names or holds."""

    references: tuple[tuple[Path, str | None], ...] = ()  # each a file, folder or pattern, and the part inside
    arrays: tuple[Any, ...] = ()
    is_calibration: bool = False

    def files(self) -> list[Path]:
        if self.is_calibration:  # h5py may open it only once it is known to be whole
            return [path for path, _ in self.references]
        return [file for reference in self.references for file in fingerprints.files_behind(*reference)]

    def fingerprint(self, sampled: bool) -> Fingerprint:
        """Where none can be taken, it has an `error` in place of a hash."""
        if not self.references:
            return {"path": None} | fingerprints.of_arrays(self.arrays, sampled)
        named = {"path": str(self.references[0][0])}
        try:
            return named | fingerprints.of_files(self.files(), sampled) | self._contents()
        except (InputError, OSError) as error:
            return named | {"error": getattr(error, "strerror", None) or str(error)}

    def state(self, recorded: Fingerprint, thorough: bool) -> str:
        """Unless `thorough`, large files that have kept their sizes and dates are taken to be the same."""
        if "error" in recorded or bool(recorded["path"]) != bool(self.references):
            return UNKNOWN
        if self.references and not thorough and recorded["bytes"] > fingerprints.LARGE_BYTES:
            try:
                if str(self.references[0][0]) == recorded["path"] and self._dates() == recorded["dates"]:
                    return SAME
            except (InputError, OSError):
                return MISSING
        kind = "sha256" if "sha256" in recorded else "sha256_of_samples"
        now = self.fingerprint(sampled=kind != "sha256")
        if "error" in now:
            return MISSING
        if "contents" in now and now["contents"] == recorded.get("contents"):
            return SAME
        if (now.get(kind), now["bytes"]) != (recorded[kind], recorded["bytes"]):
            return CHANGED
        return SAME if kind == "sha256" or now.get("dates") == recorded.get("dates") else REDATED

    def _contents(self) -> Fingerprint:
        """A hash of a calibration's own checksums, which a user's note in the file does not change."""
        if self.is_calibration:
            path = self.references[0][0]
            with suppress(InputError), stored.reading(path, "calibration", FORMAT) as file:
                if listed := file.attrs.get(checksums.ATTRIBUTE):
                    return {"contents": hashlib.sha256(listed.encode()).hexdigest()}
        return {}

    def _dates(self) -> str:
        return fingerprints.size_and_dates(self.files())["dates"]


def inputs_of(description: Mapping[str, Any], folder: Path) -> dict[str, Input]:
    """By their keys, such as "acquisition[0].flat". Numbers that stand in the description itself are not among them."""
    found = {}
    for place, key, value in _entries(_listed(description), ""):
        if names_files(value):
            references = tuple(_located(reference, folder) for reference in _references(value))
            found[place] = Input(references, is_calibration=key == "calibration")
        elif arrays := tuple(_arrays(value)):
            found[place] = Input(arrays=arrays)
    return found


def _listed(description: Mapping[str, Any]) -> dict[str, Any]:
    """With a list of acquisitions, even if there is just one."""
    given = description.get("acquisition", [])
    return {**description, "acquisition": [given] if isinstance(given, Mapping) else given}


def _entries(value: Any, place: str) -> Iterator[tuple[str, str, Any]]:
    """The place, key and value of each key that may name a file."""
    if isinstance(value, Mapping):
        for key, item in value.items():
            inner = f"{place}.{key}" if place else str(key)
            yield from [(inner, key, item)] if key in _FILE_KEYS else _entries(item, inner)
    elif isinstance(value, list | tuple):
        for n, item in enumerate(value):
            yield from _entries(item, f"{place}[{n}]")


def _references(value: Any) -> Iterator[str]:
    if isinstance(value, str | Path):
        yield str(value)
    else:
        for item in [value["file"]] if isinstance(value, Mapping) else value:
            yield from _references(item)


def _located(reference: str, folder: Path) -> tuple[Path, str | None]:
    path, inside = split_reference(reference, folder)
    name, _, after = reference.rpartition(":")
    if name and not (inside or path.exists()) and (folder / name).is_file():  # a table with no suffix, and its columns
        path, inside = folder / name, after
    return path.parent.resolve() / path.name, inside


def _arrays(value: Any) -> Iterator[Any]:
    if isinstance(value, list | tuple):
        for item in value:
            yield from () if isinstance(item, int | float) else _arrays(item)
    elif scipy.sparse.issparse(value):
        rows = value.tocsr()
        yield from (rows.data, rows.indices, rows.indptr)
    elif np.ma.is_masked(value):
        yield from (value.data, value.mask)
    elif hasattr(value, "__cuda_array_interface__"):
        yield value
    elif hasattr(value, "__array__") and (array := np.asarray(value)).ndim:
        yield array.astype(float) if array.dtype.hasobject else array


def meaning(description: Mapping[str, Any], folder: Path, format: int) -> str:
    """A hash of what a description says, whatever its comments, its order of keys and the names of its inputs."""

    def plain(value: Any, key: str) -> Any:
        if isinstance(value, Mapping):
            return {str(name): plain(item, name) for name, item in value.items() if item is not None}
        if isinstance(value, str | Path):
            return _located(str(value), folder)[1] if key in _FILE_KEYS else str(value)
        if isinstance(value, list | tuple | range):
            return [plain(item, key) for item in value]
        if np.ndim(value) or scipy.sparse.issparse(value):
            return "an array" if key in _FILE_KEYS else plain(np.asarray(value).tolist(), key)
        return float(value) if hasattr(value, "__float__") else repr(value)

    said = plain(_listed(description) | {"ctrecon_format": format}, "")
    return hashlib.sha256(json.dumps(said, sort_keys=True).encode()).hexdigest()
