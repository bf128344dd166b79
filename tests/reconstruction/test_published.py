"""`published=True` against the papers' CT iterations in plain NumPy, on a tiny scan given as a matrix.

Images are [pixel, material] here and line integrals [ray, material], as Barber and Sidky have them.
"""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

import ctrecon

ITERATIONS = 12
NEWTON_STEPS = 10
ROWS, COLUMNS, RAYS = 3, 4, 30
ENERGIES_KEV = np.array([30.0, 45, 60, 80, 110])
MU = np.array([[0.38, 1.9], [0.25, 0.7], [0.21, 1.3], [0.18, 0.5], [0.16, 0.2]])  # [energy, material]
S = np.array([[90.0, 60, 10, 2, 1], [5, 40, 80, 30, 4], [1, 2, 15, 70, 50]])  # [bin, energy]

RANDOM = np.random.default_rng(8)
P = np.where(RANDOM.random((RAYS, ROWS * COLUMNS)) < 0.35, RANDOM.uniform(0.2, 1, (RAYS, ROWS * COLUMNS)), 0)
P[0] = 0  # a ray that misses the image
TRUTH = RANDOM.random((ROWS * COLUMNS, 2)) * [1.5, 0.5]
TRUTH[::3] = 0  # air, about which the iterates turn negative
COUNTS = RANDOM.poisson(np.exp(-P @ TRUTH @ MU.T) @ S.T).astype(float)  # [ray, bin]
D = np.vstack(
    [np.kron(np.diff(np.eye(ROWS), axis=0), np.eye(COLUMNS)), np.kron(np.eye(ROWS), np.diff(np.eye(COLUMNS), axis=0))]
)


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    folder = tmp_path_factory.mktemp("matrix")
    scipy.sparse.save_npz(folder / "matrix.npz", scipy.sparse.csr_matrix(P))
    materials = [{"name": name, "table": str(folder / f"{name}.csv")} for name in ("soft", "agent")]
    for material, column in zip(materials, MU.T, strict=True):
        np.savetxt(material["table"], np.c_[ENERGIES_KEV, column], "%.17g", ",", header="keV,cm2/g", comments="")
    return ctrecon.Scan(
        materials, {"shape": [ROWS, COLUMNS], "pixel_mm": 10}, counts=COUNTS.T, axes=["bin", "ray"],
        geometry="matrix", matrix_cm=str(folder / "matrix.npz"), spectra=S.T, energies_keV=ENERGIES_KEV,
    )  # fmt: skip


@pytest.fixture(params=["cpu", "numpy"])
def published(request, scan):
    """Gives the iterates and the result."""

    def run(**options):
        seen = []
        result = ctrecon.reconstruct(
            scan, published=True, precision="double", iterations=ITERATIONS, backend=request.param, threads=1,
            callback=lambda state: seen.append([image.ravel() for image in state.materials.values()]), **options,
        )  # fmt: skip
        assert_allclose([image.ravel() for image in result.materials.values()], seen[-1], 0, 0)
        return np.swapaxes(seen, 1, 2), result

    return run


# Barber and Sidky's loss: g_c is the sum of the expected counts, and g_d is −Σ counts × log(expected).


def qexp(y):
    """At −μ·y, with its first two derivatives, each [ray, energy]."""
    t = -y @ MU.T
    return np.where(t < 0, np.exp(t), 1 + t + t**2 / 2), np.where(t < 0, np.exp(t), 1 + t), np.exp(np.minimum(t, 0))


def half_deviance(y):
    expected = qexp(y)[0] @ S.T
    return np.sum(expected - COUNTS + COUNTS * np.log(COUNTS / expected))


