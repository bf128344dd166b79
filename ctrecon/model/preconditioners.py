"""Approximate inverses of PᵀΣP + DᵀΣ_D D, across materials and across the image."""

from collections.abc import Iterable

import numpy as np
from scipy.linalg import eigh

from ctrecon.arrays import Array, mix
from ctrecon.model.problem import Part, Problem
from ctrecon.solvers.steps import Preconditioner


class Diagonal(Preconditioner):
    """The inverse of data[pixel] × `matrix` + prior[pixel] × `sigma` + `constant`, all matrices across materials.

    One basis makes the first two diagonal. If it leaves the third full, a diagonal that bounds it stands in.
    """

    def __init__(
        self, problem: Problem, matrix: np.ndarray, sigma: np.ndarray, constant: np.ndarray, data: Array, prior: Array
    ) -> None:
        ratios, basis = eigh(sigma, matrix)
        constant = basis.T @ constant @ basis
        sizes = np.sqrt(np.diag(constant).clip(1e-300))
        bounds = sizes * (np.abs(constant) @ (1 / sizes))  # Gershgorin's, after scaling to a unit diagonal
        self.backend = problem.backend
        self.into, self.back, self.back_downhill = map(self.backend.array, (basis.T, basis, -basis))
        pairs = zip(ratios.clip(0).tolist(), bounds.tolist(), strict=True)
        self.gains = self.backend.empty(*problem.shape)
        for gain, (ratio, bound) in zip(self.gains, pairs, strict=True):
            gain[...] = 1 / (data + ratio * prior + bound)

    def __call__(self, gradient: Array) -> Array:
        return self._apply(gradient, self.back)

    def descent(self, gradient: Array) -> Array:
        return self._apply(gradient, self.back_downhill)

    def _apply(self, gradient: Array, back: Array) -> Array:
        return mix(back, self._filter(mix(self.into, gradient)))

    def _filter(self, modes: Array) -> Array:
        modes *= self.gains
        return modes


class Fourier(Diagonal):
    """PᵀP is near a convolution with the symbol (column sum) × step/(π|f|), f being the frequency within a slice;
    DᵀD is the Laplacian, which the cosine transform makes diagonal.

    `matrix` holds the column sum.
    """

    def __init__(
        self, problem: Problem, matrix: np.ndarray, step: float, sigma: np.ndarray, constant: np.ndarray | None = None
    ) -> None:
        shape, array = problem.grid.shape, problem.backend.array
        frequencies = np.meshgrid(*(np.arange(n) / (2 * n) for n in shape), indexing="ij", sparse=True)
        radius = np.hypot(np.hypot(*frequencies[-2:]), 1 / (np.pi * max(shape[-2:])))
        laplacian = sum(array(4 * np.sin(np.pi * f) ** 2) for f in frequencies)
        constant = np.zeros_like(matrix) if constant is None else constant
        super().__init__(problem, matrix, sigma, constant, array(step / (np.pi * radius)), laplacian)
        self.fused = self.backend.cosine_filter(shape)

    def _apply(self, gradient: Array, back: Array) -> Array:
        return self.fused(gradient, self.into, self.gains, back) if self.fused else super()._apply(gradient, back)

    def _filter(self, modes: Array) -> Array:
        fft, axes = self.backend.fft, tuple(range(1, modes.ndim))
        return fft.idctn(super()._filter(fft.dctn(modes, axes=axes, overwrite_x=True)), axes=axes, overwrite_x=True)


def row_sums(problem: Problem, part: Part) -> Array:
    return part.projector.forward(problem.backend.zeros(1, *problem.grid.shape) + 1)[0]


def column_sums(problem: Problem, weighted: Iterable[tuple[Part, Array]]) -> Array:
    """Pᵀ of a weight for each ray, over all ranks."""
    total = problem.backend.zeros(1, *problem.grid.shape)
    for part, weights in weighted:
        part.projector.adjoint(problem.backend.zeros(1, *part.projector.sinogram_shape) + weights, total)
    return problem.ranks.add_up(total)[0]
