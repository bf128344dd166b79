"""Aligned total variation, the default prior. docs/methods.md gives the reasons, and docs/accuracy.md the tuning.

Within a few pixels, the maps of a real object change along one line in material space: from one tissue to the next.
The prior learns that line at each pixel, and charges an edge little for following it and much for leaving it.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ctrecon.arrays import Array, Scalar, Stored
from ctrecon.backend.base import Backend, Defines
from ctrecon.model.edges import Differences, EdgeBlock
from ctrecon.projectors.geometry import Grid
from ctrecon.solvers.blocks import Move, Update

# Edges are whitened, so every size here is in deviations of one pixel with all others held.
_ALONG = 1.3  # the weight on the part of an edge that follows the line
_ACROSS = 4.5  # and on the rest
_ALONE = 2.0  # with one material there is no rest, and the prior is plain TV at its usual weight
_KNEE = 1.0  # the size of that rest at which its weight has halved, so that three tissues can meet
_LEAN = 0.15  # an edge in total attenuation that every window is credited with, so that noise sets no line
_SNAP = 10.0  # how strongly a line is drawn to a pure material that explains the window as well
_SNAP_WIDTH = 0.035  # the rms edge that such a material may leave unexplained
_HIDDEN = 0.075  # the share of the multiplier that is added to the edges: it shows those that the prior has flattened
_WINDOW = {2: (3, 0), 3: (2, 2)}  # by the image's axes: pixels each way within a slice, and slices each way


class WhitenedDifferences(Differences):
    """DW. With N = WᵀW the information in one pixel, the noise of Wx is alike and independent in every channel.

    W is triangular with the lightest material first, so the first channel is near total attenuation.
    """

    def __init__(self, grid: Grid, backend: Backend, information: np.ndarray, typical: np.ndarray) -> None:
        super().__init__(grid, backend)
        order = np.argsort(typical, kind="stable")
        self.whitening = np.linalg.cholesky(information[np.ix_(order, order)]).T[:, np.argsort(order)]
        self.matrix = backend.array(self.whitening)
        self.sizes = {"MATERIALS": len(order), "DIMS": grid.dims}

    def forward(self, x: Array, out: Array | None = None) -> Array:
        out = self.backend.empty(len(x), self.grid.dims, *self.grid.shape) if out is None else out
        self.enqueue("whitened_edges", {"ADD": False, "SUMS": 0}, share=0, x=x, extra=None, edges=out)
        return out

    def forward_plus(self, x: Array, share: float, extra: Array, out: Array) -> Array:
        """DWx + `share` × `extra`."""
        self.enqueue("whitened_edges", {"ADD": True, "SUMS": 0}, share=share, x=x, extra=extra, edges=out)
        return out

    def square(self, x: Array, factor: float) -> Scalar:
        """`factor` × |DWx|²."""
        return self.enqueue("whitened_edges", {"ADD": False, "SUMS": 1}, share=factor, x=x, extra=None, edges=None)[0]

    def adjoint(self, y: Array, add_to: Array | None = None) -> Array:
        add_to = self.backend.zeros(len(y), *self.grid.shape) if add_to is None else add_to
        return self.adjoint_plus(y, add_to, add_to)

    def adjoint_plus(self, y: Array, base: Array, out: Array) -> Array:
        """(DW)ᵀy + `base`."""
        self.enqueue("whitened_adjoint", {}, edges=y, base=base, out=out)
        return out

    def enqueue(self, kernel: str, defines: Defines, **arguments: Any) -> Sequence[Scalar]:
        """Run a kernel that takes whitened differences."""
        return self.backend.enqueue(
            kernel, self.work, {**self.sizes, **defines}, height=self.grid.box[1], whitening=self.matrix, **arguments
        )


class AlignedPrior:
    """The sum over pixels of along × |edges on the line| + across × |edges off it|. For given lines it is convex."""

    def __init__(self, differences: WhitenedDifferences, strength: float) -> None:
        self.differences, self.backend, self.strength = differences, differences.backend, strength
        whitening = differences.whitening
        self.along = strength * (_ALONG if len(whitening) > 1 else _ALONE)
        self.information = whitening.T @ whitening
        self._pure = self.backend.array((whitening / np.linalg.norm(whitening, axis=0)).T)
        self._sizes = differences.sizes

    def first_lines(self) -> tuple[Array, Array]:
        """Total attenuation everywhere, and the full weight off it."""
        shape = self.differences.grid.shape
        line = self.backend.zeros(len(self.information), *shape)
        line[0] = 1
        return line, self.backend.zeros(*shape) + self.strength * _ACROSS

    def learn(self, x: Array, multiplier: Array, line: Array, across: Array, room: Array) -> None:
        """Bring `line` and `across` up to date. It overwrites `room` with edges."""
        edges = self.differences.forward_plus(x, _HIDDEN / self.strength, multiplier, room)
        reach, slices = _WINDOW[self.differences.grid.dims]
        self.backend.launch(
            "aligned_line", self.differences.work, self._sizes | {"REACH": reach, "SLICES": slices},
            height=self.differences.grid.box[1], lean=_LEAN**2, snap=_SNAP, snap_width=_SNAP_WIDTH**2,
            weight=self.strength * _ACROSS, knee=_KNEE, pure=self._pure, edges=edges, line=line, across=across,
        )  # fmt: skip

    def smoothed(self, edges: Array, line: Array, across: Array, softness: float) -> tuple[float, Array]:
        """The value and gradient, with both corners rounded over `softness`."""
        on = line[:, None] * (line[:, None] * edges).sum(0)
        value, gradient = 0.0, np.zeros_like(edges)
        for part, weight in ((on, self.along), (edges - on, across)):
            length = np.sqrt((part**2).sum((0, 1)) + softness**2)
            value += float((weight * length).sum(dtype=float))
            gradient += weight / length * part
        return value, gradient

    def stiffness(self, height: np.ndarray, whole: np.ndarray) -> np.ndarray:
        """K such that the prior pulls on a lone edge of that `height` [..., material] with K height, for each pixel.

        The line is learnt from the `whole` edge, as the multiplier shows what the prior has flattened of it.
        """
        whitening, reach = self.differences.whitening, _WINDOW[2][0]
        edge, seen, identity = height @ whitening.T, whole @ whitening.T, np.eye(len(whitening))
        moments = seen[..., None] * seen[..., None, :] / (2 * reach + 1)  # the edge fills one row of its window
        moments[..., 0, 0] += _LEAN**2
        line = np.linalg.eigh(moments)[1][..., -1]
        onto = line[..., None] * line[..., None, :]
        on = np.abs((line * edge).sum(-1))[..., None, None] + 1e-9
        off = np.sqrt(((edge**2).sum(-1)[..., None, None] - on**2).clip(1e-12))
        across = self.strength * _ACROSS / (1 + off / (3**0.5 * _KNEE))
        return whitening.T @ (self.along / on * onto + across / off * (identity - onto)) @ whitening

    def split(
        self, sigma: float, line: Array, across: Array, target: Array, u: Array, reflected: Array
    ) -> Sequence[Scalar]:
        """The value at `target` and ADMM's residual. With no `u`, only the value is found."""
        return self.backend.enqueue(
            "aligned_split", self.differences.work, self._sizes | {"UPDATE": u is not None},
            sigma=sigma, along=self.along, line=line, across=across, target=target, u=u, reflected=reflected,
        )  # fmt: skip


