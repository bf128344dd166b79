"""Means over regions, with their errors."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ctrecon.analysis import volumes
from ctrecon.analysis.places import in_mm
from ctrecon.analysis.volumes import Computed, Volume
from ctrecon.arrays import to_host
from ctrecon.errors import InputError, about
from ctrecon.io.arguments import refuse_unknown, wrong
from ctrecon.io.schema import LARGEST
from ctrecon.projectors.geometry import Grid

log = logging.getLogger("ctrecon")


class _Figures(NamedTuple):
    mean: float  # g/cm³
    error: float  # its standard deviation from noise; NaN if the uncertainty was not estimated
    volume_mm3: float  # an image counts as one pixel thick
    pixels: int


class Measurement(_Figures):
    """It unpacks to its four figures. The recovery is an attribute beside them, and NaN unless it was asked for."""

    recovery: float = np.nan
    recovery_of: str = ""  # "mean"; or "insert", a standard one, where the region holds too little of the material

    def __repr__(self) -> str:
        figures = super().__repr__()
        return (
            figures
            if np.isnan(self.recovery)
            else f"{figures[:-1]}, recovery={self.recovery:.3f} of {self.recovery_of})"
        )


def as_image(name: str, given: Any, shape: tuple[int, ...]) -> np.ndarray:
    """An argument that should be finite numbers in the maps' shape."""
    image = _as_array(name, given, "an array of numbers in the maps' shape")
    if image.shape != shape:
        raise InputError(f"{name}: it has the shape {image.shape}, but the maps have {shape}")
    return image


def _as_array(name: str, given: Any, wanted: str) -> np.ndarray:
    """The masked part of a masked array counts as zero."""
    try:
        array = to_host(given) if hasattr(given, "__cuda_array_interface__") else np.asarray(np.ma.filled(given, 0))
    except (TypeError, ValueError):
        raise wrong(name, wanted, given) from None
    if array.dtype.kind not in "biuf":
        raise wrong(name, wanted, given)
    parts = volumes.blocks(array) if array.ndim == 3 and array.size else [array]
    if array.dtype.kind == "f" and not all(np.isfinite(part).all() for part in parts):
        raise InputError(f"{name}: should be {wanted}, but it holds NaN or infinity")
    return array


def select_named(grid: Grid, regions: Any) -> dict[str, Volume]:
    """The masks of regions by name. Each is given as a mask, or as a dict of one keyword of `choose`."""
    if not isinstance(regions, Mapping):
        raise wrong("regions", 'a dict by name, such as {"vial": {"circle_mm": (18, 12, 5)}}', regions)
    masks: dict[str, Volume] = {}
    for name, region in regions.items():
        with about(f"regions: {name}"):
            keywords = {str(key): value for key, value in region.items()} if isinstance(region, Mapping) else None
            refuse_unknown(keywords or (), ("mask", "circle_mm", "box_mm"))
            masks[str(name)] = choose(grid, region) if keywords is None else choose(grid, **keywords)
    return masks


def select(grid: Grid, mask: Any = None, circle_mm: Any = None, box_mm: Any = None) -> np.ndarray:
    """As `choose`, but as one array."""
    return volumes.whole(choose(grid, mask, circle_mm, box_mm))


def choose(grid: Grid, mask: Any = None, circle_mm: Any = None, box_mm: Any = None) -> Computed:
    """A mask that is not empty. A shape given in x and y alone runs through every slice."""
    if sum(given is not None for given in (mask, circle_mm, box_mm)) != 1:
        raise InputError("give just one of a mask, circle_mm and box_mm")
    if mask is not None:
        values = mask if isinstance(mask, Computed) else as_image("mask", mask, grid.shape)
        if not volumes.any_of(values):
            raise InputError("mask: the region holds no pixel")
        return volumes.combined(lambda block: block != 0, values)
    shape = _box(box_mm) if circle_mm is None else _circle(circle_mm)
    spans = ", ".join(
        f"{axis} = {in_mm(places).min():.4g} to {in_mm(places).max():.4g}"
        for axis, places in zip("xyz"[: grid.dims], grid.coordinates(), strict=False)
    )
    x, y, z = shape.distances(grid)
    if x.min() + y.min() + z.min() > shape.limit:
        raise InputError(f"{shape.kind}_mm: the region holds no pixel. The pixels lie at {spans} mm, with y upwards")
    if shape.goes_beyond(grid):
        log.warning(
            "the %s %s lies partly outside the maps, whose pixels are at %s mm. Only the part inside is measured.",
            shape.kind,
            " ".join(f"{number:g}" for number in shape.numbers),
            spans,
        )
    within_slice = x + y
    return Computed(grid.shape, lambda slab: within_slice + z[slab] <= shape.limit)


