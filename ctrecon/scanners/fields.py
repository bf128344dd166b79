"""What the HDF5 formats of synchrotrons share: numbers with a `units` attribute, and links that may lead nowhere."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TypeGuard

import h5py
import numpy as np

from ctrecon.errors import InputError
from ctrecon.scanners.draft import Draft, as_pitch

MM = {"m": 1e3, "meter": 1e3, "metre": 1e3, "cm": 10.0, "centimeter": 10.0, "mm": 1.0, "millimeter": 1.0}
MM |= {"millimetre": 1.0, "nm": 1e-6, "nanometer": 1e-6, "angstrom": 1e-7, "å": 1e-7, "a": 1e-7}
MM |= dict.fromkeys(("um", "µm", "μm", "micron", "micrometer", "micrometre"), 1e-3)
KEV = {"kev": 1.0, "kiloelectron_volt": 1.0, "ev": 1e-3, "electron_volt": 1e-3, "j": 6.241509e15, "joule": 6.241509e15}
_X_RAYS_KEV = (1, 1000)  # outside this, an energy is a placeholder or the storage ring's
_DEEPEST = 6  # groups within groups
_MOST_PATHS = 100_000  # in a file. Groups that link to each other have far more paths than members
_LONGEST_LIST = 10**7  # one value for each frame
_MOST_RADIANS = 4.01 * np.pi  # angles with no unit that span more are degrees


@dataclass(frozen=True)
class Quantity:
    value: float | None  # in the unit that was asked for; None if there is none, or its unit is not known
    origin: str  # where it is from, or why it cannot be used


def item(group: Any, name: str) -> Any:
    """None for what is absent, or behind a broken link."""
    try:
        return group.get(name)
    except (OSError, RuntimeError):
        return None


def walk(group: Any, path: str = "") -> Iterator[tuple[str, Any]]:
    """Every path and what it leads to, with None for a broken link."""
    for count, found in enumerate(_walk(group, path, ())):
        if count == _MOST_PATHS:
            raise InputError(f"{group.file.filename} has over {_MOST_PATHS} groups and datasets, and is not searched")
        yield found


def _walk(group: Any, path: str, parents: tuple[Any, ...]) -> Iterator[tuple[str, Any]]:
    for name in group:
        inside, found = f"{path}/{name}".lstrip("/"), item(group, name)
        yield inside, found
        if isinstance(found, h5py.Group) and inside.count("/") < _DEEPEST and found not in (group, *parents):
            yield from _walk(found, inside, (group, *parents))


def text(value: Any) -> str:
    first = np.ravel(value)[0] if np.size(value) else ""
    return (first.decode(errors="replace") if isinstance(first, bytes) else str(first)).strip()


def units(dataset: Any) -> str:
    return text(dataset.attrs.get("units", dataset.attrs.get("unit", "")))


def is_numbers(found: Any) -> TypeGuard[Any]:
    return isinstance(found, h5py.Dataset) and found.dtype.kind in "iuf" and bool(found.size)


def is_list(found: Any) -> TypeGuard[Any]:
    """Numbers that are few enough to be read whole."""
    return is_numbers(found) and found.size <= _LONGEST_LIST


def quantity(group: Any, names: list[str], scales: dict[str, float]) -> Quantity:
    """The size of the first of these that holds a number other than 0. A unit is never guessed."""
    unusable = ""
    for name in names:
        if is_list(dataset := item(group, name)) and np.isfinite(value := abs(float(np.median(dataset)))) and value:
            unit = units(dataset)
            if scale := scales.get(unit.lower()) or scales.get(unit.lower().removesuffix("s")):
                return Quantity(value * scale, name)
            unusable = unusable or f"{name} is {value:g} " + (f"{unit}, an unknown unit" if unit else "with no unit")
    return Quantity(None, unusable)


def pixel_size(group: Any, patterns: list[str]) -> tuple[Quantity, Quantity]:
    """Along (row, column), from names in which {} stands for y or x."""
    row, column = (quantity(group, [pattern.format(axis) for pattern in patterns], MM) for axis in "yx")
    return row if row.value else column, column


def set_pitch(draft: Draft, row: Quantity, column: Quantity) -> None:
    meaning = "the width of a pixel at the object" + (column.origin and f" ({column.origin})")
    pitch = as_pitch(row.value, column.value) if row.value and column.value else None
    draft.state_or_want("pitch_mm", pitch, column.origin, meaning)


def set_beam(draft: Draft, energy: Quantity) -> None:
    if draft.bins > 1:
        draft.want("tube", "the tube, as in { kvp = 120, filters_mm = { Al = 2.5 } }")
        draft.want("cumulative", "true if each channel counts everything above its threshold, or else false")
        draft.set_counter(None)
    elif energy.value and not _X_RAYS_KEV[0] <= energy.value <= _X_RAYS_KEV[1]:
        draft.set_energy(None, f"{energy.origin} is {energy.value:g} keV, which cannot be it")
    else:
        draft.set_energy(energy.value, energy.origin)


def set_angles(draft: Draft, reference: Any, values: np.ndarray, unit: str, doubt: str = "") -> np.ndarray:
    """Returns them in degrees. `doubt` is what else was assumed."""
    radians = unit.lower().startswith("rad")
    doubts = [doubt] if doubt else []
    if not (radians or unit.lower().startswith(("deg", "°"))):
        radians = np.ptp(values) <= _MOST_RADIANS
        doubts.append(
            f"{'radians' if radians else 'degrees'}, from their span of {np.ptp(values):.4g}, as no unit is stated"
        )
    key, degrees = ("angles_rad", np.degrees(values)) if radians else ("angles_deg", values)
    draft.facts.append(f"The {len(values)} projections run from {degrees[0]:.6g}° to {degrees[-1]:.6g}°.")
    if doubts:
        draft.assume(key, reference, "; ".join(doubts))
    else:
        draft.state(key, reference)
    return degrees
