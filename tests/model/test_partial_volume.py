import numpy as np
import pytest

import ctrecon
from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import open_backend
from ctrecon.model.partial_volume import account_for_partial_volume
from ctrecon.reconstruction.methods import choose_options
from ctrecon.reconstruction.setup import load
from validation.inside import footprint

PHOTONS, ROWS, COLUMNS = 1e9, 8, 12


def corrected(across, up, **keys):
    """The signal over that of a pixel's middle, before and after, where the line integral is a ramp; and the counts."""
    row, column = np.indices((ROWS, COLUMNS))
    middle = np.exp(-across * column - up * row)
    within = (np.arange(200) - 99.5) / 200
    mean = np.exp(-across * within).mean() * np.exp(-up * within).mean()
    scan = ctrecon.Scan(
        ["water"], counts=PHOTONS * mean * middle * np.ones((4, 1, 1)), axes=["view", "row", "column"], photons=PHOTONS,
        geometry="parallel", angles_deg={"step": 45}, pitch_mm=1, energy_keV=60, **keys,
    )  # fmt: skip
    problem = load(
        scan, choose_options({"precision": "double"}), footprint(scan), open_backend("cpu", "double"), Ranks()
    )
    (part,) = problem.groups[0].parts
    counts = part.signal * part.weights
    account_for_partial_volume(problem)
    assert np.allclose(part.signal * part.weights, counts), "the counts themselves must not change"
    return mean, part.signal[0, 0].reshape(-1, COLUMNS) / middle[:: keys.get("rows", {}).get("step", 1)]


@pytest.mark.parametrize(("across", "up"), [(0.4, 0), (0, 0.4), (0.3, 0.25), (0, 0)])
def test_a_ramp_gives_the_signal_of_the_pixels_middle(across, up):
    before, after = corrected(across, up)
    assert np.abs(after[1:-1, 1:-1] - 1).max() <= 0.01 * (before - 1) + 1e-8


def test_a_pixel_beside_a_masked_one_is_left_alone():
    mask = np.zeros((ROWS, COLUMNS))
    mask[:, 5] = 1
    before, after = corrected(0.4, 0, mask=mask)
    assert after[:, [4, 6]] == pytest.approx(before)
    assert after[:, [3, 7]] == pytest.approx(1, abs=1e-4)


def test_rows_that_do_not_touch_are_not_compared():
    before, after = corrected(0, 0.2, rows={"step": 2})
    assert after == pytest.approx(before)
