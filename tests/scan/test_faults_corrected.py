"""Mishaps that cleaning undoes. Each is judged against the same scan without it."""

from dataclasses import asdict, replace
from functools import cache, partial
from types import SimpleNamespace
from unittest import mock

import h5py
import numpy as np
import pytest
import scipy.fft
from conftest import apart
from launchers import COMMAND, on_ranks

import ctrecon
from ctrecon.backend.ranks import Ranks
from ctrecon.model.stores import DiskStore, Scratch
from ctrecon.reconstruction.inspection import inspect, look_over, read_over
from ctrecon.reconstruction.options import Options
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.scan.reading import read
from validation.anatomy import beam
from validation.bodies import discs
from validation.clean_scans import centred_discs, tube_of_bone
from validation.measures import worst_mean
from validation.mishaps import GEOMETRIES, Trial

both = pytest.mark.parametrize("geometry", GEOMETRIES)


@cache
def sound(geometry, scanner="photon_counting", **changes):
    trial = Trial.of(geometry, scanner, **changes)
    result = ctrecon.reconstruct(trial.scan())
    assert (result.warnings, result.corrections) == ([], [])
    return trial.errors(result)


def corrected(trial, kinds, errors, room=1.3):
    """The last correction's values, once the maps are seen to be about as good as a sound scan's."""
    result = ctrecon.reconstruct(trial.scan())
    assert [correction["kind"] for correction in result.corrections] == kinds, result.warnings
    assert all(any(c["message"] in warning for warning in result.warnings) for c in result.corrections)
    assert result.converged
    assert result.iterations <= 45
    assert (trial.errors(result) < room * errors + [1, 0.02]).all(), (trial.errors(result), errors)
    return result.corrections[-1]["values"] if kinds else result


@pytest.mark.parametrize(("fill", "with_flat"), [(2**31 - 1, True), (0, False), (5000, False)])
def test_a_gap_of_any_fill_value(fill, with_flat):
    trial = Trial.of("fan")
    counts, flat = trial.counts, trial.flat()
    counts[..., 17:22] = flat[..., 17:22] = fill
    faulty = trial.having(counts=counts, flat=flat if with_flat else None)
    assert corrected(faulty, ["pixels"], sound("fan"))["columns"] == [17, 18, 19, 20, 21]


def test_gaps_that_cross_and_a_dead_bin():
    trial = Trial.of("cone")
    counts = trial.counts
    counts[..., 30:33] = counts[:, :, 8:10] = 2**24 - 1
    counts[4] = 0
    (loaded,) = look_over(trial.having(counts=counts, axis_column="auto").scan())
    dead, masked = loaded.warnings
    assert loaded.axis == pytest.approx((counts.shape[-1] - 1) / 2, abs=0.2)
    assert "bin 4 is dead" in dead
    assert "(bins 4; rows 8, 9; columns 30 to 32)" in masked


@pytest.mark.parametrize(("ceiling", "with_flat"), [(800, True), (1181, False)])
def test_full_counters_of_any_depth(ceiling, with_flat):
    trial = Trial.of("fan", photons=6e3)
    faulty = trial.having(counts=trial.counts.clip(max=ceiling))
    if with_flat:
        faulty = faulty.having(flat=trial.flat().clip(max=ceiling), photons=None)
    assert corrected(faulty, ["saturation"], sound("fan", photons=6e3), 1.5)["ceiling"] == ceiling


def test_counters_that_are_full_in_every_bin():
    trial = Trial.of("fan", photons=6e3)
    faulty = trial.having(counts=trial.counts.clip(max=511), flat=trial.flat().clip(max=511))
    assert corrected(faulty, ["saturation"], sound("fan", photons=6e3), 1.5)["ceiling"] == 511
    assert "Give its true count as photons" in inspect(faulty.having(photons=None).scan()).warnings[0]


