"""Priors on the differences between neighbouring pixels."""

from dataclasses import dataclass, replace

import numpy as np

from ctrecon.arrays import Array, Scalar, Stored
from ctrecon.backend.base import Backend
from ctrecon.penalties import L1, Penalty
from ctrecon.projectors.geometry import Grid
from ctrecon.solvers import Term
from ctrecon.solvers.blocks import Block, Move, Update


class Differences:
    """D, from images [material, ...] to edges [material, axis, ...]."""

    def __init__(self, grid: Grid, backend: Backend) -> None:
        self.grid, self.backend = grid, backend
        self.work = (grid.box[0] * grid.box[1], grid.box[2])

    def forward(self, x: Array, out: Array | None = None) -> Array:
        out = self.backend.empty(len(x), self.grid.dims, *self.grid.shape) if out is None else out
        self._launch(x, out, adjoint=False)
        return out

    def adjoint(self, y: Array, add_to: Array | None = None) -> Array:
        add_to = self.backend.zeros(len(y), *self.grid.shape) if add_to is None else add_to
        self._launch(add_to, y, adjoint=True)
        return add_to

    def _launch(self, x: Array, edges: Array, adjoint: bool) -> None:
        defines = {"DIMS": self.grid.dims, "ADJOINT": adjoint}
        self.backend.launch(
            "differences", self.work, defines, materials=len(x), height=self.grid.box[1], x=x, edges=edges
        )

    def per_material(self, values: np.ndarray) -> Array:
        return self.backend.array(np.reshape(values, (-1, *[1] * (self.grid.dims + 1))))


@dataclass(frozen=True, eq=False)
class EdgePrior:
    """The sum of weight[m] φ(|scale[m] edges|) over groups of edges. A group joins the axes if it is `isotropic`, and
    the materials if it is `joint`."""

    differences: Differences
    penalty: Penalty
    weight: np.ndarray
    scale: np.ndarray
    isotropic: bool
    joint: bool

    def lengths(self, edges: Array, softness: Array = 0.0) -> Array:
        squares = (self.differences.per_material(self.scale) * edges) ** 2 + softness**2
        joined = tuple(axis for axis, wanted in enumerate((self.joint, self.isotropic)) if wanted)
        return np.sqrt(squares.sum(joined, keepdims=True))

    def _weights(self) -> Array:
        return self.differences.per_material(self.weight[:1] if self.joint else self.weight)

    def value(self, edges: Array) -> float:
        return float((self._weights() * self.penalty.profile(self.lengths(edges))).sum(dtype=float))

    def smoothed(self, edges: Array, softness: np.ndarray) -> tuple[float, Array]:
        """The value and gradient, with the corner at zero rounded over `softness` [material]."""
        lengths = self.lengths(edges, self.differences.per_material(self.scale * softness)) + 1e-12
        factor = self._weights() * self.penalty.slope(lengths) / lengths * self.differences.per_material(self.scale**2)
        return float((self._weights() * self.penalty.profile(lengths)).sum(dtype=float)), factor * edges

    def stiffness(self, height: np.ndarray) -> np.ndarray:
        """K such that the prior pulls on a lone edge of that `height` [..., material] with K height, for each pixel."""
        squares = (self.scale * height) ** 2
        lengths = np.sqrt(squares.sum(-1, keepdims=True) if self.joint else squares) + 1e-9
        diagonal = self.weight * self.scale**2 * self.penalty.slope(lengths) / lengths
        return diagonal[..., None] * np.eye(len(self.scale))

    def shrink(self, edges: Array, threshold: Array) -> Array:
        return edges * np.maximum(1 - threshold / np.maximum(self.lengths(edges), 1e-18), 0)

    def log_sum(self) -> tuple["EdgePrior", Term]:
        """log(1 + t) as the convex t, and the smooth concave log(1 + t) − t."""
        convex, factor = replace(self, penalty=L1()), self.differences.per_material(self.weight * self.scale**2)
        return convex, Term(
            lambda edges: self.value(edges) - convex.value(edges),
            gradient=lambda edges: -factor * edges / (1 + self.lengths(edges)),
        )

    def ball(self, limits: np.ndarray) -> Term:
        """The constraint that each map's total variation is at most its limit."""
        radius = self.differences.per_material(limits * self.scale)
        axes = tuple(range(1, self.differences.grid.dims + 2))

        def project(edges: Array, step: Array) -> Array:
            lengths, threshold = self.lengths(edges), radius * 0
            for _ in range(12):  # Newton's method on a convex, piecewise linear function
                excess = np.maximum(lengths - threshold, 0)
                count = np.maximum((excess > 0).sum(axes, keepdims=True, dtype=excess.dtype), 1)
                threshold = np.maximum(threshold + (excess.sum(axes, keepdims=True) - radius) / count, 0)
            return self.shrink(edges, threshold)

        return Term(prox=project)


