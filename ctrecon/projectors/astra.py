"""ASTRA's projectors: on the GPU for the `cuda` back end, and in 2-D on the CPU for the `numpy` one.

ASTRA takes one exactly shaped, contiguous, writable float32 array a call. Its GPU back projector is pixel-driven, so
it is not the exact transpose of the forward one.
"""

import threading
import weakref
from collections.abc import Callable

import astra
import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.base import Backend
from ctrecon.errors import RunError
from ctrecon.projectors.base import Projector
from ctrecon.projectors.geometry import Beams, Grid

_ONE_AT_A_TIME = threading.Lock()  # the geometry lives in the device's global constant memory
_UNTOUCHED = -3e38  # a failed GPU call raises nothing, and leaves its output as it was


class AstraProjector(Projector):
    def __init__(self, beams: Beams, grid: Grid, backend: Backend) -> None:
        super().__init__(beams, grid, backend)
        self.beams = beams
        vectors = [v / grid.pixel for v in (beams.source, beams.centre, beams.across, beams.up)]
        if grid.dims == 2 and not beams.curved:
            kind = "parallel_vec" if beams.parallel else "fanflat_vec"
            rays = astra.create_proj_geom(kind, beams.columns, np.hstack([v[:, :2] for v in vectors[:3]]))
            method = "cuda" if backend.name == "cuda" else "linear" if beams.parallel else "line_fanflat"
            self.id = astra.create_projector(method, rays, astra.create_vol_geom(*grid.shape))
            self.calls, self.image_shape = astra.projector, grid.shape
            self.data_shape: tuple[int, ...] = (beams.views, beams.columns)
        else:
            table = [v * [1, -1, 1] for v in vectors]  # in 3-D, ASTRA's row 0 is −y
            if beams.curved:
                table.append(np.linalg.norm(beams.outward(), axis=1, keepdims=True) / grid.pixel)
            kind = "parallel3d_vec" if beams.parallel else "cyl_cone_vec" if beams.curved else "cone_vec"
            rays = astra.create_proj_geom(kind, beams.rows, beams.columns, np.hstack(table))
            slices, rows, columns = grid.box
            self.id = astra.create_projector("cuda3d", rays, astra.create_vol_geom(rows, columns, slices))
            self.calls, self.image_shape = astra.projector3d, grid.box
            self.data_shape = (beams.rows, beams.views, beams.columns)
        weakref.finalize(self, self.calls.delete, self.id)

    def _call(self, direct: Callable[..., object], given: Array, shape: tuple[int, ...]) -> Array:
        out = self.backend.xp.zeros(shape, np.float32)
        out.reshape(-1)[0] = _UNTOUCHED
        with _ONE_AT_A_TIME:
            direct(self.id, given.astype(np.float32, order="C"), out=out)
        if float(out.reshape(-1)[0]) < _UNTOUCHED / 2:
            raise RunError("ASTRA's projector failed without a result; the device may be out of memory")
        out *= self.grid.pixel
        return out

    def _project(self, x: Array, out: Array) -> None:
        for m in range(len(x)):
            data = self._call(self.calls.direct_FP, x[m].reshape(self.image_shape), self.data_shape)
            out[m] = data.reshape(self.beams.rows, self.beams.views, -1).swapaxes(0, 1).reshape(self.sinogram_shape)

    def _add_back(self, y: Array, image: Array) -> None:
        for m in range(len(y)):
            data = y[m].reshape(self.beams.views, self.beams.rows, -1).swapaxes(0, 1).reshape(self.data_shape)
            image[m] += self._call(self.calls.direct_BP, data, self.image_shape).reshape(self.grid.shape)