class AlignedBlock(EdgeBlock):
    """The prior under the penalty Σ = `sigma`, in whitened edges. While `learning`, each iteration renews the lines."""

    KEPT = ("u", "line", "across")
    line = Stored()  # [material, ...], a unit vector in whitened material space
    across = Stored()  # [...], the weight on edges off that line

    def __init__(self, prior: AlignedPrior, sigma: float, store: dict[str, Array], learning: bool) -> None:
        super().__init__(prior.differences, np.full(len(prior.information), sigma), store)
        self.prior, self.sigma, self.learning = prior, sigma, learning
        if self.line is None:
            self.line, self.across = prior.first_lines()

    def learn(self, x: Array) -> None:
        self.prior.learn(x, self.u, self.line, self.across, self.edges)

    def curvature(self, direction: Array) -> Scalar:
        return self.prior.differences.square(direction, self.sigma)

    def follow(self, move: Move) -> tuple[Array, Array]:
        if self.learning:
            self.learn(move.x)
        return super().follow(move)

    def value(self, ax: Array) -> float:
        return float(self.prior.split(self.sigma, self.line, self.across, ax, None, None)[0])

    def update(self, target: Array, out: Array) -> Update:
        value, residual = self.prior.split(self.sigma, self.line, self.across, target, self.u, out)
        return Update(out, value, residual)

    def update_ahead(self, x: Array, direction: Array, base: Array) -> Array:
        differences = self.prior.differences
        differences.enqueue(
            "aligned_sweep", {}, sigma=self.sigma, along=self.prior.along, line=self.line, across=self.across,
            x=x, step=direction, u=self.u, out=self.edges,
        )  # fmt: skip
        return differences.adjoint_plus(self.edges, base, np.empty_like(base))
