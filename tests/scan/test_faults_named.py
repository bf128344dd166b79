"""Faults that nothing can undo. Both `inspect` and `reconstruct` must give the true cause."""

import re
from dataclasses import replace

import numpy as np
import pytest

import ctrecon
from ctrecon.reconstruction.inspection import inspect
from validation.mishaps import GEOMETRIES, Trial

both = pytest.mark.parametrize("geometry", GEOMETRIES)


def named(scan, words):
    """The warning that has those words."""
    seen = inspect(scan).warnings
    found = [warning for warning in seen if words in warning]
    assert len(found) == 1, seen
    assert found[0] in ctrecon.reconstruct(scan, solver="two-step").warnings
    return found[0]


@both
def test_starved_rays_and_where_they_cross(geometry):
    warning = named(Trial.of(geometry, extra="metal", photons=2e4).scan(), "starved")
    radius, x, y = map(float, re.search(r"within (\S+) mm of x = (\S+), y = (\S+) mm", warning).groups())
    assert (x, y) == pytest.approx((-17, -9), abs=1.5)
    assert 3 < radius < 10


@both
def test_missing_angles(geometry):
    trial = Trial.of(geometry)
    views = trial.counts.shape[1]
    assert "cover 144°" in named(trial.having(views={"stop": views * 2 // 5}).scan(), "angles are missing")
    for enough in ({"stop": views * 3 // 5}, {"step": 10}):
        assert not any("angles" in warning for warning in inspect(trial.having(views=enough).scan()).warnings)


@both
def test_reversed_bins_with_their_flat(geometry):
    trial = Trial.of(geometry)
    scan = trial.having(counts=trial.counts[::-1], flat=trial.flat()[::-1]).scan()
    named(scan, "order of the bins")
    last = ctrecon.reconstruct(scan, iterations=20).warnings[-1]
    assert "likely cause is the order of the bins" in last
    assert "calibrate" not in last


@pytest.mark.parametrize("scanner", ["photon_counting", "k_edge"])
def test_reversed_bins_without_a_flat(scanner):
    trial = Trial.of("fan", scanner, source_axis_mm=400, source_detector_mm=700)
    try:
        said = " ".join(inspect(trial.having(counts=trial.counts[::-1]).scan()).warnings)
    except ctrecon.InputError as error:
        said = str(error)
    assert "order of the bins" in said


@both
def test_a_pitch_in_another_unit(geometry):
    trial = Trial.of(geometry)
    pitch = np.array(trial.acquisitions[0]["pitch_mm"])
    assert "ten times too high" in named(trial.having(pitch_mm=(pitch / 10).tolist()).scan(), "Check the units")
    larger = trial.having(pitch_mm=(10 * pitch).tolist(), source_axis_mm=5400, source_detector_mm=9500)
    assert "ten times too low" in named(larger.scan(default_image=True), "Check the units")


def test_swapped_voltages():
    trial = Trial.of("fan", "dual_kvp")
    low, high = trial.acquisitions
    beams = [low | {"spectra": high["spectra"]}, high | {"spectra": low["spectra"]}]
    named(replace(trial, acquisitions=beams).scan(), "swapped")


def test_scatter_that_the_description_leaves_out():
    warning = named(Trial.of("fan", scatter=0.015, photons=2e6).having(scatter=None).scan(), "scatter")
    assert float(re.search(r"scatter = ([\d.]+)", warning)[1]) == pytest.approx(0.015, rel=0.2)


@pytest.mark.parametrize("flat", [{}, {"flat_frames": 100}])
def test_a_bowtie_that_the_description_leaves_out(flat):
    bowtie = {"material": "Al", "thickness_mm": [20, 5, 0, 5, 20]}
    simulation = ctrecon.simulate("contrast", "photon_counting", bowtie=bowtie, view_count=60, **flat)
    named(Trial(simulation, simulation.scan.description["acquisition"]).having(bowtie=None).scan(), "bowtie")


def test_a_misfit_of_the_geometry_is_not_put_down_to_the_spectra():
    trial = Trial.of("fan")
    wobble = np.random.default_rng(0).integers(-2, 3, trial.counts.shape[1])
    counts = np.stack([np.roll(view, n, -1) for view, n in zip(trial.counts.swapaxes(0, 1), wobble, strict=True)], 1)
    assert "look first to the geometry" in ctrecon.reconstruct(trial.having(counts=counts).scan()).warnings[-1]
