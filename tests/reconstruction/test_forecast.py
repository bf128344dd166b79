import pytest
from conftest import SMALL_VOLUME, simulated

from ctrecon.reconstruction import forecast
from ctrecon.reconstruction.methods import choose_options
from validation.launches import launched, line_of

STALE = "kernels/forecast.toml is out of date; run scripts/make_forecast.py"


@pytest.mark.slow(but_for=["image-default", "volume-default"])
@pytest.mark.parametrize("options", [{}, {"prior": "tv"}, {"solver": "two-step"}], ids=["default", "tv", "two-step"])
@pytest.mark.parametrize("kind", ["image", "volume"])
def test_the_forecast_is_what_a_real_run_launches(kind, options):
    scan = (simulated() if kind == "image" else simulated(SMALL_VOLUME, "cone")).scan
    constants = forecast.scan_constants(scan)
    expected = {line_of(*kernel, constants) for kernel in forecast.expected_kernels(scan, choose_options(options))}
    found = set(launched(scan, **options))
    assert expected <= found, STALE
    assert len(found - expected) <= 2, STALE  # the few that depend on the data or the geometry


def test_a_kind_of_run_that_is_not_listed_has_what_all_share():
    scan, options = simulated().scan, {"solver": "lbfgs", "iterations": 1}
    constants = forecast.scan_constants(scan)
    expected = {line_of(*kernel, constants) for kernel in forecast.expected_kernels(scan, choose_options(options))}
    assert expected
    assert expected <= set(launched(scan, **options)), STALE
