"""Joseph's projector in plain NumPy, for any geometry and in either precision."""

from collections.abc import Iterator
from itertools import product

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.base import Backend
from ctrecon.projectors.base import Projector
from ctrecon.projectors.geometry import Beams, Grid

_SAMPLES = 1 << 18  # in one block of rays


class PlainProjector(Projector):
    def __init__(self, beams: Beams, grid: Grid, backend: Backend) -> None:
        super().__init__(beams, grid, backend)
        self.beams = beams

    def _taps(self) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """Ray numbers, with the pixels and weights [ray, plane] of one corner of their interpolation."""
        box, pixels = self.grid.box, self.beams.pixels
        strides, block = (box[1] * box[2], box[2], 1), max(1, _SAMPLES // max(box))
        step = max(1, block // pixels)
        for first in range(0, self.beams.views, step):
            points, heading = (v.reshape(-1, 3) for v in self.beams.take(slice(first, first + step)).rays())
            points, heading = self.grid.places(points), self.grid.steps(heading)
            followed = np.array([1, 2, 0])[np.abs(heading[:, [1, 2, 0]]).argmax(1)]
            for axis, start in product(range(3), range(0, len(points), block)):
                rays = start + np.flatnonzero(followed[start : start + block] == axis)
                slope, planes = heading[rays] / heading[rays, axis, None], np.arange(box[axis])
                length = self.grid.pixel * np.linalg.norm(slope, axis=1, keepdims=True)
                corners = [(planes * strides[axis], length)]
                for other in set(range(3 - self.grid.dims, 3)) - {axis}:
                    place = points[rays, other, None] + slope[:, other, None] * (planes - points[rays, axis, None])
                    sides = []
                    for index in (np.floor(place), np.floor(place) + 1):
                        inside = (index >= 0) & (index < box[other])
                        sides.append(
                            ((index * inside).astype(int) * strides[other], (1 - np.abs(place - index)) * inside)
                        )
                    corners = [(i + j, v * w) for i, v in corners for j, w in sides]
                if len(rays):
                    yield from ((first * pixels + rays, index, weight) for index, weight in corners)

    def _project(self, x: Array, out: Array) -> None:
        out.fill(0)
        for rays, index, weight in self._taps():
            for image, sinogram in zip(x, out, strict=True):
                sinogram.reshape(-1)[rays] += (image.reshape(-1)[index] * weight).sum(1)

    def _add_back(self, y: Array, image: Array) -> None:
        for rays, index, weight in self._taps():
            for channel, sinogram in zip(image, y, strict=True):
                values = (weight * sinogram.reshape(-1)[rays, None]).astype(channel.dtype)
                np.add.at(channel.reshape(-1), index.ravel(), values.ravel())
