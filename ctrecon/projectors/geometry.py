"""Every scan geometry as vectors for each view, in cm. The conventions are in docs/scans.md."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np


@dataclass(frozen=True)
class Grid:
    """Square pixels or cubic voxels about the origin. Row 0 is +y; x grows with the column and z with the slice."""

    shape: tuple[int, ...]
    pixel: float

    @property
    def dims(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape, dtype=object))

    @property
    def box(self) -> tuple[int, ...]:
        """(slices, rows, columns), an image being one slice."""
        return (1, *self.shape)[-3:]

    def steps(self, vectors: np.ndarray) -> np.ndarray:
        """Vectors (x, y, z) as steps in (slice, row, column)."""
        return vectors[..., ::-1] * np.array([1, -1, 1]) / self.pixel

    def places(self, points: np.ndarray) -> np.ndarray:
        return self.steps(points) + (np.array(self.box) - 1) / 2

    def coordinates(self) -> list[np.ndarray]:
        """x, y and z of the voxel centres, as arrays that broadcast to `box`."""
        z, y, x = (
            (i - (n - 1) / 2) * self.pixel for i, n in zip(np.indices(self.box, sparse=True), self.box, strict=True)
        )
        return [x, -y, z]


def unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True)


def dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return (a * b).sum(-1)


@dataclass(frozen=True, eq=False)
class Beams:
    """Rays from a point, or parallel ones, to a grid of detector pixels. Each array is [view, xyz]."""

    parallel: bool
    source: np.ndarray  # the rays' direction, if they are parallel
    centre: np.ndarray  # of the detector
    across: np.ndarray  # from one column to the next
    up: np.ndarray  # from one row to the next
    rows: int
    columns: int
    curved: bool = False  # on a cylinder whose axis runs through the source, along `up`

    @property
    def views(self) -> int:
        return len(self.source)

    @property
    def pixels(self) -> int:
        return self.rows * self.columns

    def take(self, views: Any) -> Self:
        return replace(self, **{key: getattr(self, key)[views] for key in ("source", "centre", "across", "up")})

    def matches(self, other: object) -> bool:
        return (
            isinstance(other, Beams)
            and all(getattr(self, k) == getattr(other, k) for k in ("parallel", "rows", "columns", "views", "curved"))
            and all(
                np.allclose(getattr(self, k), getattr(other, k), 0, 1e-9) for k in ("source", "centre", "across", "up")
            )
        )

    def outward(self) -> np.ndarray:
        """From the source to the detector's centre, less the part along `up`."""
        reach, up = self.centre - self.source, unit(self.up)
        return reach - dot(reach, up)[:, None] * up

    def column_tables(self) -> tuple[np.ndarray, np.ndarray]:
        """Column j lies at centre + along[j] × across + depth[j] × outward."""
        offsets = np.arange(self.columns) - (self.columns - 1) / 2
        if not self.curved:
            return offsets, np.zeros_like(offsets)
        angle = self.column_angle()
        return np.sin(offsets * angle) / angle, np.cos(offsets * angle) - 1

    def column_angle(self) -> float:
        """From one column of a curved detector to the next."""
        return float(np.linalg.norm(self.across[0]) / np.linalg.norm(self.outward()[0]))

    def rays(self, rows: Any = slice(None), columns: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Each pixel's centre and the unit direction of its ray, as [view, row, column, xyz]."""
        along, depth = (table[columns, None] for table in self.column_tables())
        height = (np.arange(self.rows) - (self.rows - 1) / 2)[rows, None, None]
        source, centre, across, up, outward = (
            v[:, None, None] for v in (self.source, self.centre, self.across, self.up, self.outward())
        )
        points = centre + along * across + depth * outward + height * up
        return points, np.broadcast_to(unit(source), points.shape) if self.parallel else unit(points - source)

    def heading(self) -> np.ndarray:
        """The unit vector in the xy plane along which each view looks through the axis."""
        return unit((self.source if self.parallel else -self.source) * [1, 1, 0] + [0, 1e-30, 0])

    def angles(self) -> np.ndarray:
        heading = self.heading()
        return np.arctan2(-heading[:, 0], heading[:, 1])

    def offsets(self) -> np.ndarray:
        """How far from the axis each column's ray passes, signed, for the middle row of the first view."""
        points, heading = (v[0, 0] for v in self.take(slice(1)).rays([self.rows // 2]))
        return (points[:, 0] * heading[:, 1] - points[:, 1] * heading[:, 0]) / np.hypot(*heading[:, :2].T).clip(1e-9)

    def magnification(self) -> float:
        if self.parallel:
            return 1.0
        normal = unit(self.outward() if self.curved else np.cross(self.across, self.up))
        distance = np.abs(dot(self.centre - self.source, normal))
        return float(np.median(distance / np.hypot(*self.source[:, :2].T).clip(1e-9)))

    def height_at_axis(self) -> float:
        """Of the beam that the detector's rows take in."""
        return float(self.rows * np.linalg.norm(self.up, axis=-1).max() / self.magnification())


@dataclass(frozen=True, eq=False)
class MatrixRays:
    """A user's sparse matrix of intersection lengths. Each ray counts as a view of one pixel."""

    matrix: Any
    rows = columns = pixels = 1

    @property
    def views(self) -> int:
        return int(self.matrix.shape[0])

    def take(self, views: Any) -> Self:
        return replace(self, matrix=self.matrix[views])

    def matches(self, other: object) -> bool:
        return (
            isinstance(other, MatrixRays)
            and self.matrix.shape == other.matrix.shape
            and not (self.matrix != other.matrix).nnz
        )


Geometry = Beams | MatrixRays


def orbit(
    angles: np.ndarray,
    detector: tuple[int, int],
    pitch: tuple[float, float],
    distances: tuple[float, float] | None = None,
    *,
    axis: tuple[float | None, float | None] = (None, None),
    heights: Any = 0.0,
    tilt: tuple[float, float, float] = (0, 0, 0),
    curved: bool = False,
) -> Beams:
    """A circle or a helix about the z axis. Pairs are (row, column).

    `distances` run from the source to the axis and to the detector; None is a parallel beam. `axis` is the pixel that
    the central ray meets. `tilt` turns the detector about that point: about the ray, about its rows, about z.
    """
    from scipy.spatial.transform import Rotation

    row, column = ((n - 1) / 2 - given if given is not None else 0.0 for n, given in zip(detector, axis, strict=True))
    to_axis, to_detector = distances or (0.0, 0.0)
    across, _, up = Rotation.from_euler("yxz", tilt).as_matrix().T
    source = np.array([0, -to_axis, 0] if distances else [0, 1, 0], dtype=float)
    if curved:
        turn = column * pitch[1] / to_detector
        outward = np.cross(up, across)
        centre = source + to_detector * (np.cos(turn) * outward + np.sin(turn) * across)
        across = np.cos(turn) * across - np.sin(turn) * outward
    else:
        centre = np.array([0, to_detector - to_axis, 0]) + column * pitch[1] * across
    centre = centre + row * pitch[0] * up

    turns = Rotation.from_rotvec(np.outer(angles, [0, 0, 1]))
    lift = np.outer(np.broadcast_to(heights, len(angles)), [0, 0, 1])
    source, centre, across, up = (turns.apply(v) for v in (source, centre, pitch[1] * across, pitch[0] * up))
    return Beams(not distances, source + lift if distances else source, centre + lift, across, up, *detector, curved)
