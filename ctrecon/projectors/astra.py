"""ASTRA's projectors: on the GPU for the `cuda` back end, and in 2-D on the CPU for the others.

ASTRA takes one exactly shaped, contiguous, writable float32 array a call. A call that fails raises nothing and leaves
zeros, so every one is verified. Its GPU back projector is not the transpose of the forward one; see `soundness.py`.
"""

import os
import tempfile
import threading
import weakref
from collections.abc import Callable
from functools import cache
from io import StringIO
from typing import IO

import astra
import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.base import Backend
from ctrecon.errors import RunError
from ctrecon.projectors.base import Projector
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.projectors.joseph_cuda import CudaJosephProjector

MOST_VIEWS = 16384  # in one call: the longest side of a 3-D CUDA array
_ONE_AT_A_TIME = threading.Lock()  # the geometry lives in the device's global constant memory
_SOLID_HIT = 0.75  # of the image's width: a ray that gathers so much does more than graze it


class AstraFailure(RunError):
    """A call to ASTRA gave no result."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"ASTRA's projector failed ({self.cause}). The joseph projector does without it"


class AstraOutOfMemory(AstraFailure, MemoryError):
    """One that may succeed with more room on the device."""


@cache
def _error_log(process: int) -> IO[str]:
    """ASTRA tells of a failure only in its log. Each `read` gives what is new. A fork must not share the file."""
    with tempfile.NamedTemporaryFile(prefix="ctrecon-astra-") as named:  # both ends stay open when the name has gone
        astra.log.setOutputFile(named.name, astra.log.ERROR)
        file = open(named.name, errors="replace")  # noqa: SIM115
    astra.log.setFormatFile("%m\n")
    astra.log.enableFile()
    return file


class _Views:
    """As many views as ASTRA takes in a call. Lengths are in voxels."""

    def __init__(self, beams: Beams, grid: Grid, backend: Backend, supersampling: int) -> None:
        self.beams, self.grid, self.backend = beams, grid, backend
        vectors = [v / grid.pixel for v in (beams.source, beams.centre, beams.across, beams.up)]
        options: dict[str, object] | None = {"VoxelSuperSampling": supersampling} if supersampling > 1 else None
        if grid.dims == 2 and not beams.curved:
            kind = "parallel_vec" if beams.parallel else "fanflat_vec"
            rays = astra.create_proj_geom(kind, beams.columns, np.hstack([v[:, :2] for v in vectors[:3]]))
            method = "cuda" if backend.name == "cuda" else "linear" if beams.parallel else "line_fanflat"
            self.id = astra.create_projector(method, rays, astra.create_vol_geom(*grid.shape), options)
            self.calls, self.image_shape = astra.projector, grid.shape
            self.data_shape: tuple[int, ...] = (beams.views, beams.columns)
        else:
            table = [v * [1, -1, 1] for v in vectors]  # in 3-D, ASTRA's row 0 is −y
            if beams.curved:
                table.append(np.linalg.norm(beams.outward(), axis=1, keepdims=True) / grid.pixel)
            kind = "parallel3d_vec" if beams.parallel else "cyl_cone_vec" if beams.curved else "cone_vec"
            rays = astra.create_proj_geom(kind, beams.rows, beams.columns, np.hstack(table))
            slices, rows, columns = grid.box
            settings = {"ProjectionGeometry": rays, "VolumeGeometry": astra.create_vol_geom(rows, columns, slices)}
            # Only the curved detector has a matched back projector.
            settings |= {"ProjectionKernel": "matched_bp"} if beams.curved else {"options": options or {}}
            self.id = astra.projector3d.create(astra.astra_dict("cuda3d") | settings)
            self.calls, self.image_shape = astra.projector3d, grid.box
            self.data_shape = (beams.rows, beams.views, beams.columns)
        weakref.finalize(self, self.calls.delete, self.id)

    def forward(self, image: Array) -> Array:
        data = self._verified(self.calls.direct_FP, image.reshape(self.image_shape), self.data_shape)
        return data.reshape(self.beams.rows, self.beams.views, -1).swapaxes(0, 1)

    def back(self, sinogram: Array) -> Array:
        data = sinogram.reshape(self.beams.views, self.beams.rows, -1).swapaxes(0, 1).reshape(self.data_shape)
        return self._verified(self.calls.direct_BP, data, self.image_shape).reshape(self.grid.shape)

    def _verified(self, direct: Callable[..., object], given: Array, shape: tuple[int, ...]) -> Array:
        given, out = given.astype(np.float32, order="C", copy=False), self.backend.xp.empty(shape, np.float32)
        try:
            self._call(direct, given, out)
        except AstraOutOfMemory:  # ASTRA cannot have the blocks that CuPy's pool keeps
            self.backend.release_memory()
            self._call(direct, given, out)
        if self.backend.name == "cuda" and not out.any() and given.any():
            # Zeros are right if what was given lies off every ray. Ones cannot, unless the views miss the image.
            self._call(direct, np.ones_like(given), out)
            if not out.any() and self._hits_image():
                raise AstraOutOfMemory("it gave only zeros; the device may be out of memory")
            self._call(direct, given, out)
        out *= self.grid.pixel
        return out

    def _call(self, direct: Callable[..., object], given: Array, out: Array) -> None:
        out.fill(0)
        with _ONE_AT_A_TIME:
            log = _error_log(os.getpid()) if self.backend.name == "cuda" else StringIO()
            log.read()
            try:
                direct(self.id, given, out=out)
                errors = log.read().strip()
            except astra.log.AstraError as error:
                errors = log.read().strip() or str(error)
        if errors:
            kind = AstraOutOfMemory if "out of memory" in errors else AstraFailure
            raise kind(errors.splitlines()[0].rstrip("."))

    def _hits_image(self) -> bool:
        ones = self.backend.zeros(1, *self.grid.shape) + 1
        longest = float(CudaJosephProjector(self.beams, self.grid, self.backend).forward(ones).max())
        return longest > _SOLID_HIT * min(self.grid.shape[-2:]) * self.grid.pixel


class AstraProjector(Projector):
    """With `supersampling`, the GPU's back projector takes so many points along each side of a voxel."""

    def __init__(self, beams: Beams, grid: Grid, backend: Backend, supersampling: int = 1) -> None:
        super().__init__(beams, grid, backend)
        self.beams = beams
        cuts = [slice(first, first + MOST_VIEWS) for first in range(0, beams.views, MOST_VIEWS)]
        self.blocks = [(cut, _Views(beams.take(cut), grid, backend, supersampling)) for cut in cuts]

    def _project(self, x: Array, out: Array) -> None:
        self._check_shapes(x, out)
        for m in range(len(x)):
            for cut, views in self.blocks:
                out[m, cut].reshape(-1, self.beams.rows, self.beams.columns)[...] = views.forward(x[m])

    def _add_back(self, y: Array, image: Array) -> None:
        self._check_shapes(image, y)
        for m in range(len(y)):
            for cut, views in self.blocks:
                image[m] += views.back(y[m, cut])
