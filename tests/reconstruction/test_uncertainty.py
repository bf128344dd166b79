import pytest
from conftest import SMALL, apart, simulated

import ctrecon
from validation import error_bars


@pytest.mark.parametrize(
    "options", [{}, {"prior": "tv"}, {"prior": "log"}, {"prior": "lp"}, {"solver": "two-step"}], ids=str
)
@pytest.mark.slow(but_for=["two-step"])
def test_the_reported_deviation_is_the_observed_one(options):
    # With only two regions, fewer scans would leave the observed deviation itself too uncertain.
    found = error_bars.ratios(SMALL, 96, 12, **options)
    for ratios in (found["pixels"], found["regions"]):
        assert 0.75 < min(ratios) <= max(ratios) < 1.33


@pytest.mark.slow
def test_edges_that_snap_to_pixels_get_their_full_deviation():
    pixels = error_bars.ratios("contrast", 16, 3, prior="log-lp")["pixels"]
    assert 0.75 < min(pixels) <= max(pixels) < 1.33


def test_asking_for_the_deviation_leaves_the_maps_alone():
    assert (
        apart(*(ctrecon.reconstruct(simulated().scan, prior="lp", uncertainty=asked) for asked in (False, True))) == 0
    )
