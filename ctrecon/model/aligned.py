"""Aligned total variation, the default prior. docs/methods.md gives the reasons, and docs/accuracy.md the tuning.

Within a few pixels, the maps of a real object change along one line in material space: from one tissue to the next.
The prior learns that line at each pixel, and charges an edge little for following it and much for leaving it.
"""

from collections.abc import Sequence
from contextlib import AbstractContextManager
from functools import partial

import numpy as np

from ctrecon.arrays import Array, Scalar, Stored
from ctrecon.backend.aligned_step import aligned_step, takes_views
from ctrecon.backend.base import Backend
from ctrecon.model.edges import Differences, EdgeBlock, totals, value_and_gradient
from ctrecon.projectors.geometry import Grid
from ctrecon.slabs import Slab, each_slab, lodged, zeros_like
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
_LEARNING_HALO = _WINDOW[3][1] + 1  # slices: enough to learn a slab's lines and those of the slice below it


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

    def _launch(self, x: Array, edges: Array, adjoint: bool) -> None:
        work, shared = self.work(x), {"height": self.height, "whitening": self.matrix, "edges": edges}
        if adjoint:
            self.backend.enqueue("whitened_adjoint", work, self.sizes, base=x, out=x, **shared)
        else:
            defines = self.sizes | {"SUMS": 0}
            self.backend.enqueue("whitened_edges", work, defines, first=0, last=work[0], share=0, x=x, **shared)


class AlignedPrior:
    """The sum over pixels of along × |edges on the line| + across × |edges off it|. For given lines it is convex."""

    def __init__(self, differences: WhitenedDifferences, strength: float) -> None:
        self.differences, self.backend, self.strength = differences, differences.backend, strength
        whitening = differences.whitening
        self.along = strength * (_ALONG if len(whitening) > 1 else _ALONE)
        self.information = whitening.T @ whitening
        self._pure = self.backend.array((whitening / np.linalg.norm(whitening, axis=0)).T)
        self._sizes = differences.sizes

    def first_lines(self, x: Array) -> tuple[Array, Array]:
        """Total attenuation everywhere, and the full weight off it. They are held as x is."""
        line, across = np.zeros_like(x), zeros_like(x, dims=self.differences.grid.dims)
        line[0].fill(1)
        across.fill(self.strength * _ACROSS)
        return line, across

    def learn(self, x: Array, u: Array, line: Array, across: Array, first: int, last: int) -> None:
        """Bring those rows of a slab's `line` and `across` up to date."""
        differences = self.differences
        reach, slices = _WINDOW[differences.grid.dims]
        self.backend.launch(
            "aligned_line", differences.work(x), self._sizes | {"REACH": reach, "SLICES": slices},
            height=differences.height, first=first, last=last, hidden=_HIDDEN / self.strength, lean=_LEAN**2,
            snap=_SNAP, snap_width=_SNAP_WIDTH**2, weight=self.strength * _ACROSS, knee=_KNEE,
            whitening=differences.matrix, pure=self._pure, x=x, u=u, line=line, across=across,
        )  # fmt: skip

    def smoothed(self, edges: Array, line: Array, across: Array, softness: float) -> tuple[float, Array]:
        """The value and gradient, with both corners rounded over `softness`."""
        return value_and_gradient(partial(self._smoothed, softness=softness), edges, line, across)

    def _smoothed(self, edges: Array, line: Array, across: Array, softness: float) -> tuple[float, Array]:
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
            "aligned_split", self.differences.work(target), self._sizes | {"UPDATE": u is not None},
            sigma=sigma, along=self.along, line=line, across=across, target=target, u=u, reflected=reflected,
        )  # fmt: skip


class AlignedBlock(EdgeBlock):
    """The prior under the penalty Σ = `sigma`, in whitened edges. While `learning`, each iteration renews the lines."""

    KEPT = ("u", "line", "across")
    operator: WhitenedDifferences
    line = Stored()  # [material, ...], a unit vector in whitened material space
    across = Stored()  # [...], the weight on edges off that line

    def __init__(self, prior: AlignedPrior, sigma: float, store: dict[str, Array], learning: bool) -> None:
        super().__init__(prior.differences, np.full(len(prior.information), sigma), store)
        self.prior, self.sigma, self.learning = prior, sigma, learning

    def reset(self, x: Array) -> None:
        super().reset(x)
        if self.line is None:
            self.line, self.across = self.prior.first_lines(x)

    def learn(self, x: Array) -> None:
        for slab in each_slab([x, self.u], [self.line, self.across], halo=_LEARNING_HALO):
            self.prior.learn(*slab.arrays, **self.operator.own_rows(slab))

    def curvature(self, direction: Array) -> Scalar:
        return self.operator.square(direction, self.operator.matrix, self.sigma)

    def follow(self, move: Move) -> tuple[Array, Array]:
        if self.learning:
            self.learn(move.x)
        return super().follow(move)

    def value(self, ax: Array) -> float:
        return float(self._split(ax, None, None)[0])

    def update(self, target: Array, out: Array) -> Update:
        return Update(out, *self._split(target, self.u, out))

    def fused_step(self, move: Move, gradient: Array) -> Sequence[Scalar]:
        """One walk both learns and steps."""
        read, lines = [move.x, None, gradient], [self.line, self.across]
        if self.learning:
            slabs = each_slab(read, [*lines, self.u], [gradient], halo=_LEARNING_HALO)
        else:
            slabs = each_slab(read + lines, [self.u], [gradient], halo=1)
        return totals(gradient, [self._step(slab, self.learning) for slab in slabs])

    def sweeping(self) -> AbstractContextManager[None]:
        return lodged(self.u)

    def update_ahead(self, x: Array, direction: Array, base: Array | None, out: Array) -> None:
        read, views = [x, direction, base, self.line, self.across], takes_views(self.prior.backend)
        for slab in each_slab(read, [self.u], [out], halo=1, views=views):
            self._step(slab, learn=False)

    def _step(self, slab: Slab, learn: bool) -> Sequence[Scalar]:
        x, direction, base, line, across, u, out = slab.arrays
        prior, rows = self.prior, self.operator.own_rows(slab)
        if learn:  # the slice below steps too, as its edges reach into this slab
            prior.learn(x, u, line, across, max(rows["first"] - self.operator.height, 0), rows["last"])
        return aligned_step(
            prior.backend, x, direction, **rows, sigma=self.sigma, along=prior.along, whitening=self.operator.matrix,
            line=line, across=across, base=base, u=u, out=out,
        )  # fmt: skip

    def _split(self, target: Array, u: Array | None, out: Array | None) -> list[Scalar]:
        slabs = each_slab([self.line, self.across, target], [u], [out])
        return totals(target, [self.prior.split(self.sigma, *slab.arrays) for slab in slabs])