def y_step(about, linear, sigma):
    """Newton's method on g_c(y) + ⟨y, ∇g_d(about) − linear⟩ + σ|y|²/2, ray by ray."""
    value, slope, _ = qexp(about)
    grad_g_d, y = ((COUNTS / (value @ S.T)) @ S * slope) @ MU, about
    for _ in range(NEWTON_STEPS):
        _, slope, curvature = qexp(y)
        gradient = -(S.sum(0) * slope) @ MU + grad_g_d - linear + sigma * y
        hessian = np.einsum("le,em,en->lmn", S.sum(0) * curvature, MU, MU) + sigma[..., None] * np.eye(2)
        y = y - np.linalg.solve(hessian, gradient[..., None])[..., 0]
    return y


def pock_chambolle(matrix, sigma):
    """Σ and Q. An empty row's sum is floored as in Barber and Sidky's own runs."""
    return sigma / np.maximum(abs(matrix).sum(1), 1e-8)[:, None], sigma * abs(matrix).sum(0)[:, None]


def admm(sigma, weight):
    """Appendix A.3 of their ADMM paper. With a weight, D is stacked under P, and its rows get a joint TV."""
    a = np.vstack([P, D]) if weight else P
    big_sigma, q = pock_chambolle(a, sigma)
    x, y, u, found = np.zeros_like(TRUTH), np.zeros((len(a), 2)), np.zeros((len(a), 2)), []
    for _ in range(ITERATIONS):
        x = x + a.T @ (big_sigma * (y - a @ x) - u) / q
        linear = u + big_sigma * (a @ x)
        length = np.maximum(np.linalg.norm(linear[RAYS:], axis=1, keepdims=True), 1e-300)
        edges = linear[RAYS:] * np.maximum(1 - weight / length, 0) / big_sigma[RAYS:]
        y = np.vstack([y_step(y[:RAYS], linear[:RAYS], big_sigma[:RAYS]), edges])
        u = u + big_sigma * (a @ x - y)
        found.append(x)
    return np.array(found)


def mocca(sigma, weight, inner):
    """Algorithm 2, which is Algorithm 1 if `inner` is one. The rays' dual step is by Moreau's identity."""
    k = np.vstack([P, D]) if any(weight) else P
    big_sigma, q = pock_chambolle(k, sigma)
    x, w, v, found = np.zeros_like(TRUTH), np.zeros((len(k), 2)), np.zeros((RAYS, 2)), []
    for _ in range(ITERATIONS):
        steps = []
        for _ in range(inner):
            old, x = x, x - k.T @ w / q
            free = w + big_sigma * (k @ (2 * x - old))
            mirrored = y_step(v, free[:RAYS], big_sigma[:RAYS])
            w = np.vstack([free[:RAYS] - big_sigma[:RAYS] * mirrored, free[RAYS:].clip(np.negative(weight), weight)])
            steps.append((x, w, mirrored))
        x, w, v = (np.mean(values, 0) for values in zip(*steps, strict=True))
        found.append(x)
    return np.array(found)


@pytest.mark.parametrize("options", [{}, {"sigma": 3}, {"sigma": 25, "weight": 4}], ids=str)
def test_admm(published, options):
    weight = options.get("weight", 0)
    wanted, (found, result) = admm(options.get("sigma", 10), weight), published(**options)
    assert (P @ wanted @ MU.T < 0).any(), "some ray should meet the quadratic half of qexp"
    assert_allclose(found, wanted, 0, 1e-10)
    objective = [half_deviance(P @ x) + weight * np.linalg.norm(D @ x, axis=1).sum() for x in wanted]
    assert_allclose(result.history["objective"], objective, 1e-10)


def test_admms_running_mean(published):
    assert_allclose(
        published(mean=True)[0], admm(10, 0).cumsum(0) / np.arange(1, ITERATIONS + 1)[:, None, None], 0, 1e-10
    )


@pytest.mark.parametrize(
    "options", [{}, {"sigma": 25, "weight": [1, 3]}, {"inner": 3}, {"inner": 2, "weight": [1, 3]}], ids=str
)
def test_mocca(published, options):
    wanted = mocca(options.get("sigma", 10), options.get("weight", [0, 0]), options.get("inner", 1))
    assert_allclose(published(solver="mocca", **options)[0], wanted, 0, 1e-10)


