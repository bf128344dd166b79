"""Both algorithms of Barber and Sidky, "MOCCA: mirrored convex/concave optimization for nonconvex composite functions",
written a second time in their primal-dual form, and compared iterate by iterate.

F(w) = ν Σ β log(1 + |w|/β), which is ν|w|₁ plus a concave part, and G(x) = κ|x|₁ plus an indefinite quadratic.
"""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ctrecon import InputError
from ctrecon.solvers import MOCCA, FixedStep, Split, Term, diagonal_steps

ITERATIONS = 15
NU, BETA, KAPPA, BALANCE = 0.5, 0.8, 0.9, 1.7
RANDOM = np.random.default_rng(4)
K, X0, PULL = RANDOM.normal(size=(8, 5)), RANDOM.normal(size=5), 3 * RANDOM.normal(size=5)
HESSIAN = np.diag([2, 1.5, 1, 0.5, -0.3]) + 0.1
SIGMA, T = BALANCE / np.abs(K).sum(1), 1 / (BALANCE * np.abs(K).sum(0))  # Pock and Chambolle's


def soft(v, threshold):
    return np.sign(v) * np.maximum(np.abs(v) - threshold, 0)


def big_f(w):
    return NU * BETA * np.log1p(np.abs(w) / BETA).sum()


def grad_f_diff(v):
    return -NU * v / (BETA + np.abs(v))


def big_g(x):
    return KAPPA * np.abs(x).sum() + x @ HESSIAN @ x / 2 - x @ PULL


def grad_g_diff(z):
    return HESSIAN @ z - PULL


def primal_dual_step(x, w, z, v, theta):
    """The new x and w, the mirrored point, and the optimality gap at (x⁺, w⁺, z, v)."""
    new_x = soft(x - T * (K.T @ w + grad_g_diff(z)), T * KAPPA)
    ahead = new_x + theta * (new_x - x)
    # The conjugate of F_v confines w to a box about the gradient of the concave part.
    new_w = np.clip(w + SIGMA * (K @ ahead), grad_f_diff(v) - NU, grad_f_diff(v) + NU)
    mirrored = (w - new_w) / SIGMA + K @ ahead
    subgradient_of_g = (x - new_x) / T - K.T @ w
    parts = (-K.T @ new_w - subgradient_of_g, K @ new_x - mirrored, z - new_x, v - K @ new_x)
    return new_x, new_w, mirrored, sum(part @ part for part in parts)


def algorithm_1(theta):
    x, w, v, xs, gaps = X0, np.zeros(len(K)), K @ X0, [], []
    for _ in range(ITERATIONS):
        x, w, v, gap = primal_dual_step(x, w, x, v, theta)
        xs.append(x)
        gaps.append(gap)
    return np.array(xs), gaps


def algorithm_2(theta, lengths):
    """The paper defines no gap for it. This is the one at the last inner step."""
    x, w, z, v, xs, gaps = X0, np.zeros(len(K)), X0, K @ X0, [], []
    for length in lengths:
        steps = []
        for _ in range(length):
            x, w, mirrored, gap = primal_dual_step(x, w, z, v, theta)
            steps.append((x, w, mirrored))
        x, w, v = (np.mean(values, 0) for values in zip(*steps, strict=True))
        z = x
        xs.append(x)
        gaps.append(gap)
    return np.array(xs), gaps


def library(rows=(slice(None),), **keywords):
    f_term = Term(big_f, lambda w, step: soft(w, NU * step), grad_f_diff)
    g_term = Term(big_g, lambda x, step: soft(x, KAPPA * step), grad_g_diff)
    solver, seen = MOCCA(X0, [Split(K[r], f_term, SIGMA[r]) for r in rows], FixedStep(T), g_term, **keywords), []
    history = solver.solve(ITERATIONS, callback=lambda solver: seen.append(solver.x.copy()))
    return np.array(seen), history


@pytest.mark.parametrize("theta", [1, 0.4, 0])
def test_algorithm_1_and_its_gap(theta):
    (xs, gaps), (found, history) = algorithm_1(theta), library(theta=theta)
    assert (xs == 0).any(), "the prox on x should bite"
    assert_allclose(found, xs, 0, 1e-12)
    assert_allclose(history.gap, gaps, 1e-10)
    assert_allclose(history.objective, [big_f(K @ x) + big_g(x) for x in xs], 1e-12)


@pytest.mark.parametrize("theta", [1, 0.4, 0])
@pytest.mark.parametrize(
    ("inner", "lengths"), [(3, [3] * ITERATIONS), (lambda t: t, range(1, ITERATIONS + 1))], ids=["fixed", "growing"]
)
def test_algorithm_2_and_its_gap(inner, lengths, theta):
    (xs, gaps), (found, history) = algorithm_2(theta, lengths), library(inner=inner, theta=theta)
    assert_allclose(found, xs, 0, 1e-12)
    assert_allclose(history.gap, gaps, 1e-10)


def test_several_blocks_are_one_stacked_operator_and_theta_is_one_by_default():
    (xs, gaps), (found, history) = algorithm_1(1), library([slice(0, 3), slice(3, 8)])
    assert_allclose(found, xs, 0, 1e-12)
    assert_allclose(history.gap, gaps, 1e-10)


def test_the_diagonal_steps():
    sigma, t = diagonal_steps(K, BALANCE)
    assert_allclose(sigma, SIGMA, 1e-14)
    assert_allclose(t, T, 1e-14)


@pytest.mark.parametrize("theta", [-0.1, 1.1, np.nan])
def test_a_theta_outside_the_papers_range_is_refused(theta):
    with pytest.raises(InputError, match="theta"):
        library(theta=theta)
