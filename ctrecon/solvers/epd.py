"""The extended primal-dual framework of Gao, Pan and Chen, for a nonlinear operator."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ctrecon.arrays import Array, inner
from ctrecon.errors import InputError, suggest
from ctrecon.solvers.blocks import Block, Move, Update
from ctrecon.solvers.loop import Progress
from ctrecon.solvers.splitting import Report, Splitting
from ctrecon.solvers.steps import Step
from ctrecon.solvers.terms import ZERO, Term

# Where K is linearised: x̄ in the dual step, and x̃ in the next primal one. "ahead" is x_θ.
SCHEMES = {
    "1": ("ahead", "ahead"),
    "2": ("new", "new"),
    "3": ("ahead", "new"),
    "4": ("old", "new"),
    "5": ("new", "ahead"),
    "6": ("old", "ahead"),
    "ncpd": ("old", "zero"),
    "admm": ("new", "new"),
}


class Linearisation(NamedTuple):
    """A nonlinear map at one point: its value, and its Jacobian's and the transpose's products with a vector."""

    value: Array
    apply: Callable[[Array], Array]
    transpose: Callable[[Array], Array]


class NonlinearSplit(Block):
    """The term F(K(x)) with K(x) = k(Ax). `linearise(y)` gives k at y; `sigma` is the dual step, scalar or diagonal.

    F is used through its prox, but for the "admm" scheme, which takes `gradient` for the gradient of all of F.
    """

    KEPT = ("mapped", "u")

    def __init__(self, a: Any, linearise: Callable[[Array], Linearisation], term: Term, sigma: Array) -> None:
        super().__init__(a)
        self.linearise, self._parts = linearise, (term, sigma)

    def parts(self) -> tuple[Term, Array]:
        return self._parts

    def reset(self, x: Array) -> None:
        self.ax = ax = self.operator.forward(x)
        if not self.warm_start or self.u is None:
            self.u = np.zeros_like(self.linearise(ax).value)

    def value(self, ax: Array) -> float:
        return self.parts()[0].value(self.linearise(ax).value)

    def times_sigma(self, change: Array) -> Array:
        raise InputError("a NonlinearSplit needs EPD with a FixedStep")

    def update(self, target: Array, out: Array) -> Update:
        raise InputError("a NonlinearSplit can be solved by EPD alone")


class EPD(Splitting):
    """Minimises F(K(x)) + E(Ax) + G(x). With x_θ = x⁺ + θ(x⁺ − x),

        x⁺ = prox of τG at x − τ(∇K(x̃)ᵀu + Aᵀv)
        u⁺ = prox of σF* at u + σ(K(x̄) + ∇K(x̄)(x_θ − x̄))
        v⁺ = prox of σE* at v + σA x_θ

    Schemes 1 to 6 choose x̄ and the next x̃ among x, x⁺ and x_θ. "ncpd" keeps the Jacobian at zero, so on noisy data
    it ends at a slightly different point. "admm" takes gradient steps on F∘K and splits only Ax.

    The steps need τσ(|∇K|² + |A|²) < 1 along the way; for "admm", 1/τ must exceed σ|A|² plus the curvature of F∘K.
    """

    def __init__(
        self,
        x: Array,
        blocks: Iterable[Block],
        step: Step,
        f: Term = ZERO,
        *,
        scheme: int | str = 1,
        theta: float = 1.0,
        add_up: Callable[[Array], Array] = lambda array: array,
    ) -> None:
        if str(scheme) not in SCHEMES:
            raise InputError(f"there is no scheme {scheme!r}. {suggest(str(scheme), SCHEMES)}")
        if not 0 <= theta <= 1:
            raise InputError(f"theta must be from 0 to 1, not {theta}")
        super().__init__(x, blocks, step, f, add_up=add_up)
        self.scheme, self.theta = str(scheme), theta

    def step(self) -> Progress:
        gradient = self._plus_smooth_part(self.dual_gradient, self.x)  # ∇K(x̃)ᵀu + Aᵀv
        direction, _ = self.x_step.direction(self.x, gradient, self.f)  # x⁺ − x
        report = self._dual_steps(self._move(direction, gradient))
        return Progress(report.value + self.f.value(self.x), report.residual)

    def _dual_step(self, block: Block, move: Move) -> Report:
        if isinstance(block, NonlinearSplit):
            return self._gradient_step(block, move) if self.scheme == "admm" else self._u_step(block, move)
        return self._v_step(block, move)

    def _u_step(self, block: NonlinearSplit, move: Move) -> Report:
        (term, sigma), (bar, tilde) = block.parts(), SCHEMES[self.scheme]
        new, change = block.follow(move)
        beyond_new = {"old": -1.0, "new": 0.0, "ahead": self.theta}  # in units of x⁺ − x
        k = {
            point: block.linearise(np.zeros_like(new) if point == "zero" else new + beyond_new[point] * change)
            for point in {bar, tilde, "new"}
        }
        target = k[bar].value  # K(x̄)
        if bar != "ahead":  # + ∇K(x̄)(x_θ − x̄)
            target = target + k["zero" if tilde == "zero" else bar].apply((self.theta - beyond_new[bar]) * change)
        u = block.u
        offset = target - term.nearest(target + u / sigma, 1 / sigma)  # the prox of σF*, by Moreau's identity
        block.u = u = u + sigma * offset
        block.operator.adjoint(k[tilde].transpose(u), self.dual_gradient)  # ∇K(x̃)ᵀu⁺
        return Report(term.value(k["new"].value), inner(offset, sigma * offset))

    def _gradient_step(self, block: NonlinearSplit, move: Move) -> Report:
        term, _ = block.parts()
        k = block.linearise(block.follow(move)[0])
        block.u = u = term.slope(k.value)  # ∇F(K(x⁺))
        block.operator.adjoint(k.transpose(u), self.dual_gradient)
        return Report(term.value(k.value), 0.0)

    def _v_step(self, block: Block, move: Move) -> Report:
        ax, change = block.follow(move)
        if self.scheme == "admm":  # it reflects the multiplier in place of extrapolating x
            update = block.update(ax, out=change)
            block.operator.adjoint(update.reflected, self.dual_gradient)
            return Report(block.value(ax) if update.value is None else update.value, update.residual)
        ax_theta = block.extrapolate(move, self.theta, ax, change)
        update = block.update(ax_theta, out=ax_theta)  # v⁺
        block.operator.adjoint(block.u, self.dual_gradient)  # Aᵀv⁺
        return Report(block.value(ax), update.residual)
