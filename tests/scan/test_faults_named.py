"""Faults that nothing can undo. Both `inspect` and `reconstruct` must give the true cause."""

import re
from dataclasses import replace

import numpy as np
import pytest
from conftest import SMALL, remade
from matplotlib.image import imread

import ctrecon
from ctrecon.reconstruction.inspection import inspect, look_over
from ctrecon.reconstruction.preview import Patch, quick_slice
from validation.mishaps import GEOMETRIES, Trial

both = pytest.mark.parametrize("geometry", GEOMETRIES)


def named(scan, words):
    """The warning that has those words."""
    seen = inspect(scan).warnings
    found = [warning for warning in seen if words in warning]
    assert len(found) == 1, seen
    if scan.grid.dims == 2:  # both commands read a scan alike, and a volume takes long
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
    if geometry == "cone":
        return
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


def test_scatter_that_falls_from_bin_to_bin():
    trial = Trial.of("fan", scatter=(0.03, 0.02, 0.01, 0.005, 0.002), photons=1e6).having(scatter=None)
    assert float(re.search(r"scatter = \[([\d.]+)", inspect(trial.scan()).warnings[-1])[1]) == pytest.approx(0.03, 0.2)


def test_spectra_that_are_too_soft_are_not_taken_for_scatter():
    trial = Trial.of("fan")
    spectra = trial.scan().acquisitions[0].response.spectra
    softer = np.c_[spectra.energies, spectra.counts * 60 / spectra.energies[:, None]]
    (warning,) = inspect(trial.having(spectra=softer, flat=trial.flat(), photons=None).scan()).warnings
    assert "spectra may not fit" in warning


def test_a_bowtie_in_the_flats_of_two_voltages():
    bowtie = {"material": "Al", "thickness_mm": [30, 8, 0, 8, 30]}
    simulation = ctrecon.simulate(SMALL, "dual_kvp", bowtie=bowtie, flat_frames=100, photons=1e6)
    result = ctrecon.reconstruct(remade(simulation, bowtie=None), iterations=20)
    assert "likely cause is a bowtie" in result.warnings[-1]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("fill", "alive", "with_flat"), [(np.nan, 0, True), (0, 3, False)])
def test_a_dead_bin(fill, alive, with_flat, write_scan, cli, tmp_path):
    trial = Trial.of("fan")
    counts, flat = trial.counts, trial.flat(4)
    counts[2, ..., alive:] = flat[2, ..., alive:] = fill
    path = write_scan(trial.simulation, counts=counts, flat=flat if with_flat else None)
    for said in (cli("inspect", path), cli("reconstruct", path, "-o", tmp_path / "out.h5", "--iterations=4")):
        assert "bin 2 is dead" in said
        assert not re.search(r"\b(nan|inf)\b", said)
    assert (trial.errors(ctrecon.load_result(tmp_path / "out.h5")) < [20, 0.5]).all()


@pytest.mark.filterwarnings("error")
def test_too_little_is_left():
    trial = Trial.of("fan")
    few_pixels, one_bin = trial.counts * (np.arange(64) % 20 == 10), trial.counts * np.eye(5)[0, :, None, None, None]
    for changes, words in (
        ({"counts": few_pixels}, "all but a few pixels are dead"),
        ({"counts": one_bin}, r"dead bins \(1 to 4\), the 1 left cannot tell 2"),
        ({"mask": np.ones(64)}, "mask: it leaves out every value"),
        ({"mask": np.ones(7)}, r"mask: .* \(7,\), which does not fit the data"),
    ):
        with pytest.raises(ctrecon.InputError, match=words):
            inspect(trial.having(**changes).scan())


def test_bins_that_are_stated_to_be_bins_are_not_taken_for_thresholds():
    trial = Trial.of("fan")
    summed = trial.having(counts=np.cumsum(trial.counts[::-1], 0)[::-1], flat=np.cumsum(trial.flat()[::-1], 0)[::-1])
    assert "cumulative" in inspect(summed.scan()).warnings[0]
    assert "cumulative" not in " ".join(inspect(summed.having(cumulative=False).scan()).warnings)


@both
def test_a_wrong_axis_shows_in_the_quick_slice(geometry, write_scan, cli, tmp_path):
    trial = Trial.of(geometry)
    wrong = (trial.counts.shape[-1] - 1) / 2 + 2
    (loaded,) = look_over(trial.having(axis_column=wrong).scan())
    doubled, mended = (quick_slice(loaded, Patch((48, 48), 0.2), 200, shift) for shift in (0, -2))
    water = mended[30, 20]
    assert water == pytest.approx(0.22, abs=0.03)
    assert mended[20, 30] > 1.2 * water  # the iodine, at x = 12 and y = 8 mm
    half_dense = [np.count_nonzero(np.abs(image / water - 0.5) < 0.2) for image in (doubled, mended)]
    assert half_dense[0] > 3 * half_dense[1]
    if geometry == "cone":
        cli("inspect", write_scan(trial.simulation, axis_column=wrong), "-o", tmp_path / "look.png")
        assert imread(tmp_path / "look.png").shape[:2] == (680, 1230)


def test_a_misfit_of_the_geometry_is_not_put_down_to_the_spectra():
    trial = Trial.of("fan")
    wobble = np.random.default_rng(0).integers(-2, 3, trial.counts.shape[1])
    counts = np.stack([np.roll(view, n, -1) for view, n in zip(trial.counts.swapaxes(0, 1), wobble, strict=True)], 1)
    assert "look first to the geometry" in ctrecon.reconstruct(trial.having(counts=counts).scan()).warnings[-1]
