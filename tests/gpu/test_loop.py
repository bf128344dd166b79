"""The default solver's loop: what it asks of the device, its cosine transforms, and its sums."""

from itertools import pairwise

import numpy as np
import pytest
from conftest import apart, simulated

import ctrecon
from ctrecon.backend import loop_checks
from ctrecon.backend.cuda import CudaBackend


def test_a_default_iteration_makes_few_launches_and_hardly_waits(counters):
    seen, scan = [], simulated().scan
    result = ctrecon.reconstruct(
        scan, backend="cuda", projector="joseph", callback=lambda _: seen.append(dict(counters.totals))
    )
    assert len(seen) > 8  # so that some of them tested for convergence
    for before, after in pairwise(seen):
        made = {key: after[key] - before[key] for key in after}
        assert made["kernel_launches"] <= 60
        assert made["library_calls"] == made["host_to_device_copies"] == 0
        assert max(made["blocking_device_to_host_copies"], made["synchronizations"]) <= 2
    assert apart(result, ctrecon.reconstruct(scan, backend="cpu")) < 1e-3


@pytest.mark.parametrize(("shape", "precision"), [((1, 2048), "single"), ((509, 2), "double")])
@pytest.mark.slow
def test_the_cosine_filter_agrees_with_scipy_on_long_lines(shape, precision):
    backend = CudaBackend(precision)
    assert 0 < loop_checks.filter_error(backend, shape, materials=3) < 20 * np.finfo(backend.dtype).eps


def test_lines_too_long_for_shared_memory_go_through_cufft(monkeypatch):
    assert CudaBackend().cosine_filter((8, 40_000)) is None
    monkeypatch.setattr(CudaBackend, "cosine_filter", lambda *_: None)
    options = {"projector": "joseph", "iterations": 2}
    device, host = (ctrecon.reconstruct(simulated().scan, backend=name, **options) for name in ("cuda", "cpu"))
    assert apart(device, host) < 1e-4


def test_sums_over_many_blocks_are_right_whenever_they_are_read():
    backend, values = CudaBackend(), np.arange(1000.0)
    on_device = backend.array(values)
    waiting = [backend.algebra.inner(on_device[:count], on_device[:count]) for count in range(400, 1000)]
    assert [float(total) for total in waiting[::-1]] == np.cumsum(values**2)[399:999].tolist()[::-1]
    many = backend.zeros(600_000) + 1  # more than one item for each thread of the largest grid
    assert float(backend.algebra.inner(many, many)) == many.size
