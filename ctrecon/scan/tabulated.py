"""Spectra and materials that are given as tables: text files, or arrays with the same columns."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io import attenuation
from ctrecon.io.arrays import open_array, split_reference
from ctrecon.io.tables import Table, read_table
from ctrecon.physics.materials import Material, known_material, tabulated_material
from ctrecon.scan.description import MaterialKeys

_ARRAY_SUFFIXES = (".npy", ".npz", ".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".mat", ".tif", ".tiff")
_SAME_MATERIAL = 0.05  # tables of one material from different sources differ by less


def text_table(given: Any, folder: Path) -> tuple[Path, str | None] | None:
    """The file and the columns that "file" or "file:columns" names, unless it names an array."""
    if not isinstance(given, str | Path):
        return None
    path, columns = split_reference(str(given), folder)
    name, _, after = str(given).rpartition(":")
    if not (columns or path.exists()) and name and (folder / name).is_file():  # a file with no suffix
        path, columns = folder / name, after
    if path.suffix.lower() in _ARRAY_SUFFIXES or (columns and _is_binary(path)):
        return None
    return path, columns


def _is_binary(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return file.read(6).startswith((b"\x89HDF", b"PK\x03\x04", b"MATLAB"))
    except OSError:
        return False


def not_negative(values: np.ndarray) -> np.ndarray:
    if not np.isfinite(values).all() or values.min() < -1e-6 * values.max():
        raise InputError("a number is negative or not finite")
    return values.clip(0).astype(float)


def spectrum_table(given: Any, folder: Path, kind: str, unit: str | None, bins: int | None = None) -> Table:
    """`kind` is "tube", for one spectrum; or "spectrum", for those of a detector's `bins`."""
    if found := text_table(given, folder):
        return read_table(found[0], kind, unit, columns=found[1], bins=bins)
    table = _array_table(given, folder, unit)
    if kind == "tube" and table.values.shape[1] > 1:
        raise InputError(f"a tube has one spectrum, but the array has {table.values.shape[1]} columns after the energy")
    return table


def _array_table(given: Any, folder: Path, unit: str | None) -> Table:
    rows = not_negative(open_array(given, folder).all())
    if rows.ndim != 2 or rows.shape[1] < 2:
        raise InputError(f"a table has energy and then values in columns, but the shape is {rows.shape}")
    rows = rows[np.argsort(rows[:, 0], kind="stable")]
    return Table(rows[:, 0] * {"eV": 1e-3, "MeV": 1e3}.get(unit or "", 1), rows[:, 1:])


def material_from_table(keys: MaterialKeys, folder: Path) -> Material:
    table = _attenuation_table(keys, folder)
    source = str(keys.table) if isinstance(keys.table, str | Path) else "the array"
    attenuation.check_falls(source, table.energies, table.values[:, 0])
    material = tabulated_material(keys.name, table.energies, table.values[:, 0], keys.density_g_cm3)
    if table.unit in attenuation.MASS_UNITS:
        return replace(material, values=material.values * attenuation.MASS_UNITS[table.unit])
    wanted = f"{source} is in {table.unit}"
    cure = "Give density_g_cm3, the density that the table was made for"
    if material.density is None:
        raise InputError(f"{wanted}, and the density of {keys.name!r} is not known. {cure}")
    material = replace(material, values=material.values * attenuation.LINEAR_UNITS[table.unit] / material.density)
    if keys.density_g_cm3 is None:  # the table may be of a solution or a powder, and not of the usual solid
        usual = known_material(keys.name)
        shared = usual.covers(material.energies)
        ratio = np.median(material.values[shared] / usual.at(material.energies[shared])) if shared.any() else 0
        if abs(ratio - 1) > _SAME_MATERIAL:
            raise InputError(f"{wanted}, but is not that of {keys.name} at its usual {usual.density:g} g/cm³. {cure}")
    return material


def _attenuation_table(keys: MaterialKeys, folder: Path) -> Table:
    if found := text_table(keys.table, folder):
        path, column = found
        return read_table(
            path,
            "attenuation",
            keys.energy_unit,
            columns=column,
            material=keys.name,
            attenuation_unit=keys.attenuation_unit,
        )
    table = _array_table(keys.table, folder, keys.energy_unit)
    if (total := attenuation.total_by_values(table.values)) is None:
        raise InputError(f"the array has {table.values.shape[1]} columns after the energy; give only the total")
    return Table(table.energies, table.values[:, [total]], keys.attenuation_unit or "cm2/g")