def test_many_mishaps_in_one_cone():
    trial = Trial.of("cone", photons=6e3)
    counts, flat = trial.dimmed(1 - 0.1 * (np.arange(60) > 25)).counts.clip(max=1500), trial.flat().clip(max=1500)
    counts[:, 40], counts[:, :2] = flat[:, 0], 0
    counts[..., 13:16] = flat[..., 13:16] = 2**24 - 1
    kinds = ["saturation", "pixels", "lost beam", "stray flats", "flux"]
    corrected(trial.having(counts=counts, flat=flat, photons=None), kinds, sound("cone", photons=6e3), 1.5)


def test_stray_flats_and_lost_beam():
    trial = Trial.of("fan")
    counts = trial.counts
    counts[:, [30, 31, 32, -1]], counts[:, [0, 1, 57]] = trial.flat(4), 0
    found = corrected(trial.having(counts=counts), ["lost beam", "stray flats"], sound("fan"))
    assert found["views"] == [30, 31, 32, counts.shape[1] - 1]


@pytest.mark.parametrize("exposure", [0.2, 1.07])
def test_a_flat_of_another_exposure(exposure):
    trial = Trial.of("fan")
    found = corrected(trial.having(flat=exposure * trial.flat(), photons=None), ["flux"], sound("fan"))
    assert found["gains"] == pytest.approx([1 / exposure] * trial.counts.shape[1], rel=2e-3)


@pytest.mark.parametrize("shape", ["wave", "flicker"])
def test_drift_of_any_shape(shape):
    trial = Trial.of("fan")
    time = np.linspace(0, 1, trial.counts.shape[1])
    flicker = np.random.default_rng(2).uniform(0.7, 1, len(time))
    gains = {"wave": 0.98 + 0.02 * np.cos(17 * time), "flicker": flicker}[shape]
    assert corrected(trial.dimmed(gains), ["flux"], sound("fan"))["gains"] == pytest.approx(gains, abs=5e-3)


@pytest.mark.parametrize("cut", [7, 16])
def test_an_object_at_the_edges_is_not_taken_for_drift(cut):
    trial = Trial.of("fan").columns(cut, -cut)
    for one_bin in (False, True):
        scan = Trial.of("fan", "dual_kvp").columns(cut, -cut).scan() if one_bin else trial.scan()
        assert all(not loaded.corrections for loaded in look_over(scan))


def test_drift_is_found_while_a_holder_passes_the_edges():
    trial = Trial.of("fan", extra="holder")
    gains = np.linspace(1, 0.85, trial.counts.shape[1])
    (found,) = look_over(trial.dimmed(gains).scan())[0].corrections
    assert found.values["gains"] == pytest.approx(gains, abs=0.01)


@pytest.mark.parametrize(("geometry", "side"), [("fan", "first"), ("cone", "last")])
def test_an_offset_detector(geometry, side):
    whole = Trial.of(geometry)
    cut = whole.counts.shape[-1] // 2 - 5
    trial = whole.columns(cut, None) if side == "first" else whole.columns(0, -cut)
    unknown = trial.having(axis_column="auto")
    assert look_over(unknown.scan())[0].axis == pytest.approx(trial.acquisitions[0]["axis_column"], abs=0.15)
    assert corrected(unknown, ["offset"], sound(geometry), 1.8)["field_mm"] > 85
    widths = [t.scan(default_image=True).grid.shape[-1] for t in (whole, trial)]
    found = ctrecon.reconstruct(unknown.scan(default_image=True), solver="two-step").materials["water"]
    assert [found.shape[-1], widths[1]] == pytest.approx([widths[0]] * 2, abs=1)


@both
def test_a_holder_outside_the_image(geometry):
    trial = Trial.of(geometry, extra="holder", column_count=96 if geometry == "fan" else 72)
    shape = corrected(trial, ["border"], sound(geometry), 1.5)["shape"]
    assert 128 <= shape[-1] * 10 * trial.scan().grid.pixel < 150


