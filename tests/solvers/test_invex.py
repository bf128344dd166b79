"""The iteration of Pinilla, Yeung and Thiyagalingam, "Global convergence of alternating direction method of multipliers
for invex objective losses", written a second time with exact minimisations, and compared iterate by iterate."""

import numpy as np
from numpy.testing import assert_allclose

from ctrecon.penalties import Log, Lp
from ctrecon.solvers import InvexADMM, Term, least_squares, penalised

ITERATIONS = 12
RHO = 1.7
RANDOM = np.random.default_rng(5)
X0, Z0, Y = RANDOM.normal(size=4), RANDOM.normal(size=6), 2 * RANDOM.normal(size=9)


def admm(a, b, y, x, z, best_x, best_z):
    """`best_x(target)` minimises f(x) + ρ/2 |Ax − target|², and `best_z` likewise."""
    v, found = np.zeros(len(a)), []
    for _ in range(ITERATIONS):
        x = best_x(y - b @ z - v / RHO)
        z = best_z(y - a @ x - v / RHO)
        v = v + RHO * (a @ x + b @ z - y)
        found.append(np.concatenate([x, z]))
    return np.array(found)


def iterates(solver):
    seen = []
    history = solver.solve(ITERATIONS, callback=lambda solver: seen.append(np.concatenate([solver.x, solver.z])))
    return np.array(seen), history


def test_invex_terms_under_multiples_of_isometries():
    """With AᵀA = α²I, the minimum is the prox of f/(ρα²) at Aᵀ target/α²."""
    random, alpha, beta, f_weight, g_weight = np.random.default_rng(6), 1.5, 0.7, 2.5, 0.6
    a, b = (size * np.linalg.qr(random.normal(size=(len(Y), len(w))))[0] for size, w in ((alpha, X0), (beta, Z0)))
    wanted = admm(
        a, b, Y, X0, Z0,
        lambda target: Log().prox(a.T @ target / alpha**2, f_weight / (RHO * alpha**2)),
        lambda target: Lp().prox(b.T @ target / beta**2, g_weight / (RHO * beta**2)),
    )  # fmt: skip
    solver = InvexADMM(X0, Z0, penalised(Log(), f_weight), penalised(Lp(), g_weight), a=a, b=b, y=Y, rho=RHO)
    found, history = iterates(solver)
    xs, zs = np.split(wanted, [len(X0)], 1)
    assert 0 < np.count_nonzero(wanted) < wanted.size, "the proxes should bite"
    assert_allclose(found, wanted, 0, 1e-11)
    assert_allclose(history.objective, f_weight * np.log1p(abs(xs)).sum(1) + g_weight * np.sqrt(abs(zs)).sum(1), 1e-11)


def test_general_matrices_and_a_smooth_part():
    """With quadratic terms each minimum is a linear solve, which enough inner steps reach."""
    random = np.random.default_rng(7)
    a, b = random.normal(size=(len(Y), len(X0))), random.normal(size=(len(Y), len(Z0)))
    p, x_data = random.uniform(40, 90, len(X0)), random.normal(size=len(X0))  # so stiff that `smoothness` matters
    q, z_data = random.uniform(20, 40, len(Z0)), random.normal(size=len(Z0))
    wanted = admm(
        a, b, Y, X0, Z0,
        lambda target: np.linalg.solve(np.diag(p) + RHO * a.T @ a, p * x_data + RHO * a.T @ target),
        lambda target: np.linalg.solve(np.diag(q) + RHO * b.T @ b, q * z_data + RHO * b.T @ target),
    )  # fmt: skip
    f, g = Term(gradient=lambda x: p * (x - x_data)), least_squares(z_data, q)
    solver = InvexADMM(X0, Z0, f, g, a=a, b=b, y=Y, rho=RHO, inner=200, smoothness=p.max())
    assert_allclose(iterates(solver)[0], wanted, 0, 1e-11)


def test_the_default_constraint_is_that_x_equals_z():
    same, data = np.eye(len(Z0)), Y[: len(Z0)]
    wanted = admm(
        same, -same, 0, Z0, -Z0,
        lambda target: (data + RHO * target) / (1 + RHO),
        lambda target: Log().prox(-target, 1 / RHO),
    )  # fmt: skip
    assert_allclose(iterates(InvexADMM(Z0, -Z0, least_squares(data), penalised(Log()), rho=RHO))[0], wanted, 0, 1e-11)
