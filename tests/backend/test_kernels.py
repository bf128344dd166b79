import os
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from conftest import apart, simulated

import ctrecon
from ctrecon.backend import compiler, selfcheck
from ctrecon.backend.cpu import CpuBackend
from ctrecon.backend.plain import NumpyBackend
from ctrecon.penalties import MCP, Barron, LogLp, Lp
from ctrecon.penalties.base import REGISTRY

PENALTIES = [kind() for kind in REGISTRY.values()] + [
    Lp(0.2),
    Lp(0.9),
    LogLp(0.8),
    MCP(0.5),
    Barron(-2),
    Barron(0),
    Barron(1.5),
]


@pytest.mark.parametrize(
    ("materials", "bins", "extras", "precision"),
    [(1, 1, False, "single"), (2, 3, True, "single"), (3, 5, True, "double"), (6, 16, False, "double")],
)
@pytest.mark.slow(but_for=["single", "3-5"])
def test_ray_kernels_agree_with_numpy(materials, bins, extras, precision):
    for case in selfcheck.ray_cases(materials, bins, extras):
        assert case.error(CpuBackend(precision)) < selfcheck.KERNEL_TOLERANCE[precision], case.kernel


@pytest.mark.parametrize(("dims", "precision"), [(2, "single"), (3, "double")])
def test_image_kernels_agree_with_numpy(dims, precision):
    for case in selfcheck.image_cases(dims, PENALTIES):
        assert case.error(CpuBackend(precision)) < selfcheck.KERNEL_TOLERANCE[precision], (case.kernel, case.defines)


def outputs(case, y):
    given = {key: value.copy() if isinstance(value, np.ndarray) else value for key, value in case.arguments.items()} | {
        "y": y
    }
    return NumpyBackend("double").launch(case.kernel, case.work, case.defines, **given), given


@pytest.mark.parametrize("extras", [False, True])
def test_derivatives_agree_with_finite_differences(extras):
    _, likelihood, *_, logs = selfcheck.ray_cases(extras=extras)
    y = likelihood.arguments["y"]
    d = np.random.default_rng(0).normal(size=y.shape) * 1e-6
    (_, here), (up, above), (down, below) = (outputs(likelihood, y + n * d) for n in (0, 1, -1))
    assert (up[0] - down[0]) / 2 == pytest.approx((here["gradient"] * d).sum(), rel=1e-4)
    plain = replace(likelihood, defines=likelihood.defines | {"PENALTY": None})
    here, above, below = (outputs(plain, y + n * d)[1] for n in (0, 1, -1))
    assert np.allclose((above["gradient"] - below["gradient"]) / 2, (here["curvature"] * d).sum(1), 1e-4, 1e-10)
    here, above, below = (outputs(logs, 900 * y + n * d)[1] for n in (0, 1, -1))  # far past where exp overflows
    assert np.allclose((above["value"] - below["value"]) / 2, (here["jacobian"] * d).sum(1), 1e-4, 1e-11)


@pytest.mark.parametrize("penalty", PENALTIES, ids=lambda penalty: f"{penalty.name}-{penalty.shape}")
def test_every_prox_is_the_global_minimiser(penalty):
    random, grid = np.random.default_rng(4), np.linspace(0, 1, 4001)[:, None] ** 2
    for tau in (0.01, 0.3, 1, 3, 8, 40):
        coarse = np.linspace(0, 6 * tau**0.5 + tau + 2, 600)
        jump = coarse[np.diff(penalty.prox(coarse, tau), 2).argmax() + 1]  # the threshold, if there is one
        w = np.concatenate([[0], jump + np.linspace(-2, 2, 101) * coarse[1], random.normal(size=90) * coarse[-1] / 2])[
            None
        ]

        def cost(s, w=w, tau=tau):
            return tau * penalty.profile(np.abs(s)) + (s - w) ** 2 / 2

        least = cost(grid * w).min(0)
        for backend, slack in ((NumpyBackend("double"), 1e-9), (CpuBackend("double"), 1e-9), (CpuBackend(), 2e-5)):
            out = backend.empty(*w.shape)
            backend.launch(
                "penalty",
                w.shape,
                {"PENALTY": penalty, "PROX": True},
                shape=penalty.shape,
                tau=tau,
                w=backend.array(w),
                out=out,
            )
            assert (cost(out.astype(float)) <= least + slack * (1 + least)).all(), (tau, backend.describe())


@pytest.mark.parametrize("name", REGISTRY)
def test_penalty_values_and_slopes(name):
    penalty, t, out = REGISTRY[name](), np.geomspace(1e-3, 50, 64)[None], np.empty((1, 64))
    CpuBackend("double").launch(
        "penalty", t.shape, {"PENALTY": penalty, "PROX": False}, shape=penalty.shape, tau=0, w=-t, out=out
    )
    assert np.allclose(out, penalty.profile(t), 1e-9, 0)
    assert np.allclose((penalty.profile(t + 1e-7) - penalty.profile(t - 1e-7)) / 2e-7, penalty.slope(t), 1e-4, 1e-7)


def test_zig_builds_the_kernels():
    pytest.importorskip("ziglang")
    backend = CpuBackend()
    backend.command = tuple(compiler.zig())
    assert selfcheck.check(backend)[1] == []


def test_back_ends_and_threads_give_the_same_maps():
    scan, options = simulated().scan, {"iterations": 4, "precision": "double"}
    plain, one, three = (
        ctrecon.reconstruct(scan, backend=b, threads=n, **options) for b, n in (("numpy", 1), ("cpu", 1), ("cpu", 3))
    )
    assert apart(plain, one) < 1e-7
    assert apart(three, one) < 1e-10
    assert apart(ctrecon.reconstruct(scan, backend="numpy"), ctrecon.reconstruct(scan, backend="cpu")) < 0.01


def test_with_no_compiler_auto_falls_back_and_cpu_refuses(write_scan, tmp_path):
    command = [sys.executable, "-m", "ctrecon", "reconstruct", write_scan(), "--iterations=1", "-o"]
    environment = os.environ | {"CXX": "no-such-compiler", "CUDA_VISIBLE_DEVICES": ""}
    run = subprocess.run([*command, tmp_path / "a.h5"], env=environment, capture_output=True, text=True)
    assert (run.returncode, ctrecon.load_result(tmp_path / "a.h5").backend) == (0, "numpy")
    assert "Install g++" in run.stderr
    run = subprocess.run(
        [*command, tmp_path / "b.h5", "--backend=cpu"], env=environment, capture_output=True, text=True
    )
    assert run.returncode == 2