@both
def test_truncation_leaves_the_middle_right(geometry):
    whole = Trial.of(geometry)
    cut = round(0.23 * whole.counts.shape[-1])
    result = ctrecon.reconstruct(whole.columns(cut, -cut).scan())
    water = result.materials["water"]
    middle = water[tuple(slice(n // 2 - n // 8, n // 2 + n // 8) for n in water.shape)]
    assert "truncated" in result.warnings[0]
    assert middle.mean() == pytest.approx(1, abs=0.02)


def moved_between_voltages(geometry, move):
    still, moved = Trial.of(geometry, "dual_kvp"), Trial.of(geometry, "dual_kvp", move=move)
    return replace(still, acquisitions=[still.acquisitions[0], moved.acquisitions[1]])


def test_motion_between_voltages():
    move = (2.5, 5, -3, 0)
    found = corrected(moved_between_voltages("fan", move), ["motion"], sound("fan", "dual_kvp"), 2)
    assert [found["degrees"], *found["mm"]] == pytest.approx(move, abs=0.15)


@pytest.mark.parametrize(("geometry", "move"), [("fan", (0, -0.4, 0.9, 0)), ("cone", (0, 0.7, 0, -1.2))])
def test_motion_of_part_of_a_pixel_is_measured(geometry, move):
    (found,) = read_over(moved_between_voltages(geometry, move).scan()).corrections
    assert [found.values["degrees"], *found.values["mm"][:2]] == pytest.approx(move[:3], abs=0.15)
    assert found.values["mm"][2] == pytest.approx(move[3], abs=0.25)  # an eighth of a row, from the outline alone


def test_axes_are_pooled_only_if_they_agree():
    same, other = (Trial.of("fan", "dual_kvp", axis_column=axis, column_count=80) for axis in (41.3, 42.4))
    found = look_over(same.having(axis_column="auto").scan())
    assert found[0].axis == found[1].axis == pytest.approx(41.3, abs=0.1)
    mixed = replace(same, acquisitions=[same.acquisitions[0], other.acquisitions[1]]).having(axis_column="auto")
    assert [loaded.axis for loaded in look_over(mixed.scan())] == pytest.approx([41.3, 42.4], abs=0.1)


def test_many_channels():
    thing = discs(40, 2, [(1, -2, 70, {"water": 1}), (12, 9, 24, {"iodine": 0.01})])
    result = ctrecon.reconstruct(thing.scan(beam(110, 2e5, tuple(range(20, 100, 2)))))
    assert result.warnings == []
    assert result.materials["iodine"][thing.truth["iodine"] > 0.0099].mean() == pytest.approx(0.01, rel=0.03)


@pytest.mark.parametrize("place", [(0, 20, 1.5), (2, 30, 3)])
def test_a_tube_of_bone_about_the_axis_is_no_fault(place):
    assert inspect(tube_of_bone(*place)).warnings == []


@pytest.mark.parametrize(("radius", "wall", "axis"), [(33, 2, 75.25), (39, 1, 75.25), (32, 6, 77.6), (18, 4, 75)])
def test_a_sharp_skull_about_the_axis_is_no_fault_but_a_stripe_inside_it_is(radius, wall, axis):
    shell = [(2 * radius, {"bone": 1.9}), (2 * (radius - wall), {"bone": -1.9, "water": 1.0})]
    counts, keys = centred_discs(shell, axis)
    assert look_over(ctrecon.Scan(["water", "bone"], counts=counts, **keys))[0].corrections == []
    counts[..., 67] *= 0.85
    (found,) = look_over(ctrecon.Scan(["water", "bone"], counts=counts, **keys))[0].corrections
    assert found.kind == "gains"


def test_corrections_hold_on_ranks_in_chunks_and_with_error_bars(write_scan, tmp_path):
    trial = Trial.of("fan", extra="holder", column_count=96, photons=6e3)
    counts = trial.dimmed(np.linspace(0.8, 1, 140)).counts.clip(max=1500)
    counts[:, :3], counts[:, 100], counts[..., 30:34] = 0, trial.flat(1)[:, 0].clip(max=1500), 65535
    path = write_scan(trial.simulation, counts=counts)
    options = {"precision": "double", "iterations": 3}
    whole = ctrecon.reconstruct(path, uncertainty=True, **options)
    kinds = ["saturation", "pixels", "lost beam", "stray flats", "flux", "border"]
    assert [correction["kind"] for correction in whole.corrections] == kinds
    assert whole.uncertainty["iodine"].shape == (64, 64)
    assert 0 < np.median(whole.uncertainty["iodine"]) < 1e-3

    run = on_ranks(2, *COMMAND, "reconstruct", path, "-o", tmp_path / "two.h5", *Options.flags(options))
    assert run.returncode == 0, run.stderr
    on_two = ctrecon.load_result(tmp_path / "two.h5")
    assert on_two.warnings == whole.warnings
    assert apart(on_two, whole) < 1e-8

    def sevenths(views, pixels):
        return [views[n : n + 20] for n in range(0, len(views), 20)]

    on_disk = partial(DiskStore, Scratch())
    chunks = read(ctrecon.load_scan(path), sevenths, Ranks(), np.dtype("f8"), Cleaning.ALL, on_disk, lambda grid: True)
    assert [asdict(correction) for correction in chunks.corrections] == whole.corrections

    with scipy.fft.set_workers(3), mock.patch("ctrecon.backend.threads._BLOCK", 1000):  # many blocks, on three threads
        shared = read(ctrecon.load_scan(path), sevenths, Ranks(), np.dtype("f8"), Cleaning.ALL, dict, lambda grid: True)
    assert shared.warnings == chunks.warnings
    for one, other in zip(shared.loaded[0].stores, chunks.loaded[0].stores, strict=True):
        for key in ("signal", "weights"):
            assert np.allclose(one[key], other[key], 1e-9, 0)


def test_a_run_from_before_these_corrections_goes_on_without_them(tmp_path, monkeypatch):
    scan = Trial.of("fan", extra="holder", column_count=96).scan()
    saved = {"checkpoint": tmp_path / "state.h5", "checkpoint_every": 2}
    with monkeypatch.context() as patch:
        patch.setattr("ctrecon.reconstruction.run.Cleaning", SimpleNamespace(ALL=Cleaning.PIXELS))
        unbroken = ctrecon.reconstruct(scan, iterations=4)
        ctrecon.reconstruct(scan, iterations=2, **saved)
    with h5py.File(saved["checkpoint"], "r+") as file:
        del file.attrs["cleaning"], file.attrs["ctrecon_checksums"]
    resumed = ctrecon.reconstruct(scan, iterations=4, resume=True, **saved)
    assert resumed.corrections == []
    assert apart(resumed, unbroken) < 1e-4


def test_corrections_are_stored_repeated_and_can_be_turned_off(tmp_path):
    trial = Trial.of("fan", extra="holder", column_count=96)
    counts = trial.dimmed(np.linspace(0.8, 1, 140)).counts
    counts[..., 30:34] = 0
    scan = trial.having(counts=counts).scan()
    result = ctrecon.reconstruct(scan)
    result.save(tmp_path / "out.h5")
    assert [c["kind"] for c in result.corrections] == ["pixels", "flux", "border"]
    assert ctrecon.load_result(tmp_path / "out.h5").corrections == result.corrections
    assert result.region(circle_mm=(12, 8, 8), recovery=True)["iodine"].recovery == pytest.approx(1, abs=0.05)

    stopped = {"checkpoint": tmp_path / "state.h5", "checkpoint_every": 4}
    ctrecon.reconstruct(scan, iterations=4, **stopped)
    resumed = ctrecon.reconstruct(scan, resume=True, **stopped)
    assert resumed.materials["iodine"] == pytest.approx(result.materials["iodine"], abs=1e-5)

    raw = ctrecon.reconstruct(scan, clean=False, iterations=20)
    assert raw.corrections == []
    assert worst_mean(raw, trial.simulation) > 0.1 > 0.02 > worst_mean(result, trial.simulation)
