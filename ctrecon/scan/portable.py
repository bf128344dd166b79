"""A scan description as plain data that is right from another folder."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError, about
from ctrecon.io.arrays import names_files, split_reference
from ctrecon.io.text import read_toml

_FILE_KEYS = {
    *("counts", "minus_log", "flat", "dark", "mask", "scatter", "angles_deg", "angles_rad", "heights_mm", "vectors_mm"),
    *("matrix_cm", "spectra", "energies_keV", "spectrum", "table", "thickness_mm", "calibration"),
    *("response", "response_energies_keV", "response_heights_keV", "file"),
}
_LONGEST_LIST = 10_000


def rebased(value: Any, old: Path, new: Path | None, key: str = "") -> Any:
    """With files named from the folder `new`, or in full. A large array in memory leaves only its shape."""
    if isinstance(value, Mapping):
        return {name: rebased(item, old, new, name) for name, item in value.items() if item is not None}
    if isinstance(value, list | tuple):
        return [rebased(item, old, new, key if names_files(item) else "") for item in value]
    if isinstance(value, str | Path):
        if key not in _FILE_KEYS:
            return str(value)
        with about(key):
            path, inside = split_reference(str(value), old)
        path = path.parent.resolve() / path.name
        # A path that shares nothing but the root with the new folder is clearer in full.
        near = new is not None and path.parts[:2] == new.resolve().parts[:2]
        name = Path(os.path.relpath(path, new.resolve())) if new and near else path
        return name.as_posix() + (f":{inside}" if inside else "")
    if hasattr(value, "shape"):
        small = (
            isinstance(value, np.ndarray | np.generic)
            and value.size <= _LONGEST_LIST
            and key not in ("counts", "minus_log")
        )
        return value.tolist() if small else f"(an array of shape {value.shape})"
    return list(value) if isinstance(value, range) else value


def files_of(value: Any, folder: Path, key: str = "") -> set[Path]:
    if isinstance(value, Mapping | list | tuple):
        pairs = value.items() if isinstance(value, Mapping) else ((key, item) for item in value)
        if key == "mm":  # a slab's thicknesses, by material
            pairs = (("thickness_mm", item) for _, item in pairs)
        return {path for name, item in pairs for path in files_of(item, folder, name)}
    named = key in _FILE_KEYS and isinstance(value, str | Path)
    return {split_reference(str(value), folder)[0].resolve()} if named else set()


def files_named_in(path: Path) -> set[Path]:
    """A description, a phantom, a scanner or a list of slabs, and the files that it names, without opening those."""
    files = {path.absolute()}
    with suppress(InputError):  # its reader says what is wrong with it
        files |= files_of(read_toml(path), path.parent)
    return files
