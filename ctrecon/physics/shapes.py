"""Ellipsoids, cylinders and boxes, with exact chords."""

from dataclasses import dataclass

import numpy as np

from ctrecon.projectors.geometry import Grid

# Each shape is where, for every group of axes, the scaled coordinates have a norm of at most one.
_GROUPS = {"ellipse": [[0, 1, 2]], "cylinder": [[0, 1], [2]], "box": [[0], [1], [2]]}


@dataclass(frozen=True)
class Shape:
    kind: str
    centre: tuple[float, ...]  # (x, y) or (x, y, z)
    size: tuple[float, ...]  # full widths; with two, the shape has no end along z
    angle: float = 0.0  # anticlockwise about z

    def _scaled(self, vectors: list[np.ndarray], moved: bool) -> list[np.ndarray]:
        origin = (*self.centre, 0)[:3] if moved else (0, 0, 0)
        x, y, z = (v - c for v, c in zip(vectors, origin, strict=True))
        cos, sin = np.cos(self.angle), np.sin(self.angle)
        turned = (cos * x + sin * y, cos * y - sin * x, z)
        return [v * (2 / width) for v, width in zip(turned, (*self.size, np.inf)[:3], strict=True)]

    def contains(self, points: list[np.ndarray]) -> np.ndarray:
        """For x, y and z as arrays that broadcast."""
        scaled = np.broadcast_arrays(*self._scaled(points, True))
        return np.all([sum(scaled[a] ** 2 for a in group) <= 1 + 1e-9 for group in _GROUPS[self.kind]], axis=0)

    def chords(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """The length inside, for lines given as [..., xyz]."""
        p, d = (self._scaled(list(np.moveaxis(v, -1, 0)), moved) for v, moved in ((points, True), (directions, False)))
        enter, leave = np.array(-np.inf), np.array(np.inf)
        for group in _GROUPS[self.kind]:
            speed = np.maximum(sum(d[a] ** 2 for a in group), 1e-30)
            middle = -sum(p[a] * d[a] for a in group) / speed
            half = np.sqrt(np.maximum(1 - sum((p[a] + middle * d[a]) ** 2 for a in group), 0) / speed)
            enter, leave = np.maximum(enter, middle - half), np.minimum(leave, middle + half)
        return np.maximum(leave - enter, 0)

    def coverage(self, grid: Grid) -> np.ndarray:
        """The share of each pixel that is inside, from a finer grid."""
        fine = 4 if grid.dims == 2 else 2
        offsets = ((np.arange(fine) + 0.5) / fine - 0.5) * grid.pixel
        x, y, z = grid.coordinates()
        shifts = [(a, b, c) for a in offsets for b in offsets for c in (offsets if grid.dims == 3 else [0])]
        total = np.zeros(grid.box, np.float32)
        for a, b, c in shifts:
            total += self.contains([x + a, y + b, z + c])
        return (total / len(shifts)).reshape(grid.shape)
