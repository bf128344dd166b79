"""The iterations of Gao, Pan and Chen, "An extended primal-dual algorithm framework for nonconvex problems with
application to nonlinear imaging", written a second time and compared iterate by iterate. Numbers are their equations'.

The problem is |K(f) − g|²/2 + λ|Af|₁ over f ≥ 0, with a strongly curved log-sum-exp for K and differences for A.
"""

from itertools import combinations

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ctrecon.penalties import L1
from ctrecon.solvers import (
    EPD,
    FixedStep,
    Linearisation,
    NonlinearSplit,
    Split,
    Term,
    least_squares,
    nonnegative,
    penalised,
)

ITERATIONS = 25
TAU, SIGMA_K, SIGMA_A, LAMBDA = 0.11, 0.35, 0.6, 0.08
RANDOM = np.random.default_rng(2)
RAYS = RANDOM.normal(size=(8, 3, 6))  # [measurement, term of its sum, unknown]
G, F0 = RANDOM.normal(size=8) + 1, RANDOM.random(6)
A = np.diff(np.eye(6), axis=0)


def k(f):
    return np.log(np.exp(-RAYS @ f).sum(1))


def grad_k(f):
    return -np.einsum("jm,jmn->jn", np.exp(-RAYS @ f - k(f)[:, None]), RAYS)


def expansion(about, at):
    return k(about) + grad_k(about) @ (at - about)


# From fⁿ, fⁿ⁺¹ and f_θ: what stands for K in the dual step, and where the next primal step takes its Jacobian.
SCHEMES = {
    1: lambda old, new, ahead: (k(ahead), ahead),  # (3.7)
    2: lambda old, new, ahead: (expansion(new, ahead), new),  # (3.8)
    3: lambda old, new, ahead: (k(ahead), new),  # (3.9)
    4: lambda old, new, ahead: (expansion(old, ahead), new),  # (3.10)
    5: lambda old, new, ahead: (expansion(new, ahead), ahead),  # (3.11)
    6: lambda old, new, ahead: (expansion(old, ahead), ahead),  # (3.12)
    "ncpd": lambda old, new, ahead: (k(old) + grad_k(0 * old) @ (ahead - old), 0 * old),  # (3.16)
}


def primal_dual(scheme, theta):
    f, point, u, v, found = F0, F0, np.zeros(len(G)), np.zeros(len(A)), []
    for _ in range(ITERATIONS):
        old, f = f, np.maximum(f - TAU * grad_k(point).T @ u - TAU * A.T @ v, 0)
        ahead = f + theta * (f - old)
        model, point = SCHEMES[scheme](old, f, ahead)
        u = (u + SIGMA_K * (model - G)) / (1 + SIGMA_K)
        v = np.clip(v + SIGMA_A * A @ ahead, -LAMBDA, LAMBDA)
        found.append(f)
    return np.array(found)


def algorithm_3_3(f, sigma):
    """With P₀ = σI, P₁ = I − τσAᵀA and P₂ = 0. The paper's step on z has no P₀, which is right only for σ = 1."""
    y, z, found = A @ f, np.zeros(len(A)), []
    for _ in range(ITERATIONS):
        f = np.maximum(f - TAU * (grad_k(f).T @ (k(f) - G) + A.T @ z + sigma * A.T @ (A @ f - y)), 0)
        y = np.sign(A @ f + z / sigma) * np.maximum(np.abs(A @ f + z / sigma) - LAMBDA / sigma, 0)
        z = z + sigma * (A @ f - y)
        found.append(f)
    return np.array(found)


def linearise(y):
    terms = np.exp(-y.reshape(len(G), -1))
    shares = terms / terms.sum(1, keepdims=True)
    return Linearisation(
        np.log(terms.sum(1)),
        lambda d: -(shares * d.reshape(shares.shape)).sum(1),
        lambda u: -(shares * u[:, None]).ravel(),
    )


def library(first=F0, sigma_a=SIGMA_A, misfit=None, **keywords):
    blocks = [
        NonlinearSplit(RAYS.reshape(-1, len(F0)), linearise, misfit or least_squares(G), SIGMA_K),
        Split(A, penalised(L1(), LAMBDA), sigma_a),
    ]
    return iterates(EPD(first, blocks, FixedStep(TAU), nonnegative(), **keywords))


def iterates(solver):
    seen = []
    history = solver.solve(ITERATIONS, callback=lambda solver: seen.append(solver.x.copy()))
    return np.array(seen), history


@pytest.mark.parametrize("theta", [1, 0.6])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_each_scheme(scheme, theta):
    wanted, (found, history) = primal_dual(scheme, theta), library(scheme=scheme, theta=theta)
    assert (wanted == 0).any(), "the constraint should bite"
    assert_allclose(found, wanted, 0, 1e-12)
    objective = [np.sum((k(f) - G) ** 2) / 2 + LAMBDA * np.abs(A @ f).sum() for f in wanted]
    assert_allclose(history.objective, objective, 1e-12)


def test_this_problem_tells_every_scheme_and_theta_apart():
    runs = [primal_dual(scheme, theta) for scheme in SCHEMES for theta in (1, 0.6)]
    assert min(np.abs(one - other).max() for one, other in combinations(runs, 2)) > 1e-4


def test_the_default_is_scheme_1_with_a_theta_of_one():
    assert_allclose(library()[0], primal_dual(1, 1), 0, 1e-12)


def test_no_extrapolation():
    assert_allclose(library(scheme=4, theta=0)[0], primal_dual(4, 0), 0, 1e-12)


@pytest.mark.parametrize("sigma", [1, SIGMA_A])
def test_the_admm_variant_is_one_iteration_behind_the_paper(sigma):
    """The library's first iteration only finds the gradient of F∘K. From a flat image it changes nothing else."""
    flat = np.full(len(F0), 0.4)
    misfit = Term(least_squares(G).value, gradient=lambda value: value - G)
    found, _ = library(flat, sigma, misfit, scheme="admm", theta=0.6)  # θ has no part in it
    assert_allclose(found, [flat, *algorithm_3_3(flat, sigma)[:-1]], 0, 1e-12)


def test_a_complex_signal():
    """Phase retrieval, (1.4), is scheme 1 on the real and imaginary parts as separate unknowns."""
    random, step = np.random.default_rng(3), 0.05
    matrix, first, truth = (random.normal(size=(*shape, 2)) @ [0.5, 0.5j] for shape in ((12, 3), (3,), (3,)))
    data = np.abs(matrix @ truth) ** 2
    real, imaginary = np.hstack([matrix.real, -matrix.imag]), np.hstack([matrix.imag, matrix.real])
    f = ahead = np.concatenate([first.real, first.imag])
    u, wanted = np.zeros(len(data)), []
    for _ in range(ITERATIONS):
        jacobian = 2 * (real @ ahead)[:, None] * real + 2 * (imaginary @ ahead)[:, None] * imaginary
        old, f = f, f - step * jacobian.T @ u
        ahead = 2 * f - old
        u = (u + step * ((real @ ahead) ** 2 + (imaginary @ ahead) ** 2 - data)) / (1 + step)
        wanted.append(f[:3] + 1j * f[3:])

    def intensities(y):
        return Linearisation(np.abs(y) ** 2, lambda d: 2 * (y.conj() * d).real, lambda u: 2 * y * u)

    solver = EPD(first, [NonlinearSplit(matrix, intensities, least_squares(data), step)], FixedStep(step))
    assert_allclose(iterates(solver)[0], wanted, 0, 1e-12)
