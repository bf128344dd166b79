"""Algorithm 1 of Barber and Sidky, "Convergence for nonconvex ADMM, with applications to CT imaging", written a second
time and compared iterate by iterate.

f(x) = λ|x|₁ + a concave part, and g(y) = κ|y|₁ + Σ cos(y − d), under Ax + By = c.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ctrecon.solvers import ADMM, FixedStep, Split, Term

ITERATIONS = 25
LAMBDA, KAPPA = 1.5, 0.4
RANDOM = np.random.default_rng(1)
A, B = RANDOM.normal(size=(7, 5)), RANDOM.normal(size=(7, 9))
X0, Y0, D = RANDOM.normal(size=5), RANDOM.normal(size=9), RANDOM.normal(size=9)
SIGMA = RANDOM.uniform(0.5, 2, 7)


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def f(x):
    return LAMBDA * np.log1p(np.abs(x)).sum()


def grad_f_d(x):
    return -LAMBDA * x / (1 + np.abs(x))


def g(y):
    return KAPPA * np.abs(y).sum() + np.cos(y - D[: len(y)]).sum()


def grad_g_d(y):
    return -np.sin(y - D[: len(y)])


F_TERM = Term(f, lambda x, step: soft(x, LAMBDA * step), grad_f_d)
G_TERM = Term(g, lambda y, step: soft(y, KAPPA * step), grad_g_d)


def dominating(matrix):
    """A diagonal that exceeds matrixᵀ Σ matrix, with room for the smooth part's curvature."""
    return np.abs(matrix.T @ np.diag(SIGMA) @ matrix).sum(1) + 1


def algorithm_1(b, c, y, q, r):
    """The step matrices H_f and H_g make the Hessians of the two minimisations the diagonals q and r."""
    sigma = np.diag(SIGMA)
    h_f, h_g = np.diag(q) - A.T @ sigma @ A, np.diag(r) - b.T @ sigma @ b
    x, u, xs, ys = X0, np.zeros(len(A)), [], []
    for _ in range(ITERATIONS):
        x = soft(h_f @ x - grad_f_d(x) - A.T @ u - A.T @ sigma @ (b @ y - c), LAMBDA) / q
        y = soft(h_g @ y - grad_g_d(y) - b.T @ u - b.T @ sigma @ (A @ x - c), KAPPA) / r
        u = u + sigma @ (A @ x + b @ y - c)
        xs.append(x)
        ys.append(y)
    return np.array(xs), np.array(ys)


def iterates(solver, name="x"):
    seen = []
    history = solver.solve(ITERATIONS, callback=lambda solver: seen.append(getattr(solver, name).copy()))
    return np.array(seen), history


def general(c):
    block = Split(A, G_TERM, SIGMA, b=B, c=c, stiffness=dominating(B), y=Y0)
    return ADMM(X0, [block], FixedStep(1 / dominating(A)), F_TERM), algorithm_1(B, c, Y0, dominating(A), dominating(B))


def test_a_general_constraint():
    solver, (xs, ys) = general(A @ X0 + B @ Y0)
    found, history = iterates(solver)
    assert (xs == 0).any(), "the prox on x should bite"
    assert (ys == 0).any(), "so should that on y"
    assert_allclose(found, xs, 0, 1e-12)
    assert_allclose(history.objective, [f(x) + g(y) for x, y in zip(xs, ys, strict=True)], 1e-12)


def test_a_start_that_breaks_the_constraint():
    solver, (xs, _) = general(np.ones(len(A)))
    assert_allclose(iterates(solver)[0], xs, 0, 1e-12)


@pytest.mark.parametrize("c", [0.0, np.linspace(-1, 2, 7)], ids=["y = Ax", "y = Ax - c"])
def test_the_default_constraint(c):
    xs, _ = algorithm_1(-np.eye(len(A)), c, A @ X0 - c, dominating(A), SIGMA)
    found, history = iterates(ADMM(X0, [Split(A, G_TERM, SIGMA, c=c)], FixedStep(1 / dominating(A)), F_TERM))
    assert_allclose(found, xs, 0, 1e-12)
    assert_allclose(history.objective, [f(x) + g(A @ x - c) for x in xs], 1e-12)


def test_several_blocks_are_one_stacked_constraint():
    def block(rows):
        term = Term(lambda y: 0.0, G_TERM.prox, lambda y: -np.sin(y - D[rows]))
        return Split(A[rows], term, SIGMA[rows])

    xs, _ = algorithm_1(-np.eye(len(A)), 0, A @ X0, dominating(A), SIGMA)
    solver = ADMM(X0, [block(slice(0, 3)), block(slice(3, 7))], FixedStep(1 / dominating(A)), F_TERM)
    assert_allclose(iterates(solver)[0], xs, 0, 1e-12)


def test_the_running_mean_is_that_of_the_iterates_after_the_start():
    solver, (xs, _) = general(A @ X0 + B @ Y0)
    solver.keep_mean()
    assert_allclose(iterates(solver, "mean")[0], np.cumsum(xs, 0) / np.arange(1, ITERATIONS + 1)[:, None], 0, 1e-12)
    assert_allclose(solver.x, xs[-1], 0, 1e-12)
