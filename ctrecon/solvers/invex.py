"""Pinilla, Yeung and Thiyagalingam, "Global convergence of alternating direction method of multipliers for invex
objective losses"."""

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from ctrecon.arrays import Array, inner
from ctrecon.solvers.loop import Progress, Solver
from ctrecon.solvers.operators import Operator, as_operator
from ctrecon.solvers.terms import Term


class InvexADMM(Solver):
    """Minimises f(x) + g(z) subject to Ax + Bz = y, from `x` and `z`:

        x⁺ = argmin f(x) + ρ/2 |Ax + Bz − y + v/ρ|²
        z⁺ = argmin g(z) + ρ/2 |Ax⁺ + Bz − y + v/ρ|²
        v⁺ = v + ρ(Ax⁺ + Bz⁺ − y)

    Each minimum is sought by `inner` proximal-gradient steps. One is exact if the operator is a multiple of an
    isometry and the term has only a prox. `smoothness` bounds the curvature of the terms' smooth parts.
    """

    SAVED: ClassVar[Mapping[str, str]] = {name: name for name in ("x", "z", "v")}

    def __init__(
        self,
        x: Array,
        z: Array,
        f: Term,
        g: Term,
        *,
        a: Any = 1,
        b: Any = -1,
        y: Array = 0.0,
        rho: float = 1.0,
        inner: int = 1,
        smoothness: float = 0.0,
    ) -> None:
        self.x, self.z, self.f, self.g = x * 1.0, z * 1.0, f, g
        self.a, self.b, self.y, self.rho, self.inner = as_operator(a), as_operator(b), y, rho, inner
        self.v = np.zeros_like(self.a.forward(self.x))
        self.sizes = [1 / (rho * _squared_norm(*pair) + smoothness) for pair in ((self.a, self.x), (self.b, self.z))]

    def step(self) -> Progress:
        self.x = self._minimise(self.f, self.a, self.x, self.b.forward(self.z), self.sizes[0])
        ax = self.a.forward(self.x)
        self.z = self._minimise(self.g, self.b, self.z, ax, self.sizes[1])
        r = ax + self.b.forward(self.z) - self.y
        self.v += self.rho * r
        return Progress(self.f.value(self.x) + self.g.value(self.z), self.rho * inner(r, r))

    def _minimise(self, term: Term, operator: Operator, w: Array, other: Array, size: float) -> Array:
        rest = self.v + self.rho * (other - self.y)
        for _ in range(self.inner):
            gradient = operator.adjoint(self.rho * operator.forward(w) + rest) + term.slope(w)
            w = term.nearest(w - size * gradient, size)
        return w


def _squared_norm(operator: Operator, like: Array) -> float:
    """By power iteration, with a margin unless the first step already finds it."""
    vector = np.sin(np.cumsum(np.ones_like(like)).reshape(like.shape) ** 2)
    estimates = []
    for _ in range(40):
        vector = operator.adjoint(operator.forward(vector / inner(vector, vector) ** 0.5))
        estimates.append(inner(vector, vector) ** 0.5)
    return estimates[-1] * (1 if estimates[-1] < estimates[0] * (1 + 1e-6) else 1.05)
