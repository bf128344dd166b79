"""The matched, threaded projector of the `cpu` back end; see `kernels/joseph.h`."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.cpu import CpuBackend
from ctrecon.projectors.base import Projector
from ctrecon.projectors.geometry import Beams, Grid

_BORDER, _PLANES = 3, 64  # as in joseph.h
_CACHE_BYTES = 400_000  # of packed image in one sweep, to stay within a core's second-level cache
_IN_PLANE = {0: (1, 2), 1: (0, 2), 2: (0, 1)}  # the axes (b, a) of the planes across each axis


def slots(materials: int) -> int:
    return materials if materials <= 2 else 4 if materials <= 4 else 8


class JosephProjector(Projector):
    backend: CpuBackend

    def __init__(self, beams: Beams, grid: Grid, backend: CpuBackend) -> None:
        super().__init__(beams, grid, backend)
        self.beams = beams
        source = grid.steps(beams.source) if beams.parallel else grid.places(beams.source)
        steps = [grid.steps(v) for v in (beams.across, beams.up, beams.outward())]
        self.vectors = backend.array(np.hstack([source, grid.places(beams.centre), *steps]))
        self.along, self.depth = map(backend.array, beams.column_tables())
        self.choices = self._views_by_axis()

    def _views_by_axis(self) -> dict[int, np.ndarray]:
        """The views that may have a ray along each axis, judged with a margin from a lattice of their rays."""
        rows, columns = (np.unique(np.linspace(0, n - 1, 9).astype(int)) for n in (self.beams.rows, self.beams.columns))
        if self.beams.parallel:
            rows, columns = rows[:1], columns[:1]
        size = np.abs(self.beams.rays(rows, columns)[1][..., ::-1])
        spacing = [np.abs(np.diff(size, axis=axis)).max(initial=0) for axis in (1, 2)]
        possible = (size >= size.max(-1, keepdims=True) - sum(spacing) - 1e-4).any((1, 2))
        return {axis: np.flatnonzero(possible[:, axis]) for axis in range(3) if possible[:, axis].any()}

    def _project(self, x: Array, out: Array) -> None:
        out.fill(0)
        self._sweep(x, out, adjoint=False)

    def _add_back(self, y: Array, image: Array) -> None:
        self._sweep(image, y, adjoint=True)

    def _sweep(self, image: Array, sinogram: Array, adjoint: bool) -> None:
        box, threads, launch = self.grid.box, self.backend.threads, self.backend.launch_tasks
        if image.shape[1:] != self.grid.shape or sinogram.shape != (len(image), *self.sinogram_shape):
            raise ValueError(f"shapes {image.shape} and {sinogram.shape} do not fit this projector")
        strides = (box[1] * box[2], box[2], 1)
        defines = {"MATERIALS": len(image), "DIMS": self.grid.dims, "ADJOINT": adjoint}
        for axis, choice in self.choices.items():
            (b, a), planes = _IN_PLANE[axis], box[axis]
            line = (box[a] + _BORDER) * slots(len(image))
            area = line * (box[b] + _BORDER if self.grid.dims == 3 else 1)
            packed = (np.zeros if adjoint else np.empty)(planes * area, image.dtype)
            common = {"nb": box[b], "na": box[a], "packed": packed}
            pack = common | {
                "plane_stride": strides[axis],
                "b_stride": strides[b],
                "a_stride": strides[a],
                "image": image,
            }
            # The rays of one detector row stay within a few lines of each plane.
            block = int(np.clip(_CACHE_BYTES // (line * image.itemsize * min(box[b], 6)), 16, _PLANES))
            sweep = common | {
                "axis": axis, "planes": planes, "block": min(block, (2**31 - 1) // area), "chosen": len(choice),
                "choice": choice, "views": self.beams.views, "tall": self.beams.rows, "wide": self.beams.columns,
                "vectors": self.vectors, "along": self.along, "depth": self.depth, "pixel": self.grid.pixel,
                "sinogram": sinogram,
            }  # fmt: skip
            rows = planes if adjoint else len(choice)
            tasks = threads * (-(-planes // (block * threads)) if adjoint else 4)
            if not adjoint:
                launch("joseph_pack", (planes, 1), min(planes, 2 * threads), defines, pack)
            launch("joseph_sweep", (rows, 1), min(rows, tasks), defines | {"PARALLEL": self.beams.parallel}, sweep)
            if adjoint:
                launch("joseph_pack", (planes, 1), min(planes, 2 * threads), defines, pack)
