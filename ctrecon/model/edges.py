"""Priors on the differences between neighbouring pixels."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from math import prod

import numpy as np

from ctrecon.arrays import Array, Scalar
from ctrecon.backend.base import Backend
from ctrecon.penalties import L1, Penalty
from ctrecon.projectors.geometry import Grid
from ctrecon.slabs import Slab, SlabArray, each_slab, total_over, zeros_like
from ctrecon.solvers import Term
from ctrecon.solvers.blocks import Block, Move, Update, starting_from


class Differences:
    """D, from images [material, ...] to edges [material, axis, ...]. They may be split volumes, or any slab of one."""

    def __init__(self, grid: Grid, backend: Backend) -> None:
        self.grid, self.backend, self.height = grid, backend, grid.box[1]

    def forward(self, x: Array, out: Array | None = None) -> Array:
        if out is None and isinstance(x, SlabArray):
            out = SlabArray.empty(x.slabs, (len(x), self.grid.dims), x.dtype)
        elif out is None:
            out = self.backend.empty(len(x), self.grid.dims, *x.shape[1:])
        for slab in each_slab(read=[x], write=[out], halo=1):
            self._launch(slab.arrays[0], slab.arrays[1], adjoint=False)
        return out

    def adjoint(self, y: Array, add_to: Array | None = None) -> Array:
        add_to = zeros_like(y, len(y), dims=self.grid.dims) if add_to is None else add_to
        for slab in each_slab(read=[y], change=[add_to], halo=1):
            self._launch(slab.arrays[1], slab.arrays[0], adjoint=True)
        return add_to

    def square(self, x: Array, matrix: Array, factor: float = 1.0) -> Scalar:
        """`factor` × |D `matrix` x|², for a matrix across the materials."""
        defines = {"MATERIALS": len(x), "DIMS": self.grid.dims, "SUMS": 1}
        shares: list[Scalar] = []
        for slab in each_slab(read=[x], halo=1, lean=True):
            shares += self.backend.enqueue(
                "whitened_edges", self.work(slab.arrays[0]), defines, height=self.height, **self.own_rows(slab),
                share=factor, whitening=matrix, x=slab.arrays[0], edges=None,
            )  # fmt: skip
        return total_over(x, shares)

    def work(self, block: Array) -> tuple[int, int]:
        """A kernel's table of work for that image or slab: all its rows, by its columns."""
        return prod(block.shape[-self.grid.dims : -1]), block.shape[-1]

    def own_rows(self, slab: Slab) -> dict[str, int]:
        """A kernel's `first` and `last`: the rows of work that are not halo."""
        first, last, _ = slab.own.indices(len(slab.slices) if self.grid.dims == 3 else 1)
        return {"first": first * self.height, "last": last * self.height}

    def _launch(self, x: Array, edges: Array, adjoint: bool) -> None:
        defines = {"DIMS": self.grid.dims, "ADJOINT": adjoint}
        self.backend.launch(
            "differences", self.work(x), defines, materials=len(x), height=self.height, x=x, edges=edges
        )

    def per_material(self, values: np.ndarray) -> Array:
        return self.backend.array(np.reshape(values, (-1, *[1] * (self.grid.dims + 1))))


def totals(image: Array, shares: Sequence[Sequence[Scalar]]) -> list[Scalar]:
    """Of each of the sums that a kernel gave for the image's slabs."""
    return [total_over(image, each) for each in zip(*shares, strict=True)]


