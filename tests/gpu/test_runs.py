"""Whole reconstructions on the device, beside the CPU's. `scripts/gpu_survey.py` makes many more."""

import numpy as np
import pytest
from conftest import counts_of, maps, remade, simulated

import ctrecon
from validation.gpu_agreement import MAPS_BAR, MEANS_BAR, maps_apart, means_apart, simulation


def small(geometry="parallel", ratio=1):
    return simulation(geometry, ratio, 16 if geometry in ("parallel", "fan") else 8)


def on_both(scan, projector="joseph", **options):
    found = ctrecon.reconstruct(scan, backend="cuda", projector=projector, **options)
    assert found.backend == "cuda"
    return found, ctrecon.reconstruct(scan, backend="cpu", **options)


@pytest.mark.parametrize(("geometry", "ratio"), [("parallel", 0.5), ("fan", 4), ("cone", 2), ("helical", 1)])
def test_joseph_gives_the_cpus_maps(geometry, ratio):
    assert maps_apart(*on_both(small(geometry, ratio).scan, iterations=12)) < MAPS_BAR


@pytest.mark.parametrize(("geometry", "ratio"), [("parallel", 1), ("fan", 2), ("helical", 0.5)])
def test_auto_takes_astra_and_gives_the_cpus_means(geometry, ratio):
    scan = simulation(geometry, ratio)
    found, wanted = on_both(scan.scan, "auto")
    assert found.settings["projectors"] == ["astra"]
    assert found.converged
    assert means_apart(scan, found, wanted) < MEANS_BAR


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "epd", "nonnegative": True, "loss": "cauchy"},
        {"solver": "mocca", "prior": "log-sum", "inner": 2},
        {"solver": "lbfgs", "prior": "joint-tv", "nonnegative": True},
        {"tv_limit": [60, 0.25], "mean": True},
        {"solver": "two-step"},
    ],
    ids=lambda options: options.get("solver", "admm"),
)
def test_every_method(options):
    assert maps_apart(*on_both(small().scan, iterations=8, **options)) < MAPS_BAR


@pytest.mark.slow
def test_two_acquisitions():
    scan = remade(simulated(scanner="dual_kvp", view_count=16), image={"shape": [16, 16], "pixel_mm": 6})
    assert maps_apart(*on_both(scan, prior="log", iterations=4)) < MAPS_BAR


def test_error_bars():
    found, wanted = on_both(small().scan, iterations=3, uncertainty=True)
    for name, deviation in wanted.uncertainty.items():
        assert found.uncertainty[name].mean() == pytest.approx(deviation.mean(), rel=0.1)


@pytest.mark.slow
def test_the_recovery_of_a_region_of_astras_maps_on_either_back_end(monkeypatch):
    result, mask = ctrecon.reconstruct(small().scan, backend="cuda"), small().regions["iodine"]
    assert result.settings["projectors"] == ["astra"]
    on_device = result.region(mask, recovery=True)["iodine"].recovery
    monkeypatch.setattr("ctrecon.backend.selection.NAMES", ("cpu",))
    assert on_device == pytest.approx(result.region(mask, recovery=True)["iodine"].recovery, abs=0.01)


def test_a_checkpoint_resumes_with_another_projector(tmp_path):
    scan, options = small().scan, {"backend": "cuda", "checkpoint": tmp_path / "c.h5", "checkpoint_every": 3}
    unbroken = ctrecon.reconstruct(scan, backend="cuda", projector="joseph", iterations=5)
    for projector, low, high in (("joseph", 0, 1e-5), ("astra", 1e-5, 0.05)):
        ctrecon.reconstruct(scan, projector="joseph", iterations=3, **options)
        steps = []
        resumed = ctrecon.reconstruct(
            scan, projector=projector, iterations=5, resume=True, callback=steps.append, **options
        )
        assert len(steps) == 2
        assert low <= maps_apart(resumed, unbroken) < high


@pytest.mark.slow
def test_a_published_iteration_with_a_matrix(data, monkeypatch):
    monkeypatch.setattr(
        "ctrecon.backend.selection._trusted", lambda device: True
    )  # to save compiling every kernel again
    folder = data / "barber_sidky"
    options = {"published": True, "weight": 5, "precision": "double", "iterations": 3}
    result = ctrecon.reconstruct(folder / "scan.toml", backend="cuda", **options)
    assert np.allclose(maps(result), np.load(folder / "expected.npz")["x_tv_sigma10"][2], 0, 1e-6)


def test_a_scan_takes_device_arrays():
    import cupy

    scans = remade(small(), counts=cupy.asarray(counts_of(small()))), small().scan
    assert maps_apart(*(ctrecon.reconstruct(scan, backend="cpu", iterations=2) for scan in scans)) == 0