# Gao, Pan and Chen's model (1.2), in which each bin of each ray is one measurement.

G = np.log(COUNTS / S.sum(1))


def k_of(f):
    return np.log(np.exp(-P @ f @ MU.T) @ S.T / S.sum(1))


def grad_k(f):
    """[ray, bin, pixel, material]."""
    photons = np.exp(-P @ f @ MU.T)[:, None] * S
    return -np.einsum("lbe,em,lk->lbkm", photons / photons.sum(2, keepdims=True), MU, P)


def expansion(about, at, slope_at=None):
    return k_of(about) + np.tensordot(grad_k(about if slope_at is None else slope_at), at - about)


# From fⁿ, fⁿ⁺¹ and f_θ: what stands for K in the dual step, and where the next primal step takes its Jacobian.
SCHEMES = {
    1: lambda old, new, ahead: (k_of(ahead), ahead),
    2: lambda old, new, ahead: (expansion(new, ahead), new),
    3: lambda old, new, ahead: (k_of(ahead), new),
    4: lambda old, new, ahead: (expansion(old, ahead), new),
    5: lambda old, new, ahead: (expansion(new, ahead), ahead),
    6: lambda old, new, ahead: (expansion(old, ahead), ahead),
    "ncpd": lambda old, new, ahead: (expansion(old, ahead, 0 * old), 0 * old),
}


def epd(scheme, step, weight):
    """Their (5.8) and its siblings, with τ = σ_K = σ_A = `step` and θ = 1."""
    f = point = np.zeros_like(TRUTH)
    u, v, found = np.zeros_like(G), np.zeros((len(D), 2)), []
    for _ in range(ITERATIONS):
        old, f = f, np.maximum(f - step * (np.tensordot(u, grad_k(point)) + D.T @ v), 0)
        ahead = 2 * f - old
        model, point = SCHEMES[scheme](old, f, ahead)
        u = (u + step * (model - G)) / (1 + step)
        v = np.clip(v + step * D @ ahead, np.negative(weight), weight)
        found.append(f)
    return np.array(found)


def epd_admm(step, weight):
    """Their Algorithm 3.3, with P₀ = σI, and P₀ in the step on z too. The library's first iteration is idle."""
    f, y, z = np.zeros_like(TRUTH), np.zeros((len(D), 2)), np.zeros((len(D), 2))
    found = [f]
    for _ in range(ITERATIONS - 1):
        split = D.T @ (z + step * (D @ f - y)) if any(weight) else 0
        f = np.maximum(f - step * (np.tensordot(k_of(f) - G, grad_k(f)) + split), 0)
        y = np.sign(D @ f + z / step) * np.maximum(np.abs(D @ f + z / step) - np.divide(weight, step), 0)
        z = z + step * (D @ f - y)
        found.append(f)
    return np.array(found)


@pytest.mark.parametrize("options", [{}, {"sigma": 0.07, "weight": [0.01, 0.03]}], ids=str)
@pytest.mark.parametrize("scheme", [*SCHEMES, "admm"])
def test_epd(published, scheme, options):
    step, weight = options.get("sigma", 0.2), options.get("weight", [0, 0])
    wanted = epd_admm(step, weight) if scheme == "admm" else epd(scheme, step, weight)
    found, result = published(solver="epd", scheme=scheme, **options)
    assert_allclose(found, wanted, 0, 1e-10)
    objective = [np.sum((k_of(f) - G) ** 2) / 2 + np.sum(weight * np.abs(D @ f)) for f in wanted]
    assert_allclose(result.history["objective"], objective, 1e-10)


def test_this_scan_tells_epds_schemes_apart():
    runs = [epd(scheme, 0.07, [0.01, 0.03]) for scheme in SCHEMES]
    assert min(np.abs(one - other).max() for one, other in combinations(runs, 2)) > 1e-5


def test_epds_default_scheme_is_the_first(published):
    assert_allclose(published(solver="epd")[0], epd(1, 0.2, [0, 0]), 0, 1e-10)