class EdgeBlock(Block):
    """A prior on edges, under the penalty `sigma` [material]. Dx is cheap, so it is not kept between iterations."""

    KEPT: tuple[str, ...] = ("u",)
    warm_start = True
    edges = Stored()  # room for Dx

    def __init__(self, differences: Differences, sigma: np.ndarray, store: dict[str, Array]) -> None:
        super().__init__(differences, store)
        self.image_sigma = differences.per_material(sigma)[:, 0]

    def reset(self, x: Array) -> None:
        self.edges = self.operator.forward(x, self.edges)
        if self.u is None:
            self.u = np.zeros_like(self.edges)

    def times_sigma(self, change: Array) -> Array:
        return self.image_sigma[:, None] * change

    def probe(self, direction: Array) -> None:
        """`follow` takes the differences afresh."""

    def curvature(self, direction: Array) -> Scalar:
        edges = self.operator.forward(self.image_sigma**0.5 * direction, self.edges)
        return self.algebra.inner(edges, edges)

    def follow(self, move: Move) -> tuple[Array, Array]:
        """Dx⁺ twice: an update may work in place, and `extrapolate` needs no change."""
        edges = self.operator.forward(move.x, self.edges)
        return edges, edges

    def extrapolate(self, move: Move, theta: float, ax: Array, change: Array) -> Array:
        return self.operator.forward(move.x + theta * float(move.length) * move.direction)

    def y_after(self, target: Array, update: Update) -> Array:
        return target - (update.reflected - self.u) / self.image_sigma[:, None]

    def update_ahead(self, x: Array, direction: Array, base: Array) -> Array:
        edges = self.operator.forward(x + direction, self.edges)
        gradient = self.operator.adjoint(self.update(edges, out=edges).reflected, base.copy())
        return self.operator.adjoint(self.operator.forward(-self.image_sigma * direction, edges), gradient)


class PenaltyBlock(EdgeBlock):
    """An `EdgePrior` by its exact prox, in one kernel."""

    def __init__(self, prior: EdgePrior, sigma: np.ndarray, store: dict[str, Array]) -> None:
        super().__init__(prior.differences, sigma, store)
        self.prior, self.backend = prior, prior.differences.backend
        self.tables = {
            k: self.backend.array(v) for k, v in (("weight", prior.weight), ("scale", prior.scale), ("sigma", sigma))
        }

    def value(self, ax: Array) -> float:
        return self.prior.value(ax)

    def update(self, target: Array, out: Array) -> Update:
        prior, dims = self.prior, self.prior.differences.grid.dims
        groups = {"GROUP_M": len(target) if prior.joint else 1, "GROUP_D": dims if prior.isotropic else 1}
        value, residual = self.backend.enqueue(
            "edge_split",
            prior.differences.work,
            {"PENALTY": prior.penalty, "DIMS": dims, **groups},
            materials=len(target),
            shape=prior.penalty.shape,
            target=target,
            u=self.u,
            reflected=out,
            **self.tables,
        )
        return Update(out, value, residual)
