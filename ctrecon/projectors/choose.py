"""Which projector serves a geometry on a back end."""

from dataclasses import dataclass
from importlib.util import find_spec

from ctrecon.backend.base import Backend
from ctrecon.backend.cpu import CpuBackend
from ctrecon.errors import InputError
from ctrecon.projectors.base import Projector
from ctrecon.projectors.geometry import Geometry, Grid, MatrixRays
from ctrecon.projectors.joseph import JosephProjector
from ctrecon.projectors.joseph_cuda import CudaJosephProjector
from ctrecon.projectors.matrix import MatrixProjector
from ctrecon.projectors.plain import PlainProjector


@dataclass(frozen=True)
class Choice:
    """It is made once for a whole geometry, and then serves every part of its views on every rank."""

    name: str  # "astra", "joseph" or "matrix"

    def describe(self) -> str:
        return self.name


def choose_projector(geometry: Geometry, grid: Grid, backend: Backend, wanted: str = "auto") -> Choice:
    """A named projector never falls back."""
    if isinstance(geometry, MatrixRays):
        if wanted != "auto":
            raise InputError(f"projector: a scan with `matrix` geometry is its own projector, and cannot use {wanted}")
        return Choice("matrix")
    if wanted != "auto":
        return Choice(wanted)
    flat = grid.dims == 2 and not geometry.curved and backend.precision == "single"
    if backend.name == "numpy" and flat and find_spec("astra"):
        return Choice("astra")
    return Choice("joseph")


def make_projector(geometry: Geometry, grid: Grid, backend: Backend, choice: Choice | None = None) -> Projector:
    if isinstance(geometry, MatrixRays):
        return MatrixProjector(geometry, grid, backend)
    choice = choice or choose_projector(geometry, grid, backend)
    if choice.name == "astra":
        from ctrecon.projectors.astra import AstraProjector

        return AstraProjector(geometry, grid, backend)
    if isinstance(backend, CpuBackend):
        return JosephProjector(geometry, grid, backend)
    if backend.name == "cuda":
        return CudaJosephProjector(geometry, grid, backend)
    return PlainProjector(geometry, grid, backend)
