"""Faults that are easily missed, or taken for others."""

import re
from dataclasses import replace

import numpy as np
import pytest

from ctrecon.physics.materials import known_material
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
    keys = Trial.of("fan").having(views={"step": 5}).acquisitions[0]
    energies = np.arange(20.0, 121)
    water, iodine = (known_material(name).at(energies) for name in ("water", "iodine"))
    chords = 8 * np.sqrt((1 - np.linspace(-1.3, 1.3, keys["counts"].shape[-1]) ** 2).clip(0))
    passed = np.exp(-chords[:, None] * (water + 0.002 * iodine))
    spectra = [(kvp - energies).clip(0)[:, None] * 20 * np.eye(3)[np.digitize(energies, [34, 50])] for kvp in (80, 120)]
    rng = np.random.default_rng(0)
    data = [
        {"counts": rng.poisson((passed @ one).T[:, None, None], (3, *keys["counts"].shape[1:])), "photons": None}
        | {"flat": one.sum(0).reshape(3, 1, 1, 1)}
        for one in spectra
    ]

    def warnings(order):
        beams = [{"spectra": spectra[n], "energies_keV": energies, "spectra_axes": ["energy", "bin"]} for n in order]
        listed = [keys | one | beam | {"tube": None, "detector": None} for one, beam in zip(data, beams, strict=True)]
        return said(replace(Trial.of("fan"), acquisitions=listed).having())

    assert warnings([0, 1]) == []
    (warning,) = warnings([1, 0])
    assert "look swapped" in warning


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
