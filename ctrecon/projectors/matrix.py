"""A user's sparse matrix as a projector."""

from ctrecon.arrays import Array
from ctrecon.backend.base import Backend
from ctrecon.projectors.base import Projector
from ctrecon.projectors.geometry import Grid, MatrixRays


class MatrixProjector(Projector):
    def __init__(self, rays: MatrixRays, grid: Grid, backend: Backend) -> None:
        super().__init__(rays, grid, backend)
        self.matrix = rays.matrix.astype(backend.dtype)
        self.transpose = self.matrix.T.tocsr()
        if backend.name == "cuda":
            from cupyx.scipy.sparse import csr_matrix

            self.matrix, self.transpose = csr_matrix(self.matrix), csr_matrix(self.transpose)

    def _project(self, x: Array, out: Array) -> None:
        for m in range(len(x)):
            out[m] = (self.matrix @ x[m].reshape(-1)).reshape(self.sinogram_shape)

    def _add_back(self, y: Array, image: Array) -> None:
        for m in range(len(y)):
            image[m] += (self.transpose @ y[m].reshape(-1)).reshape(self.grid.shape)
