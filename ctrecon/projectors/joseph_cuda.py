"""The matched projector of the `cuda` back end; see `kernels/joseph_ray.cuh`."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.base import Backend
from ctrecon.errors import InputError
from ctrecon.projectors.base import Projector
from ctrecon.projectors.geometry import Beams, Grid, dot
from ctrecon.projectors.joseph import view_vectors, views_by_axis

_FLATTEST = 1e-4  # volume of three unit vectors, below which single precision cannot tell their directions apart
_STACK = 4  # voxels along z that a thread takes backwards, as in joseph_back.cu


def _cameras(beams: Beams, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """The functions (sideways, upwards, distance) of `kernels/joseph_back.cu` as [view, 3, 4], and each `level_row`.

    They are a voxel's coordinates along the detector's two axes and the central ray. Where those three do not span
    space, the functions are zero.
    """
    third = beams.source if beams.parallel else beams.outward() if beams.curved else beams.centre - beams.source
    origin = beams.centre if beams.parallel else beams.source
    # The centre of a curved detector may lie some rows above the source.
    raised = dot(beams.centre - beams.source, beams.up) / dot(beams.up, beams.up) if beams.curved else 0 * origin[:, 0]
    basis = np.stack([grid.steps(v) for v in (beams.across, beams.up, third)], -1)
    usable = np.ones(beams.views, bool)
    if grid.dims == 2:  # only the rays' course in the plane matters
        usable = np.abs(raised[:, None] * basis[:, 1:, 1]).max(1) < _FLATTEST
        basis[:, 0], basis[:, :, 1] = 0, [1, 0, 0]
    usable &= np.abs(np.linalg.det(basis)) > _FLATTEST * np.linalg.norm(basis, axis=1).prod(1)
    inverse = np.linalg.inv(np.where(usable[:, None, None], basis, np.eye(3)))
    cameras = np.concatenate([inverse, -inverse @ grid.places(origin)[..., None]], -1)
    if beams.parallel:
        cameras[:, 2] = [0, 0, 0, 1]
    cameras[~usable] = 0
    return cameras, (beams.rows - 1) / 2 - raised


class CudaJosephProjector(Projector):
    """One launch takes all the materials. Forwards, it also needs a copy of the image with rows and columns swapped."""

    def __init__(self, beams: Beams, grid: Grid, backend: Backend) -> None:
        super().__init__(beams, grid, backend)
        self.beams, self.turn = beams, beams.column_angle() if beams.curved else 0.0
        if self.turn * beams.columns >= np.pi:
            raise InputError("on a GPU, a curved detector must span less than 180° as seen from the source")
        cameras, level_rows = _cameras(beams, grid)
        along, depth = beams.column_tables()
        self.rays = {
            "tall": beams.rows,
            "wide": beams.columns,
            "pixel": grid.pixel,
            "views": backend.array(np.column_stack([cameras.reshape(-1, 12), view_vectors(beams, grid), level_rows])),
            "along": backend.array(along),
            "depth": backend.array(depth),
        }
        self.steep = 0 in views_by_axis(beams, grid)  # some ray may run more along z than along x or y
        self.defines = {"DIMS": grid.dims, "PARALLEL": beams.parallel, "CURVED": beams.curved}

    def _project(self, x: Array, out: Array) -> None:
        self._check_shapes(x, out)
        slices, height, width = self.grid.box
        self.backend.launch(
            "joseph_forward", self.sinogram_shape, self.defines | {"MATERIALS": len(x)}, **self.rays,
            slices=slices, height=height, width=width, image=x, turned=x.swapaxes(-1, -2).copy(order="C"), sinogram=out,
        )  # fmt: skip

    def _add_back(self, y: Array, image: Array) -> None:
        self._check_shapes(image, y)
        slices, height, width = self.grid.box
        defines = self.defines | {"MATERIALS": len(y), "STEEP": self.steep}
        self.backend.launch(
            "joseph_back", (-(-slices // _STACK) * height, width), defines, **self.rays,
            slices=slices, height=height, count=self.beams.views, turn=self.turn, sinogram=y, image=image,
        )  # fmt: skip
