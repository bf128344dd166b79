"""Faults that are easily missed, or taken for others."""

import re

import numpy as np
import pytest

import ctrecon
from ctrecon.reconstruction.inspection import inspect, look_over
from ctrecon.scan.response import save_calibration
from validation.mishaps import Trial


def said(trial):
    return inspect(trial.scan()).warnings


def test_full_threshold_counters():
    trial = Trial.of("fan", photons=6e3)
    counts, flat = (np.cumsum(bins[::-1], 0)[::-1] for bins in (trial.counts, trial.flat()))
    faulty = trial.having(counts=counts.clip(max=4095), flat=flat.clip(max=4095), photons=None, cumulative=True)
    (loaded,) = look_over(faulty.scan())
    (warning,) = loaded.warnings
    assert "saturate at 4095" in warning
    assert loaded.survey.weights.max((1, 2)) == pytest.approx(trial.flat().mean((1, 2, 3)), rel=0.05)


def test_the_warnings_of_a_calibration_are_repeated(tmp_path):
    trial = Trial.of("fan")
    save_calibration(tmp_path / "c.h5", [trial.scan().acquisitions[0].response], ["Fitted: it", "Warning: a doubt."])
    assert said(trial.having(calibration=str(tmp_path / "c.h5"))) == ["c.h5 was made with a warning: a doubt."]


@pytest.mark.parametrize("axis", ["auto", None])
def test_a_full_turn_that_is_described_as_half(axis):
    trial = Trial.of("fan")
    angles = np.degrees(trial.scan().acquisitions[0].placement.angles) / 2
    (warning,) = said(trial.having(angles_deg=angles, axis_column=axis))
    assert "agree if the views span 360°" in warning


def test_a_bin_that_is_dead_on_half_the_detector_leaves_the_axis_alone():
    trial = Trial.of("fan")
    counts, flat = trial.counts, trial.flat()
    columns = counts.shape[-1]
    counts[1, ..., columns // 2 :] = flat[1, ..., columns // 2 :] = 0
    (loaded,) = look_over(trial.having(counts=counts, flat=flat, axis_column="auto").scan())
    assert loaded.axis == pytest.approx((columns - 1) / 2, abs=0.1)
    (warning,) = loaded.warnings
    assert "flat is blank" in warning


def test_the_object_among_the_flats():
    trial = Trial.of("fan")
    flat = trial.flat()
    flat[:, 7] *= 0.9  # which is only a weaker beam
    flat[:, 3:5] = trial.counts[:, :2]
    assert "unlike the rest (3, 4, counted" in said(trial.having(flat=flat))[0]


def test_swapped_voltages_with_several_bins_each():
    detector = {"kind": "counting", "thresholds_keV": [20, 34, 50]}
    low, high = (
        ctrecon.simulate("disc", "photon_counting", spectra=None, tube={"kvp": kvp}, detector=detector, view_count=24)
        for kvp in (80, 130)
    )
    first, second = (one.scan.description["acquisition"][0] for one in (low, high))
    hardware = {"tube", "spectra", "energies_keV"}
    listed = [a | {key: b[key] for key in hardware & b.keys()} for a, b in ((first, second), (second, first))]
    warnings = inspect(ctrecon.Scan(["water", "iodine"], low.scan.description["image"], listed)).warnings
    assert any("look swapped" in warning for warning in warnings)
    assert not any("scatter" in warning for warning in warnings)


def test_a_pitch_that_is_wrong_by_two_shows_in_the_object():
    def figures(scan):
        return np.array(
            re.search(r"about (\S+) mm wide, at about (\S+)", " ".join(inspect(scan).lines)).groups(), float
        )

    trial = Trial.of("fan")
    pitch = trial.scan().acquisitions[0].keys.pitch_mm[-1]
    assert figures(trial.scan()) == pytest.approx([73, 1], rel=0.12)
    assert figures(trial.having(pitch_mm=2 * pitch).scan(default_image=True)) == pytest.approx([146, 0.5], rel=0.12)


def test_too_few_views():
    assert "too few views: 7," in said(Trial.of("fan").having(views={"step": 20}))[0]
