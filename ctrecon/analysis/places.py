"""Where a result's voxels lie in the scan, and the planes in which a volume is shown."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from ctrecon.analysis import volumes
from ctrecon.errors import InputError
from ctrecon.projectors.geometry import Grid

AXES = "zyx"  # of [slice, row, column]
_DECIMALS = 9  # of a place in mm
_RIM = 0.1  # of each axis, at either end: a cone's artefacts are strongest there, so no plane is chosen in it
_NEARLY = 0.98  # of the best plane's score; of the planes that reach it, the middle one is taken


def in_mm(cm: np.ndarray) -> np.ndarray:
    """Without rounding errors, so that a voxel on a region's edge is on it in a part as in the whole volume."""
    return (10 * cm).round(_DECIMALS) + 0.0  # which makes −0 into 0


@dataclass(frozen=True)
class PlacedGrid(Grid):
    """A grid whose middle need not be the origin, as for a few slices of a volume."""

    centre_mm: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def coordinates(self) -> list[np.ndarray]:
        return [place + shift / 10 for place, shift in zip(super().coordinates(), self.centre_mm, strict=True)]

    def along(self, axis: str) -> np.ndarray:
        """The voxel centres along "x", "y" or "z" in mm, in their stored order."""
        return in_mm(self.coordinates()["xyz".index(axis)].ravel())

    def ends(self, axis: str) -> tuple[float, float]:
        """The lower and the upper edge along an axis, in mm."""
        centres = self.coordinates()["xyz".index(axis)]
        low, high = in_mm(np.array([centres.min() - self.pixel / 2, centres.max() + self.pixel / 2])).tolist()
        return low, high

    def check_fits(self, name: str, shape: tuple[int, ...]) -> None:
        """Axes of length one do not count."""
        if [length for length in shape if length != 1] != [length for length in self.shape if length != 1]:
            raise InputError(f"{name} has the shape {shape}, but the maps have {self.shape}")


@dataclass(frozen=True)
class Plane:
    """The voxels at one index along the axis `normal`."""

    normal: str
    index: int

    @property
    def axes(self) -> tuple[str, str]:
        """The one that points right in a picture, and the one that points up."""
        across, up = (axis for axis in "xyz" if axis != self.normal)
        return across, up

    def cut(self, image: np.ndarray) -> np.ndarray:
        """As a picture: its first row is the top."""
        if self.normal == "z":
            return volumes.read(image, slice(self.index, self.index + 1))[0]
        flat = np.concatenate([block.take(self.index, AXES.index(self.normal)) for block in volumes.blocks(image)])
        return flat[::-1] if self.normal == "y" else flat[::-1, ::-1]


def telling_planes(maps: Iterable[np.ndarray]) -> list[Plane]:
    """One plane across each axis, where the maps together show most. Each map has an equal say."""
    maps = list(maps)
    if volumes.box_of(maps[0])[0] == 1:
        return [Plane("z", 0)]
    planes = []
    for axis, profiles in zip(AXES, zip(*map(_squares_by_plane, maps), strict=True), strict=True):
        length = len(profiles[0])
        rim, score = int(_RIM * length), np.zeros(length)
        for profile in profiles:
            squares = profile[rim : length - rim]
            score[rim : length - rim] += squares / (squares.max() or 1)
        good = np.flatnonzero(score >= _NEARLY * score.max())
        planes.append(Plane(axis, int(good[len(good) // 2])))
    return planes


def _squares_by_plane(image: np.ndarray) -> list[np.ndarray]:
    """The sum of squares in each plane across z, y and x."""
    by_row, by_column = [], np.zeros(image.shape[-1])
    for block in volumes.blocks(image):
        by_row.append(np.einsum("zyx,zyx->zy", block, block))
        by_column += np.einsum("zyx,zyx->x", block, block)
    rows = np.concatenate(by_row)
    return [rows.sum(1, dtype=float), rows.sum(0, dtype=float), by_column]
