"""Images that follow from the maps and their materials. Each is worked out as it is read."""

from collections.abc import Iterable

import numpy as np
import xraylib

from ctrecon.analysis.volumes import Computed, combined
from ctrecon.errors import InputError, suggest
from ctrecon.io.arguments import as_flag, as_number, wrong
from ctrecon.physics.materials import Material, known_material

Maps = dict[str, np.ndarray]
_EXPONENT = 2.94
_THINNEST = 0.05  # electron density relative to water, below which a voxel has no atomic number
_HEAVY = 47  # silver; the usual contrast agents lie above it
_RICH = 0.2  # of the mass


def _weighted(maps: Maps, basis: list[Material], factors: list[float]) -> Computed:
    def weighted_sum(*blocks: np.ndarray) -> np.ndarray:
        total = np.zeros_like(blocks[0])
        for block, factor in zip(blocks, factors, strict=False):
            total += float(factor) * block
        return total

    return combined(weighted_sum, *([maps[material.name] for material in basis] or [next(iter(maps.values()))]))


def monoenergetic(maps: Maps, basis: list[Material], kev: float, hu: bool) -> Computed:
    water, kev = known_material("water"), as_number("kev", kev)
    hu = as_flag("hu", hu)
    for material in [*basis, water] if hu else basis:
        if not material.covers(np.array(kev)):
            low, high = material.energies[[0, -1]]
            raise InputError(
                f"kev: {kev:g} keV is outside the table of {material.name}, which covers {low:g} to {high:g} keV"
            )
    image = _weighted(maps, basis, [float(material.at(kev)) for material in basis])
    return combined(lambda mu: 1000 * (mu / float(water.at(kev)) - 1), image) if hu else image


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


def electron_density(maps: Maps, basis: list[Material]) -> Computed:
    water = _electrons(known_material("water"))
    return _weighted(maps, basis, [_electrons(material) / water for material in basis])


def effective_atomic_number(maps: Maps, basis: list[Material]) -> Computed:
    density, water = electron_density(maps, basis), _electrons(known_material("water"))
    moment = _weighted(maps, basis, [_electrons(material, _EXPONENT) / water for material in basis])
    return combined(_power_mean, moment, density)


def _power_mean(moment: np.ndarray, density: np.ndarray) -> np.ndarray:
    return np.where(density > _THINNEST, moment.clip(0) / density.clip(_THINNEST), 0) ** (1 / _EXPONENT)
