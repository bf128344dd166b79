"""The data term of one part of the views, in the form that each solver takes."""

import numpy as np

from ctrecon.arrays import Array, Scalar, inner, mix
from ctrecon.model.rays import Part, robust
from ctrecon.penalties import Penalty
from ctrecon.solvers import Linearisation, NonlinearSplit, Term, least_squares
from ctrecon.solvers.blocks import Block, Update

_NEWTON_STEPS = 10  # as in the paper


class _Poisson(Block):
    local = warm_start = True

    def __init__(self, part: Part, loss: Penalty | None = None) -> None:
        super().__init__(part.projector, part.solver_store)
        self.part, self.loss = part, loss

    def value(self, ax: Array) -> float:
        return self.part.likelihood(ax, 0, self.loss)[0]

    def _expansion(self) -> Array:
        """A copy, for a kernel to step from."""
        point: Array = self.expansion()
        return point.copy()


class GaussNewton(_Poisson):
    """Σ is `matrix` for every ray, times the part's `scale` if `scaled`. The y step is one Gauss-Newton step, about
    Px, or with `mirror` about MOCCA's point v."""

    def __init__(
        self, part: Part, matrix: np.ndarray, loss: Penalty | None, scaled: bool = False, mirror: bool = False
    ) -> None:
        super().__init__(part, loss)
        self.matrix, self.scaled, self.mirror = part.backend.array(matrix), scaled, mirror
        self.KEPT = ("mapped", "y", "u") if mirror else ("mapped", "u")

    def times_sigma(self, change: Array) -> Array:
        return mix(self.matrix, change * self.part.scale if self.scaled else change)

    def curvature(self, direction: Array) -> Scalar:
        if self.scaled:
            return super().curvature(direction)
        change, part = self.a_direction, self.part
        defines, work = {"MATERIALS": len(change), "METRIC": True}, part.projector.sinogram_shape
        return part.backend.enqueue("inner_product", work, defines, matrix=self.matrix, a=change, b=change)[0]

    def update(self, target: Array, out: Array) -> Update:
        u, about = self.u, self._expansion() if self.mirror else None
        value, residual = self.part.launch(
            "ray_split", {"MIRROR": self.mirror, "SCALED": self.scaled, "PENALTY": self.loss},
            matrix=self.matrix, scale=self.part.scale if self.scaled else None,
            target=target, about=about, u=u, reflected=out, **robust(self.loss),
        )  # fmt: skip
        self.u = u
        if self.mirror:
            self.y = about
        return Update(out, None if self.mirror else value, residual)


class Newton(_Poisson):
    """Barber and Sidky's own y step, with the part's `scale` as a diagonal Σ."""

    def times_sigma(self, change: Array) -> Array:
        return change * self.part.scale

    def update(self, target: Array, out: Array) -> Update:
        sigma, u, y = self.part.scale, self.u, self._expansion()
        self.part.launch("ray_newton", {}, steps=_NEWTON_STEPS, sigma=sigma, target=target + u / sigma, y=y)
        offset = target - y
        change = sigma * offset
        self.y, self.u = y, u + change
        return Update(u + 2 * change, None, inner(change, offset))


class LogData(NonlinearSplit):
    """EPD's data term: squares of K(Px) less the logarithm of the signal.

    With `weighted`, each counts by the inverse of its variance, and with `noisy` the bias of that is taken out. The
    dual step is `photons` [bin] times the part's `scale`.
    """

    local = warm_start = True

    def __init__(
        self, part: Part, photons: np.ndarray, weighted: bool, noisy: bool = False, loss: Penalty | None = None
    ) -> None:
        self.operator, self.store = part.projector, part.solver_store
        self.part, self.weighted, self.noisy, self.loss = part, weighted, noisy, loss
        self.photons = part.backend.array(photons.reshape(-1, 1, 1))
        self.linearise = self._linearise

    def _linearise(self, y: Array) -> Linearisation:
        value, jacobian = self.part.log_model(y, 1)
        return Linearisation(value, lambda d: (jacobian * d).sum(1), lambda u: (jacobian * u[:, None]).sum(0))

    def parts(self) -> tuple[Term, Array]:
        signal, weights, scatter = self.part.signal, self.part.weights, self.part.scatter
        primary = signal if scatter is None else np.maximum(signal - scatter, 0)
        logs = np.log(np.maximum(primary, 1e-12))
        if self.weighted:
            weights = weights * primary**2 / np.maximum(signal, 1e-12)
            if self.noisy:  # weights that rise with the noise would otherwise bias the fit
                logs -= 0.5 / np.maximum(weights, 1)
        else:
            weights = ((weights > 0) & (primary > 0)).astype(signal.dtype)
        if self.loss:  # by reweighting
            misfit = np.abs(self.part.log_model(self.ax, 0)[0] - logs)
            t = misfit * weights**0.5 / robust(self.loss)["width"] + 1e-6
            weights = weights * self.loss.slope(t) / (t * float(self.loss.curvature(np.zeros(1))[0]))
        term = least_squares(logs, weights)
        return Term(term.value, term.prox, lambda k: weights * (k - logs)), self.photons * self.part.scale
