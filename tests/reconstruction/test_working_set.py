"""The images that whole runs really hold, beside the footprints that the planner counts on."""

import tracemalloc

import pytest
from conftest import SMALL_VOLUME, remade, simulated

import ctrecon
from ctrecon.model.needs import Needs
from validation.inside import footprint


def scan_of(shape):
    """Its rays are few. They are also far apart, for which the projector packs a whole image, and no less."""
    return remade(simulated(SMALL_VOLUME, "cone", view_count=16), image={"shape": shape, "pixel_mm": 72 / shape[1]})


def traced(iterations=4, **options):
    """The volumes for each material at the peak of a run, and those that its plan has. Neither counts the rays."""
    ctrecon.reconstruct(scan_of([20, 24, 24]), iterations=2, **options)  # which imports and compiles
    scan = scan_of([60, 72, 72])
    needs, volume = Needs(scan, footprint(scan, **options), 4), 4 * len(scan.materials) * scan.grid.size
    tracemalloc.start()
    try:
        ctrecon.reconstruct(scan, iterations=iterations, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    return (peak - needs.kept) / volume, needs.images(shared=False) / volume


def test_a_default_run_holds_at_most_ten_volumes_a_material():
    found, planned = traced(iterations=2)  # the second has every array
    assert 0.85 * planned < found <= min(planned, 10)


@pytest.mark.parametrize(
    "options",
    [
        {"prior": "none"},
        {"prior": "tv"},
        {"prior": "log-sum"},
        {"prior": "log-sum-split"},
        {"tv_limit": [3000, 10]},
        {"nonnegative": True},
        {"mean": True},
        *({"solver": solver, "prior": prior} for solver in ("epd", "mocca", "lbfgs") for prior in ("none", "tv")),
        *({"solver": solver} for solver in ("epd", "mocca", "lbfgs")),
        {"solver": "mocca", "inner": 2},
        {"solver": "mocca", "published": True, "weight": 1},
    ],
    ids=str,
)
@pytest.mark.slow
def test_footprints_are_true(options):
    found, planned = traced(**options)
    assert 0.85 * planned < found <= planned
