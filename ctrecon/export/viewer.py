"""The numbers from which the report's script draws its images."""

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ctrecon.analysis import pictures, volumes
from ctrecon.analysis.contents import bulk_material, object_region
from ctrecon.analysis.derived import contrast_agents
from ctrecon.analysis.places import AXES, Plane, telling_planes
from ctrecon.analysis.volumes import Volume
from ctrecon.physics.materials import known_material
from ctrecon.reconstruction.result import Result

_MOST_VALUES = 7_000_000  # in all images together, which makes a page of under 20 MB
_LARGEST_STORED = 32767  # in a signed 16-bit value
_ENERGIES_KEV = np.arange(20.0, 201)
_USUAL_KEV = 70
_TISSUE_HU = (-200, 300)  # an object whose median lies between these opens in the window for soft tissue
_FAINTEST_TOP = 0.001  # g/cm³; an agent's scale reaches at least this, so that a map of noise alone stays dark


def viewer_data(result: Result, masks: Mapping[str, Volume]) -> dict[str, Any]:
    """The images in 16 bits with their places in mm, and tables from which the page mixes any energy."""
    grid = result._grid
    steps = _steps(grid.box, len(result.materials) + len(result.uncertainty) + 1)
    kept = tuple(slice((length - 1) % step // 2, None, step) for length, step in zip(grid.box, steps, strict=True))

    def thinned(images: Mapping[str, Volume]) -> dict[str, np.ndarray]:
        return {name: _thinned(image, kept) for name, image in images.items()}

    maps, agents, bulk = thinned(result.materials), contrast_agents(result._basis), bulk_material(result.materials)
    planes = telling_planes(maps.values())
    return {
        "places": {axis: grid.along(axis)[part].tolist() for axis, part in zip(AXES, kept, strict=True)},
        "steps": dict(zip(AXES, steps, strict=True)),
        "pixel": result.pixel_mm,
        "isVolume": grid.dims == 3,
        "planes": {plane.normal: plane.index for plane in planes},
        "maps": [
            _packed(name, image, planes, _FAINTEST_TOP if name in agents else 0)
            | {"isAgent": name in agents, "isBulk": name == bulk and name not in agents}
            for name, image in maps.items()
        ],
        "deviations": [
            _packed(f"{name}: deviation", image, planes, 0) for name, image in thinned(result.uncertainty).items()
        ],
        "regions": _numbered(masks, kept, next(iter(maps.values())).shape),
        **_mixing(result, maps),
    }


def _thinned(image: Volume, kept: tuple[slice, ...]) -> np.ndarray:
    slices = range(volumes.box_of(image)[0])[kept[0]]
    return np.stack([volumes.read(image, slice(n, n + 1))[0][kept[1:]].copy() for n in slices])


def _steps(box: tuple[int, ...], images: int) -> tuple[int, int, int]:
    """The steps between the slices, rows and columns that are kept. Pixels stay square."""
    between_slices = in_plane = 1
    while True:
        steps = (between_slices, in_plane, in_plane)
        slices, rows, columns = (math.ceil(length / step) for length, step in zip(box, steps, strict=True))
        if images * slices * rows * columns <= _MOST_VALUES:
            return steps
        if 2 * slices > max(rows, columns):  # detail within a slice counts for more
            between_slices += 1
        else:
            in_plane += 1


def _encoded(whole_numbers: np.ndarray) -> str:
    return base64.b64encode(whole_numbers.astype("<i2").tobytes()).decode()


def _packed(name: str, image: np.ndarray, planes: list[Plane], least_top: float) -> dict[str, Any]:
    """A stored value times `size` is in g/cm³, and that times `factor` in `unit`."""
    low, high, factor, unit = pictures.window(np.concatenate([plane.cut(image).ravel() for plane in planes]))
    size = float(np.abs(image).max()) / _LARGEST_STORED or 1.0
    scale = {"low": float(low), "high": float(max(high, factor * least_top)), "factor": factor, "unit": unit}
    return {"name": name, "values": _encoded(np.round(image / size)), "size": size} | scale


def _numbered(masks: Mapping[str, Volume], kept: tuple[slice, ...], shape: tuple[int, ...]) -> dict[str, Any]:
    """One image of the regions' numbers, from 1. Where regions overlap, the smaller shows."""
    places = {name: np.flatnonzero(_thinned(mask, kept)) for name, mask in masks.items()}
    names = sorted(places, key=lambda name: -len(places[name]))[:_LARGEST_STORED]
    numbers = np.zeros(math.prod(shape), np.int16)
    for number, name in enumerate(names, start=1):
        numbers[places[name]] = number
    return {"names": names, "values": _encoded(numbers)}


def _mixing(result: Result, maps: dict[str, np.ndarray]) -> dict[str, Any]:
    """Each material's mass attenuation over water's, by energy."""
    covered = np.all([material.covers(_ENERGIES_KEV) for material in result._basis], 0)
    energies = _ENERGIES_KEV[covered] if covered.any() else result._basis[0].energies[-1:]
    relative = np.array([material.at(energies) for material in result._basis]) / known_material("water").at(energies)
    first, inside = int(np.abs(energies - _USUAL_KEV).argmin()), volumes.whole(object_region(maps))
    hu = 1000 * (relative[:, first] @ [image[inside] for image in maps.values()] - 1)
    return {
        "energies": energies.tolist(),
        "firstEnergy": float(energies[first]),
        "relative": relative.tolist(),
        "isTissue": bool(hu.size and _TISSUE_HU[0] < np.median(hu) < _TISSUE_HU[1]),
    }
