"""The solvers on problems that have nothing to do with CT."""

import numpy as np
import pytest
import scipy.sparse.linalg
from scipy.optimize import nnls, rosen, rosen_der

from ctrecon import solvers
from ctrecon.penalties import L1, Log
from ctrecon.solvers import (
    ADMM,
    EPD,
    LBFGS,
    MOCCA,
    FixedStep,
    InvexADMM,
    LineSearch,
    Split,
    Term,
    least_squares,
    penalised,
)
from ctrecon.solvers.loop import Progress, Settling

RANDOM = np.random.default_rng(0)
A = RANDOM.normal(size=(40, 12))
B = A @ (RANDOM.normal(size=12) * (np.arange(12) < 4)) + 0.1 * RANDOM.normal(size=40)
NORM = np.linalg.norm(A, 2) ** 2
SQUARES = Term(lambda x: np.sum((A @ x - B) ** 2) / 2, gradient=lambda x: A.T @ (A @ x - B))


def lasso_solvers():
    zero, data, sparse = np.zeros(12), least_squares(B), penalised(L1(), 2)
    sigma, tau = solvers.diagonal_steps(A)
    yield ADMM(zero, [Split(A, data, 1)], FixedStep(1 / NORM), sparse)
    yield ADMM(zero, [Split(scipy.sparse.linalg.aslinearoperator(A), data, 1), Split(1, sparse, 20)], LineSearch())
    yield ADMM(zero, [Split(A, least_squares(0), 1, c=B)], FixedStep(1 / NORM), sparse)
    yield ADMM(
        zero, [Split(2 * A, data, 0.2, b=-2 * np.eye(40), stiffness=1.0, y=np.zeros(40))], FixedStep(1 / NORM), sparse
    )
    yield MOCCA(zero, [Split(A, data, sigma)], FixedStep(tau), sparse)
    yield MOCCA(zero, [Split(1, sparse, 10)], FixedStep(1 / (NORM + 10)), SQUARES, inner=1)
    yield MOCCA(
        zero,
        [Split(A, Term(data.value, gradient=lambda y: y - B), 2)],
        FixedStep(0.5 / NORM),
        sparse,
        inner=lambda t: 1 + t // 200,
    )
    yield EPD(zero, [Split(A, data, sigma)], FixedStep(tau), sparse)
    yield InvexADMM(zero, B, sparse, data, a=A, inner=5)


@pytest.mark.parametrize("solver", list(lasso_solvers()), ids=lambda solver: type(solver).__name__)
def test_the_lasso_meets_its_optimality_condition(solver):
    assert solver.solve(4000, tolerance=1e-9).converged
    gradient, used = SQUARES.gradient(solver.x), np.abs(solver.x) > 1e-6
    assert 0 < used.sum() < 12
    assert np.allclose(gradient[used], -2 * np.sign(solver.x[used]), atol=1e-5)
    assert (np.abs(gradient) < 2 + 1e-5).all()


def test_the_invex_admm_reaches_a_stationary_point_of_a_log_penalty():
    solver = InvexADMM(np.zeros(12), np.zeros(12), SQUARES, penalised(Log(), 3), rho=30, inner=10, smoothness=NORM)
    solver.solve(300)
    used = solver.z != 0
    assert 0 < used.sum() < 12
    assert np.allclose(
        SQUARES.gradient(solver.z)[used], -3 * np.sign(solver.z[used]) / (1 + np.abs(solver.z[used])), atol=1e-6
    )


def test_moccas_gap_vanishes():
    sigma, tau = solvers.diagonal_steps(A)
    gap = MOCCA(np.zeros(12), [Split(A, least_squares(B), sigma)], FixedStep(tau), penalised(L1(), 2)).solve(600).gap
    assert gap[-1] < 1e-12 * gap[0]


def test_the_running_mean():
    solver, seen = ADMM(np.zeros(12), [Split(A, least_squares(B), 1)], FixedStep(1 / NORM)), []
    solver.keep_mean()
    solver.solve(7, callback=lambda solver: seen.append(solver.x.copy()))
    assert np.allclose(solver.mean, np.mean(seen, 0))


def test_lbfgs():
    solver = LBFGS(np.zeros(6), lambda x: (rosen(x), rosen_der(x)))
    solver.solve(300)
    assert np.allclose(solver.x, 1)
    solver = LBFGS(np.ones(12), lambda x: (SQUARES.value(x), SQUARES.gradient(x)), nonnegative=True)
    solver.solve(200)
    assert np.allclose(solver.x, nnls(A, B)[0], atol=1e-7)


def test_divergence_is_an_error_and_neither_creeping_nor_a_stall_is_convergence():
    with pytest.raises(solvers.Diverged):
        ADMM(np.zeros(12), [Split(A, least_squares(B), 1)], FixedStep(50 / NORM)).solve(2000)
    assert not ADMM(np.zeros(12), [Split(A, least_squares(B), 1)], FixedStep(1e-6 / NORM)).solve(2000, 1e-2).converged
    assert not LBFGS(np.ones(3), lambda x: (x @ x, -x)).solve(30, 1e-2).converged  # a gradient that points uphill


def stop_of(path, watchful, objective=lambda t: 1.0):
    """The iteration at which a run ends whose x follows that path."""
    settling = Settling(0.01, least_objective=0, watchful=watchful)
    return next((t for t in range(1, 60) if settling(np.array([path(t)]), Progress(objective(t)))), None)


@pytest.mark.parametrize("rate", [0.3, 0.4, 0.5])
def test_a_brisk_watchful_run_ends_with_its_first_quiet_window(rate):
    def path(t):
        return 1 + rate**t

    first = next(t for t in range(5, 60) if path(t - 4) - path(t) <= 0.01 * path(t))
    assert first <= stop_of(path, watchful=24) <= first + 1
    assert stop_of(path, watchful=0) == next(t for t in (5, 9, 13, 17, 21) if t >= first)


@pytest.mark.parametrize("rate", [0.75, 0.8, 0.85])
def test_a_slow_run_ends_no_sooner_for_being_watchful(rate):
    assert stop_of(lambda t: 1 + rate**t, watchful=24) >= stop_of(lambda t: 1 + rate**t, watchful=0)


def test_a_watchful_run_needs_a_whole_window_and_ends_on_no_creep():
    assert stop_of(lambda t: float(min(t, 7)), watchful=24) == 11
    assert stop_of(lambda t: 1.003**t, watchful=24) is None
    assert stop_of(lambda t: 1.0, watchful=24, objective=lambda t: 0.997**t) is None


def test_a_line_search_goes_no_further_than_its_longest_step():
    def length(curvature, **limit):
        return LineSearch(**limit).length(np.ones(1), -np.ones(1), lambda: curvature)

    assert [length(0.25), length(0.25, longest=1.2), length(2, longest=1.2)] == [4, 1.2, 0.5]
