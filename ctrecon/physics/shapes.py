"""Ellipsoids, cylinders and boxes, with exact chords."""

import math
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

    def radius(self) -> float:
        """Of a cylinder along z, about the centre, that holds the shape."""
        return math.hypot(*self.size[:2]) / 2 if self.kind == "box" else max(self.size[:2]) / 2

    def gauge(self, points: np.ndarray, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For balls at [ball, xyz]: bounds, low and high, on the factor that would scale the surface onto their points.

        A ball is wholly outside if the low one is above 1, and wholly inside if the high one is not.
        """
        scaled, widths = self._scaled(list(points.T), True), (*self.size, np.inf)
        groups = _GROUPS[self.kind]
        norms = np.array([np.sqrt(sum(scaled[a] ** 2 for a in group)) for group in groups])
        reach = np.array([2 * radii / min(widths[a] for a in group) for group in groups])
        return (norms - reach).max(0), (norms + reach).max(0)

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
        reach = self.radius() + grid.pixel
        rows, columns = (np.flatnonzero(np.abs(v - c) <= reach) for v, c in ((y, self.centre[1]), (x, self.centre[0])))
        if len(rows) and len(columns):
            near = total[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
            for a, b, c in shifts:
                near += self.contains([x[..., columns] + a, y[:, rows] + b, z + c])
        return (total / len(shifts)).reshape(grid.shape)
