"""Each row of the table in the page on extending. Every solver is to find x = (3, 2) from Ax."""

import numpy as np

from ctrecon.penalties import L1
from ctrecon.solvers import (
    ADMM,
    EPD,
    LBFGS,
    MOCCA,
    Diverged,
    FixedStep,
    History,
    InvexADMM,
    Linearisation,
    LineSearch,
    NonlinearSplit,
    Split,
    Term,
    diagonal_steps,
    least_squares,
    nonnegative,
    penalised,
)

a = np.array([[0.6, 0.2], [-0.3, 0.7], [0.1, 0.4]])
b, zero = a @ [3, 2], np.zeros(2)


class Operator:
    def forward(self, x, out=None):
        return a @ x

    def adjoint(self, y, add_to=None):
        if add_to is None:
            return a.T @ y
        add_to += a.T @ y
        return add_to


def linearise(y):
    slope = 1 / np.sqrt(1 + y * y)
    return Linearisation(np.arcsinh(y), lambda d: slope * d, lambda u: slope * u)


smooth = Term(lambda y: np.sum((y - b) ** 2) / 2, None, lambda y: y - b)
general = Split(a, least_squares(0), 1, b=-np.eye(3), c=b, stiffness=np.ones(3), y=-b)
curved = NonlinearSplit(a, linearise, least_squares(np.arcsinh(b)), 1)
sigma, t = diagonal_steps(a)
for solver in (
    ADMM(zero, [Split(Operator(), smooth, sigma=2)], LineSearch(lambda gradient: 2 * gradient)),
    ADMM(zero, [general], FixedStep(1), f=penalised(L1(), 1e-6)),
    MOCCA(zero, [Split(a, least_squares(b), sigma)], FixedStep(t), nonnegative(), inner=2),
    EPD(zero, [curved], FixedStep(1), nonnegative(), scheme=4, theta=0.9),
    InvexADMM(zero, np.zeros(3), nonnegative(), least_squares(0), a=a, b=-1, y=b, rho=1),
    LBFGS(zero, lambda x: (smooth.value(a @ x), a.T @ (a @ x - b)), lambda gradient: 2 * gradient),
):
    solver.step()
    seen = []
    history = solver.solve(1000, 1e-6, seen.append)
    assert isinstance(history, History)
    assert len(seen) == len(history.objective)
    print(f"{solver.x[0]:.4f} {solver.x[1]:.4f}")

try:
    ADMM(zero, [Split(a, least_squares(b), 1)], FixedStep(1000)).solve(1000)
except Diverged:
    pass
else:
    raise AssertionError("far too long a step did not diverge")
