"""Approximate inverses of PᵀΣP + DᵀΣ_D D, across materials and across the image."""

from abc import abstractmethod
from collections.abc import Iterable

import numpy as np
from scipy.linalg import eigh

from ctrecon.arrays import Array, mix
from ctrecon.backend.transforms import cosine_transform
from ctrecon.model.along_z import VolumeFilter
from ctrecon.model.problem import Problem
from ctrecon.model.rays import Part
from ctrecon.projectors.geometry import Beams
from ctrecon.slabs import busy_like, each_slab
from ctrecon.solvers.steps import Preconditioner

# A cone's resonance, from the top eigenvalues of the preconditioned PᵀP on 64³ to 256³ voxels:
_PEAK = 0.43  # times √(slices × the slope of the steepest ray), which is that eigenvalue
_HARMLESS_PEAK = 1.2
_BROAD = 0.08  # cycles a voxel within a slice, below which it lies
_LEVEL_SHARE = 0.4  # of the allowance for it, that waves which are level along z get too


class _Decoupled(Preconditioner):
    """The inverse of data × `matrix` + prior × `sigma` + `constant`, with those three matrices across materials.

    One basis makes the first two matrices the identity and the diagonal `ratios`. If it leaves the third full, a
    diagonal that `bounds` it stands in.
    """

    def __init__(self, problem: Problem, matrix: np.ndarray, sigma: np.ndarray, constant: np.ndarray) -> None:
        ratios, basis = eigh(sigma, matrix)
        constant = basis.T @ constant @ basis
        sizes = np.sqrt(np.diag(constant).clip(1e-300))
        self.ratios = ratios.clip(0)
        self.bounds = sizes * (np.abs(constant) @ (1 / sizes))  # Gershgorin's, after scaling to a unit diagonal
        self.into, self.back, self.back_downhill = map(problem.backend.array, (basis.T, basis, -basis))

    def __call__(self, gradient: Array) -> Array:
        return self._apply(gradient, self.back, np.empty_like(gradient))

    def descent(self, gradient: Array, out: Array | None = None) -> Array:
        return self._apply(gradient, self.back_downhill, busy_like(gradient) if out is None else out)

    @abstractmethod
    def _apply(self, gradient: Array, back: Array, out: Array) -> Array:
        """Fill `out`, with `back` as the way from the basis to the materials."""


class Diagonal(_Decoupled):
    """`data` is a weight for each pixel, and `prior` one for all."""

    def __init__(
        self, problem: Problem, matrix: np.ndarray, sigma: np.ndarray, constant: np.ndarray, data: Array, prior: float
    ) -> None:
        super().__init__(problem, matrix, sigma, constant)
        self.data, self.offsets = data, (self.ratios * prior + self.bounds).tolist()

    def _apply(self, gradient: Array, back: Array, out: Array) -> Array:
        for slab in each_slab(read=[gradient, self.data], write=[out]):
            self._apply_to_slab(back, *slab.arrays)
        return out

    def _apply_to_slab(self, back: Array, gradient: Array, data: Array, out: Array) -> None:
        modes = mix(self.into, gradient)
        for mode, offset in zip(modes, self.offsets, strict=True):
            mode /= data + offset
        np.matmul(back, modes.reshape(len(out), -1), out=out.reshape(len(out), -1))


class Fourier(_Decoupled):
    """PᵀP is near a convolution with the symbol (column sum) × step/(π|f|), f being the frequency within a slice;
    DᵀD is the Laplacian, whose part within a slice the cosine transform makes diagonal.

    `matrix` holds the column sum. The projector's interpolation weakens fine detail, by 1 + `blur` × Laplacian. Broad
    waves that vary along z are stiffened by `resonance`, as `cone_resonance` gives it.
    """

    def __init__(
        self,
        problem: Problem,
        matrix: np.ndarray,
        step: float,
        sigma: np.ndarray,
        constant: np.ndarray | None = None,
        blur: float = 0.0,
        resonance: float = 0.0,
    ) -> None:
        super().__init__(problem, matrix, sigma, np.zeros_like(matrix) if constant is None else constant)
        shape = problem.grid.shape
        frequencies = np.meshgrid(*(np.arange(n) / (2 * n) for n in shape[-2:]), indexing="ij", sparse=True)
        radius = np.hypot(np.hypot(*frequencies), 1 / (np.pi * max(shape[-2:])))
        laplacian = sum(4 * np.sin(np.pi * f) ** 2 for f in frequencies)
        ratios, bounds = self.ratios[:, None, None], self.bounds[:, None, None]
        data = step / (np.pi * radius * (1 + blur * laplacian))
        excess = resonance * data / (1 + (radius / _BROAD) ** 2)
        symbol, along_z = data + _LEVEL_SHARE * excess + ratios * laplacian + bounds, ratios + excess
        self.transform = cosine_transform(problem.backend, shape)
        self.volume_filter = VolumeFilter(self.transform, shape[0], symbol, along_z) if len(shape) == 3 else None
        self.gains = None if self.volume_filter else problem.backend.array(1 / symbol)

    def _apply(self, gradient: Array, back: Array, out: Array) -> Array:
        if self.volume_filter:
            self.volume_filter(gradient, self.into, back, out)
        else:
            self.transform.filter(gradient, self.into, self.gains, back, out)
        return out


def cone_resonance(problem: Problem) -> float:
    """A circle of cones cannot see waves whose fronts are flatter than its rays are steep. Waves that are only just
    steep enough it holds far harder than 1/|f| says, and they would swing from pass to pass. This is their excess."""
    grid, peak = problem.grid, 0.0
    for group in problem.groups:
        if isinstance(rays := group.geometry, Beams) and not rays.parallel:
            height = min(rays.height_at_axis(), grid.box[0] * grid.pixel)
            distance = np.hypot(*rays.source[:, :2].T).mean()
            peak = max(peak, _PEAK * np.sqrt(height / grid.pixel * height / (2 * distance)))
    return float(max(peak / _HARMLESS_PEAK - 1, 0))


def row_sums(problem: Problem, part: Part) -> Array:
    ones = problem.zeros(1)
    ones.fill(1)
    return part.projector.forward(ones)[0]


def column_sums(problem: Problem, weighted: Iterable[tuple[Part, Array]]) -> Array:
    """Pᵀ of a weight for each ray, over all ranks."""
    total = problem.zeros(1)
    for part, weights in weighted:
        part.projector.adjoint(problem.backend.zeros(1, *part.projector.sinogram_shape) + weights, total)
    return problem.ranks.add_up(total)[0]
