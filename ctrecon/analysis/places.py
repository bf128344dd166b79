"""Where a result's voxels lie in the scan, and the planes in which a volume is shown."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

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
        flat = np.moveaxis(image.reshape(-1, *image.shape[-2:]), AXES.index(self.normal), 0)[self.index]
        return {"z": flat, "y": flat[::-1], "x": flat[::-1, ::-1]}[self.normal]


def telling_planes(maps: Iterable[np.ndarray]) -> list[Plane]:
    """One plane across each axis, where the maps together show most. Each map has an equal say."""
    volumes = [image.reshape(-1, *image.shape[-2:]) for image in maps]
    if len(volumes[0]) == 1:
        return [Plane("z", 0)]
    planes = []
    for axis, length in zip(AXES, volumes[0].shape, strict=True):
        rim, score = int(_RIM * length), np.zeros(length)
        for volume in volumes:
            squares = np.einsum(f"zyx,zyx->{axis}", volume, volume)[rim : length - rim]
            score[rim : length - rim] += squares / (squares.max() or 1)
        good = np.flatnonzero(score >= _NEARLY * score.max())
        planes.append(Plane(axis, int(good[len(good) // 2])))
    return planes