@dataclass(frozen=True)
class _Shape:
    """A voxel is inside if its squared distances from `low` to `high` along the axes add up to `limit` at most."""

    kind: str
    numbers: np.ndarray  # as they were given
    low: np.ndarray  # x and y, or x, y and z
    high: np.ndarray
    limit: float

    def distances(self, grid: Grid) -> list[np.ndarray]:
        """The squares along x, y and z, as arrays that broadcast to the grid's box."""
        places = [in_mm(coordinate) for coordinate in grid.coordinates()]
        lows, highs = [*self.low, -np.inf], [*self.high, np.inf]
        return [(place - place.clip(low, high)) ** 2 for place, low, high in zip(places, lows, highs, strict=False)]

    def goes_beyond(self, grid: Grid) -> bool:
        """Whether one more voxel on every side would add to the region. Along z, only a shape that has a z can end."""
        larger = self.distances(replace(grid, shape=tuple(length + 2 for length in grid.shape)))
        nearest = [along.min() for along in larger]
        rims = [larger[axis].ravel()[[0, -1]].min() for axis in range(min(len(self.low), grid.dims))]
        return any(sum([*nearest[:axis], rim, *nearest[axis + 1 :]]) <= self.limit for axis, rim in enumerate(rims))


def _lengths(name: str, given: Any) -> np.ndarray:
    """Cut to a size whose square is finite, and which still reaches beyond any maps."""
    return _as_array(name, given, "numbers").ravel().astype(float).clip(-LARGEST, LARGEST)


def _circle(given: Any) -> _Shape:
    numbers = _lengths("circle_mm", given)
    if len(numbers) not in (3, 4):
        raise InputError(f"circle_mm: a circle is x, y and a radius, or x, y, z and a radius; not {numbers.tolist()}")
    if numbers[-1] <= 0:
        raise InputError(f"circle_mm: the radius, which comes last, should be above zero, and not {numbers[-1]:g}")
    return _Shape("circle", numbers, numbers[:-1], numbers[:-1], numbers[-1] ** 2)


def _box(given: Any) -> _Shape:
    numbers = _lengths("box_mm", given)
    if len(numbers) not in (4, 6):
        raise InputError(f"box_mm: a box is two opposite corners, each x, y or x, y, z; not {numbers.tolist()}")
    low, high = np.sort(numbers.reshape(2, -1), 0)
    return _Shape("box", numbers, low, high, 0)


def means(images: Sequence[np.ndarray], masks: Sequence[Volume]) -> tuple[np.ndarray, np.ndarray]:
    """The means [mask, image], which are NaN in an empty mask; and each mask's number of pixels."""
    sums, pixels = np.zeros((len(masks), len(images))), np.zeros(len(masks), int)
    for slab in volumes.slabs_of(images[0]):
        places = [np.flatnonzero(volumes.read(mask, slab)) for mask in masks]
        pixels += [len(inside) for inside in places]
        for n, image in enumerate(images if any(map(len, places)) else ()):
            values = volumes.read(image, slab).ravel()
            sums[:, n] += [values[inside].sum(dtype=float) for inside in places]
    return sums / np.where(pixels, pixels, np.nan)[:, None], pixels


def measure(
    maps: dict[str, np.ndarray], replicates: dict[str, np.ndarray], grid: Grid, masks: Sequence[Volume]
) -> list[dict[str, Measurement]]:
    """Neighbouring pixels share their noise, so the error comes from the region's mean in each replicate."""
    if not masks:
        return []
    images = [each for name, image in maps.items() for each in (image, *replicates.get(name, ()))]
    found = []
    for figures, pixels in zip(*means(images, masks), strict=True):
        size = float(pixels * (10 * grid.pixel) ** 3), int(pixels)
        found.append(
            {
                name: Measurement(float(mean), float(np.std(others, ddof=1)) if others else np.nan, *size)
                for name, (mean, *others) in zip(maps, figures.reshape(len(maps), -1), strict=True)
            }
        )
    return found
