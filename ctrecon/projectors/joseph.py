"""The matched, threaded projector of the `cpu` back end; see `kernels/joseph.h`."""

from typing import NamedTuple

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.cpu import CpuBackend
from ctrecon.projectors.base import Projector
from ctrecon.projectors.geometry import Beams, Grid, dot, unit

_IN_PLANE = {0: (1, 2), 1: (0, 2), 2: (0, 1)}  # the axes (b, a) of the planes across each axis
_BORDER = 3  # one pixel before the image and two after it
_LANES = 16  # the most in a SIMD vector
_PLANES = 64  # as in joseph.h
_CACHE_BYTES = 400_000  # of packed image in use at a time, to stay within a core's second-level cache
_MOST_RAYS_A_PIXEL = 3  # for the image sweep backwards, whose work grows with their square; as timed with AVX2
_MOST_COLUMNS = 16384  # for the image sweep, which keeps a view on its stack


class _Layout(NamedTuple):
    """Of the packed image. `strides` are along plane, b, a and material."""

    strides: tuple[int, int, int, int]
    line: int
    corner: int  # the place of the first pixel
    block: int  # planes that are swept together


def view_vectors(beams: Beams, grid: Grid) -> np.ndarray:
    """For each view: source, centre, across, up and outward, in voxels along (slice, row, column)."""
    source = grid.steps(beams.source) if beams.parallel else grid.places(beams.source)
    steps = [grid.steps(v) for v in (beams.across, beams.up, beams.outward())]
    return np.hstack([source, grid.places(beams.centre), *steps])


def views_by_axis(beams: Beams, grid: Grid) -> dict[int, np.ndarray]:
    """The views that may have a ray along each axis, judged with a margin from a lattice of their rays."""
    rows, columns = (np.unique(np.linspace(0, n - 1, 9).astype(int)) for n in (beams.rows, beams.columns))
    if beams.parallel:
        rows, columns = rows[:1], columns[:1]
    size = np.abs(beams.rays(rows, columns)[1][..., ::-1])
    spacing = [np.abs(np.diff(size, axis=axis)).max(initial=0) for axis in (1, 2)]
    possible = (size >= size.max(-1, keepdims=True) - sum(spacing) - 1e-4).any((1, 2))
    axes = range(3 - grid.dims, 3)
    return {axis: np.flatnonzero(possible[:, axis]) for axis in axes if possible[:, axis].any()}


class JosephProjector(Projector):
    backend: CpuBackend

    def __init__(self, beams: Beams, grid: Grid, backend: CpuBackend) -> None:
        super().__init__(beams, grid, backend)
        self.beams = beams
        self.vectors = backend.array(view_vectors(beams, grid))
        self.along, self.depth = (backend.array(np.pad(table, (0, _LANES), "edge")) for table in beams.column_tables())
        self.choices = views_by_axis(beams, grid)
        self.sweep = "image" if self._suits_image_sweep() else "general"
        spacing = np.median(np.linalg.norm(beams.across, axis=1)) / beams.magnification()
        self.crowded = grid.pixel > _MOST_RAYS_A_PIXEL * spacing

    def _suits_image_sweep(self) -> bool:
        """It needs a flat detector, a source well clear of the image, and a narrow fan in each vector of rays."""
        beams, grid = self.beams, self.grid
        if grid.dims == 3 or beams.curved or beams.columns > _MOST_COLUMNS:
            return False
        normal = unit(np.cross(beams.across, [0, 0, 1]) + 1e-30)
        if beams.parallel:
            return bool((np.abs(dot(beams.across, np.cross(beams.source, [0, 0, 1]))) > 1e-3 * grid.pixel).all())
        radius = (np.linalg.norm(grid.shape) / 2 + _LANES + _BORDER) * grid.pixel
        narrow = 2 * _LANES * np.linalg.norm(beams.across, axis=1) < np.abs(dot(beams.centre - beams.source, normal))
        return bool((narrow & (np.abs(dot(beams.source, normal)) > radius)).all())

    def _layout(self, sweep: str, nb: int, na: int, materials: int) -> _Layout:
        if sweep == "image":
            line = (na + _BORDER + _LANES - 1) // _LANES * _LANES
            return _Layout((materials * line, 0, 1, line), line, 1, _PLANES)
        slots = materials if materials <= 2 else 4 if materials <= 4 else 8
        line, volume = (na + _BORDER) * slots, self.grid.dims == 3
        area = line * (nb + _BORDER if volume else 1)
        # The rays of one detector row stay within a few lines of each plane.
        block = int(np.clip(_CACHE_BYTES // (line * self.backend.dtype.itemsize * min(nb, 6)), 16, _PLANES))
        return _Layout((area, line, slots, 1), line, line * volume + slots, min(block, (2**31 - 1) // area))

    def _project(self, x: Array, out: Array) -> None:
        out.fill(0)
        self._run(x, out, adjoint=False)

    def _add_back(self, y: Array, image: Array) -> None:
        self._run(image, y, adjoint=True)

    def _run(self, image: Array, sinogram: Array, adjoint: bool) -> None:
        box, threads, launch = self.grid.box, self.backend.threads, self.backend.launch_tasks
        self._check_shapes(image, sinogram)
        strides = (box[1] * box[2], box[2], 1)
        sizes = {"MATERIALS": len(image), "ADJOINT": adjoint}
        name = "general" if adjoint and self.crowded else self.sweep
        for axis, choice in self.choices.items():
            (b, a), planes = _IN_PLANE[axis], box[axis]
            layout = self._layout(name, box[b], box[a], len(image))
            packed = self._zeros(planes * layout.strides[0] + layout.line + 4 * _LANES, layout.corner)
            pack = {
                "nb": box[b], "na": box[a], "image": image, "packed": packed[layout.corner :],
                "from": np.array([strides[axis], strides[b], strides[a], self.grid.size]),
                "to": np.array(layout.strides),
            }  # fmt: skip
            sweep = {
                "axis": axis, "planes": planes, "nb": box[b], "na": box[a], "packed": packed,
                "line": layout.line, "area": layout.strides[0], "block": layout.block,
                "chosen": len(choice), "choice": choice, "sinogram": sinogram, "pixel": self.grid.pixel,
                "views": self.beams.views, "tall": self.beams.rows, "wide": self.beams.columns,
                "vectors": self.vectors, "along": self.along, "depth": self.depth,
            }  # fmt: skip
            rows = planes if adjoint else len(choice)
            tasks = threads * (-(-planes // (layout.block * threads)) if adjoint else 4)
            kind = {"DIMS": self.grid.dims, "PARALLEL": self.beams.parallel}
            if not adjoint:
                launch("joseph_pack", (planes, 1), min(planes, 2 * threads), sizes, pack)
            launch(f"joseph_{name}", (rows, 1), min(rows, tasks), sizes | kind, sweep)
            if adjoint:
                launch("joseph_pack", (planes, 1), min(planes, 2 * threads), sizes, pack)

    def _zeros(self, count: int, aligned: int) -> np.ndarray:
        """The number at `aligned` starts a cache line."""
        spare = self.backend.zeros(count + _LANES)
        return spare[(-spare.ctypes.data // spare.itemsize - aligned) % _LANES :][:count]