def value_and_gradient(find: Callable[..., tuple[float, Array]], edges: Array, *others: Array) -> tuple[float, Array]:
    """From a function that treats each pixel alone, and takes plain arrays."""
    if not isinstance(edges, SlabArray):
        return find(edges, *others)
    values, gradient = [], np.empty_like(edges)
    for slab in each_slab(read=[edges, *others], write=[gradient]):
        value, slab.arrays[-1][...] = find(*slab.arrays[:-1])
        values.append(value)
    return float(total_over(edges, values)), gradient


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
        return float(total_over(edges, [self._value(self.lengths(*slab.arrays)) for slab in each_slab([edges])]))

    def _value(self, lengths: Array) -> float:
        return float((self._weights() * self.penalty.profile(lengths)).sum(dtype=float))

    def smoothed(self, edges: Array, softness: np.ndarray) -> tuple[float, Array]:
        """The value and gradient, with the corner at zero rounded over `softness` [material]."""
        return value_and_gradient(lambda block: self._smoothed(block, softness), edges)

    def _smoothed(self, edges: Array, softness: np.ndarray) -> tuple[float, Array]:
        lengths = self.lengths(edges, self.differences.per_material(self.scale * softness)) + 1e-12
        factor = self._weights() * self.penalty.slope(lengths) / lengths * self.differences.per_material(self.scale**2)
        return self._value(lengths), factor * edges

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
    operator: Differences
    warm_start = True

    def __init__(self, differences: Differences, sigma: np.ndarray, store: dict[str, Array]) -> None:
        super().__init__(differences, store)
        self.image_sigma = differences.per_material(sigma)[:, 0]

    def reset(self, x: Array) -> None:
        if self.u is None:
            dims = self.operator.grid.dims
            self.u = zeros_like(x, len(x), dims, dims=dims)

    def times_sigma(self, change: Array) -> Array:
        return self.image_sigma[:, None] * change

    def probe(self, direction: Array) -> None:
        """`follow` takes the differences afresh."""

    def follow(self, move: Move) -> tuple[Array, Array]:
        """Dx⁺ twice: an update may work in place, and `extrapolate` needs no change."""
        edges = self.operator.forward(move.x)
        return edges, edges

    def extrapolate(self, move: Move, theta: float, ax: Array, change: Array) -> Array:
        return self.operator.forward(move.x + theta * float(move.length) * move.direction)

    def y_after(self, target: Array, update: Update) -> Array:
        return target - (update.reflected - self.u) / self.image_sigma[:, None]


class PenaltyBlock(EdgeBlock):
    """An `EdgePrior` by its exact prox, in one kernel."""

    def __init__(self, prior: EdgePrior, sigma: np.ndarray, store: dict[str, Array]) -> None:
        super().__init__(prior.differences, sigma, store)
        self.prior, self.backend = prior, prior.differences.backend
        self.tables = {
            k: self.backend.array(v) for k, v in (("weight", prior.weight), ("scale", prior.scale), ("sigma", sigma))
        }
        self.root_sigma = self.backend.array(np.diag(np.sqrt(sigma)))

    def curvature(self, direction: Array) -> Scalar:
        return self.prior.differences.square(direction, self.root_sigma)

    def value(self, ax: Array) -> float:
        return self.prior.value(ax)

    def update(self, target: Array, out: Array) -> Update:
        shares = [self._split(slab, *slab.arrays) for slab in each_slab([target], [self.u], [out])]
        return Update(out, *totals(target, shares))

    def fused_step(self, move: Move, gradient: Array) -> Sequence[Scalar]:
        slabs = each_slab([move.x], [self.u, gradient], halo=1)
        return totals(gradient, [self._step(slab, *slab.arrays) for slab in slabs])

    def update_ahead(self, x: Array, direction: Array, base: Array | None, out: Array) -> None:
        for slab in each_slab([x, direction, base], [self.u], [out], halo=1):
            self._step_ahead(slab, *slab.arrays)

    def _step(self, slab: Slab, x: Array, u: Array, gradient: Array) -> Sequence[Scalar]:
        edges = self.operator.forward(x)
        sums = self._split(slab, edges, u, edges)
        self.operator.adjoint(edges, gradient)
        return sums

    def _step_ahead(self, slab: Slab, x: Array, direction: Array, base: Array | None, u: Array, out: Array) -> None:
        self._step(slab, x + direction, u, starting_from(base, out))
        self.operator.adjoint(self.operator.forward(-self.image_sigma * direction), out)

    def _split(self, slab: Slab, target: Array, u: Array, reflected: Array) -> Sequence[Scalar]:
        prior, differences, dims = self.prior, self.prior.differences, self.prior.differences.grid.dims
        groups = {"GROUP_M": len(target) if prior.joint else 1, "GROUP_D": dims if prior.isotropic else 1}
        return self.backend.enqueue(
            "edge_split", differences.work(target), {"PENALTY": prior.penalty, "DIMS": dims, **groups},
            materials=len(target), **differences.own_rows(slab), shape=prior.penalty.shape, **self.tables,
            target=target, u=u, reflected=reflected,
        )  # fmt: skip
