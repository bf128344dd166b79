"""The quick proxes of `lp` and `log-lp` at p = ½, against brute force, on NumPy and in the kernels."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from ctrecon.backend.cpu import CpuBackend
from ctrecon.backend.plain import NumpyBackend
from ctrecon.penalties import LogLp, Lp

PROFILES = {Lp: np.sqrt, LogLp: lambda s: np.log1p(np.sqrt(s))}
SLOPES = {Lp: lambda s: 0.5 / np.sqrt(s), LogLp: lambda s: 0.5 / (np.sqrt(s) + s)}
SIZES = np.geomspace(1e-9, 1e9, 73).astype(np.float32).astype(float)  # which both precisions hold exactly
SHARES = np.linspace(0, 1, 2001)[1:]
ROUNDINGS = 4  # the error allowed, in units of the precision's epsilon

pytestmark = pytest.mark.parametrize("kind", [Lp, LogLp])


@pytest.fixture(scope="module", params=["cpu single", "cpu double", "numpy single", "numpy double"])
def backend(request):
    name, precision = request.param.split()
    return {"cpu": CpuBackend, "numpy": NumpyBackend}[name](precision, 1)


def prox(backend, kind, w, tau):
    w, out = backend.array([w]), backend.empty(1, len(w))
    backend.launch("penalty", w.shape, {"PENALTY": kind(), "PROX": True}, shape=0.5, tau=float(tau), w=w, out=out)
    return out[0]


def threshold(kind, t):
    """The greatest τ at which some s above zero still beats zero, on ever finer grids."""
    s = t * SHARES
    for _ in range(3):
        even = s * (t - s / 2) / PROFILES[kind](s)
        s = s[even.argmax()] + np.linspace(-1, 1, len(s)) * (s[1] - s[0])
    return even.max()


def minimiser(kind, t, tau):
    """The best point of a grid above zero, and then bisection on the cost's slope between its neighbours."""
    s = t * SHARES
    best = s[np.argmin(tau * PROFILES[kind](s) + (s - t) ** 2 / 2)]
    low, high = best - s[0], best + s[0]
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (middle, high) if tau * SLOPES[kind](middle) + (middle - t) < 0 else (low, middle)
    return low


def test_it_is_exact_to_rounding_right_up_to_the_threshold(backend, kind):
    rounding = ROUNDINGS * np.finfo(backend.dtype).eps
    for t in SIZES:
        for tau in threshold(kind, t) * np.array([1e-6, 0.1, 0.3, 0.5, 0.7, 0.8, 0.9, 0.95, 1 - 2 * rounding]):
            wanted = minimiser(kind, t, tau)
            assert_allclose(prox(backend, kind, [t, -t], tau), [wanted, -wanted], rounding, err_msg=f"{t=}, {tau=}")


def test_it_is_zero_past_the_threshold(backend, kind):
    rounding = ROUNDINGS * np.finfo(backend.dtype).eps
    for t in SIZES:
        for tau in threshold(kind, t) * np.array([1 + 2 * rounding, *np.linspace(1.05, 2, 8), 10, 1e6, 1e15]):
            assert prox(backend, kind, [t], tau) == 0, f"{t=}, {tau=}"


def test_no_step_and_no_size(backend, kind):
    assert_allclose(prox(backend, kind, [0, *SIZES], 0), [0, *SIZES], 0, 0)
    assert_allclose(prox(backend, kind, [0, 1e-44, 1e-30], 1), 0, 0, 0)


def test_a_step_for_each_entry_gives_what_the_general_search_gives(kind):
    random = np.random.default_rng(0)
    w, tau = 3 * random.normal(size=1000), 4 * random.random(1000)
    assert_allclose(kind().prox(w, tau), kind(np.nextafter(0.5, 1)).prox(w, tau), 1e-14)
