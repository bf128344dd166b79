"""The extended primal-dual framework of Gao, Pan and Chen, for a nonlinear operator."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ctrecon.arrays import Array, inner
from ctrecon.errors import InputError, suggest
from ctrecon.solvers.blocks import Block, Move, Report
from ctrecon.solvers.loop import Progress
from ctrecon.solvers.splitting import Splitting
from ctrecon.solvers.steps import Step
from ctrecon.solvers.terms import ZERO, Term

# Where K is linearised: in the dual step, and in the next primal one.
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
    scheme = "1"

    def __init__(self, a: Any, linearise: Callable[[Array], Linearisation], term: Term, sigma: Array) -> None:
        super().__init__(a)
        self.linearise, self._parts = linearise, (term, sigma)

    def parts(self) -> tuple[Term, Array]:
        return self._parts

    def reset(self, x: Array) -> None:
        self.state["mapped"] = mapped = self.operator.forward(x)
        if not (self.warm and "u" in self.state):
            self.state["u"] = np.zeros_like(self.linearise(mapped).value)

    def value(self, mapped: Array) -> float:
        return self.parts()[0].value(self.linearise(mapped).value)

    def weigh(self, moved: Array) -> Array:
        raise InputError("a NonlinearSplit needs EPD with a FixedStep")

    def update(self, target: Array, spare: Array) -> tuple[Array, None, float]:
        raise InputError("a NonlinearSplit can be solved by EPD alone")

    def advance(self, move: Move, pull: Array) -> Report:
        (term, sigma), (dual, primal) = self.parts(), SCHEMES[self.scheme]
        new, moved = self.follow(move)
        leads = {"old": -1.0, "new": 0.0, "ahead": move.lead}
        maps = {
            name: self.linearise(np.zeros_like(new) if name == "zero" else new + leads[name] * moved)
            for name in {dual, primal, "new"}
        }
        if self.scheme == "admm":
            u, residual = term.slope(maps["new"].value), 0.0
        else:
            jacobian = maps["zero" if primal == "zero" else dual]
            target = maps[dual].value
            if dual != "ahead":
                target = target + jacobian.apply((move.lead - leads[dual]) * moved)
            u = self.state["u"]
            offset = target - term.nearest(target + u / sigma, 1 / sigma)
            u, residual = u + sigma * offset, inner(offset, sigma * offset)
        self.state["u"] = u
        self.operator.adjoint(maps[primal].transpose(u), pull)
        return Report(term.value(maps["new"].value), residual)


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
        if not 0 < theta <= 1:
            raise InputError(f"theta must be above 0 and at most 1, not {theta}")
        super().__init__(x, blocks, step, f, add_up=add_up)
        self.lead = 0.0 if scheme == "admm" else theta
        for block in self.blocks:
            if isinstance(block, NonlinearSplit):
                block.scheme = str(scheme)

    def step(self) -> Progress:
        report, _ = self._iterate(self.x)
        return Progress(report.value, report.residual)
