"""What the projectors have in common."""

from abc import ABC, abstractmethod

from ctrecon.arrays import Array
from ctrecon.backend.base import Backend
from ctrecon.projectors.geometry import Geometry, Grid


class Projector(ABC):
    def __init__(self, geometry: Geometry, grid: Grid, backend: Backend) -> None:
        self.grid, self.backend = grid, backend
        self.sinogram_shape = (geometry.views, geometry.pixels)

    def forward(self, x: Array, out: Array | None = None) -> Array:
        out = self.backend.empty(len(x), *self.sinogram_shape) if out is None else out
        self._project(x, out)
        return out

    def adjoint(self, y: Array, add_to: Array | None = None) -> Array:
        add_to = self.backend.zeros(len(y), *self.grid.shape) if add_to is None else add_to
        self._add_back(y, add_to)
        return add_to

    def _check_shapes(self, image: Array, sinogram: Array) -> None:
        """A kernel would read or write out of bounds."""
        if image.shape[1:] != self.grid.shape or sinogram.shape != (len(image), *self.sinogram_shape):
            raise ValueError(f"shapes {image.shape} and {sinogram.shape} do not fit this projector")

    @abstractmethod
    def _project(self, x: Array, out: Array) -> None: ...

    @abstractmethod
    def _add_back(self, y: Array, image: Array) -> None: ...
