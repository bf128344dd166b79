"""Images that follow from the maps and their materials."""

from collections.abc import Iterable

import numpy as np
import xraylib

from ctrecon.errors import InputError, suggest
from ctrecon.io.arguments import as_flag, as_number, wrong
from ctrecon.physics.materials import Material, known_material

Maps = dict[str, np.ndarray]
_EXPONENT = 2.94
_HEAVY = 47  # silver; the usual contrast agents lie above it
_RICH = 0.2  # of the mass


def _weighted(maps: Maps, basis: list[Material], factors: list[float]) -> np.ndarray:
    total = np.zeros_like(next(iter(maps.values())))
    for material, factor in zip(basis, factors, strict=True):
        total += float(factor) * maps[material.name]
    return total


def monoenergetic(maps: Maps, basis: list[Material], kev: float, hu: bool) -> np.ndarray:
    water, kev = known_material("water"), as_number("kev", kev)
    hu = as_flag("hu", hu)
    for material in [*basis, water] if hu else basis:
        if not material.covers(np.array(kev)):
            low, high = material.energies[[0, -1]]
            raise InputError(
                f"kev: {kev:g} keV is outside the table of {material.name}, which covers {low:g} to {high:g} keV"
            )
    image = _weighted(maps, basis, [float(material.at(kev)) for material in basis])
    return 1000 * (image / float(water.at(kev)) - 1) if hu else image


def contrast_agents(basis: list[Material]) -> list[str]:
    """The names of the materials that are rich in a heavy element."""
    return [m.name for m in basis if sum(share for z, share in m.composition().items() if z >= _HEAVY) > _RICH]


def without_contrast(basis: list[Material], names: list[str] | None) -> list[Material]:
    known = [material.name for material in basis]
    names = contrast_agents(basis) if names is None else names
    names = names.tolist() if isinstance(names, np.ndarray) else names
    if not isinstance(names, Iterable):
        raise wrong("without", "a list of the maps' names", names)
    for name in (names := [names] if isinstance(names, str) else list(names)):
        if not isinstance(name, str) or name not in known:
            raise InputError(f"without: there is no map of {name!r}. {suggest(str(name), known)}")
    return [material for material in basis if material.name not in names]


def _electrons(material: Material, power: float = 0) -> float:
    """Moles of electrons in a gram, each weighted by its atom's number to a power."""
    return sum(share * z ** (1 + power) / xraylib.AtomicWeight(z) for z, share in material.composition().items())


def electron_density(maps: Maps, basis: list[Material]) -> np.ndarray:
    water = _electrons(known_material("water"))
    return _weighted(maps, basis, [_electrons(material) / water for material in basis])


def effective_atomic_number(maps: Maps, basis: list[Material]) -> np.ndarray:
    density, water = electron_density(maps, basis), _electrons(known_material("water"))
    moment = _weighted(maps, basis, [_electrons(material, _EXPONENT) / water for material in basis])
    return np.where(density > 0.05, moment.clip(0) / density.clip(0.05), 0) ** (1 / _EXPONENT)
