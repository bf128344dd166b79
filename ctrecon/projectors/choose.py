"""Which projector serves a geometry on a back end."""

from importlib.util import find_spec

from ctrecon.backend.base import Backend
from ctrecon.backend.cpu import CpuBackend
from ctrecon.projectors.base import Projector
from ctrecon.projectors.geometry import Geometry, Grid, MatrixRays
from ctrecon.projectors.joseph import JosephProjector
from ctrecon.projectors.matrix import MatrixProjector
from ctrecon.projectors.plain import PlainProjector


def make_projector(geometry: Geometry, grid: Grid, backend: Backend) -> Projector:
    if isinstance(geometry, MatrixRays):
        return MatrixProjector(geometry, grid, backend)
    if isinstance(backend, CpuBackend):
        return JosephProjector(geometry, grid, backend)
    # On a CPU, ASTRA has neither volumes, curved detectors nor double precision.
    flat = grid.dims == 2 and not geometry.curved and backend.precision == "single"
    if backend.name == "cuda" or (flat and find_spec("astra")):
        from ctrecon.projectors.astra import AstraProjector

        return AstraProjector(geometry, grid, backend)
    return PlainProjector(geometry, grid, backend)
