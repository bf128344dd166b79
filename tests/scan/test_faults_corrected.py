"""Mishaps that cleaning undoes. Each is judged against the same scan without it."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import ctrecon
from ctrecon.reconstruction.inspection import inspect, look_over
from validation.anatomy import beam
from validation.bodies import discs
from validation.clean_scans import tube_of_bone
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


@both
@pytest.mark.parametrize(("fill", "with_flat"), [(65535, True), (0, False), (2**31 - 1, False), (5000, False)])
def test_a_gap_of_any_fill_value(geometry, fill, with_flat):
    trial = Trial.of(geometry)
    counts, flat = trial.counts, trial.flat()
    counts[..., 17:22] = flat[..., 17:22] = fill
    faulty = trial.having(counts=counts, flat=flat if with_flat else None)
    assert corrected(faulty, ["pixels"], sound(geometry))["columns"] == [17, 18, 19, 20, 21]


def test_gaps_that_cross_and_a_dead_bin():
    trial = Trial.of("cone")
    counts = trial.counts
    counts[..., 40:43] = counts[:, :, 7] = 2**24 - 1
    counts[4] = 0
    found = look_over(trial.having(counts=counts).scan())[0]
    assert len(found.warnings) == 1
    assert "(bins 4; rows 7; columns 40 to 42)" in found.warnings[0]


@both
@pytest.mark.parametrize(("ceiling", "with_flat"), [(1023, True), (1181, False), (511, True)])
def test_full_counters_of_any_depth(geometry, ceiling, with_flat):
    trial = Trial.of(geometry, photons=6e3)
    faulty = trial.having(counts=trial.counts.clip(max=ceiling))
    if with_flat:
        faulty = faulty.having(flat=trial.flat().clip(max=ceiling), photons=6e3 if ceiling < 1000 else None)
    assert corrected(faulty, ["saturation"], sound(geometry, photons=6e3), 1.5)["ceiling"] == ceiling


@both
def test_stray_flats_and_lost_beam(geometry):
    trial = Trial.of(geometry)
    counts = trial.counts
    counts[:, [30, 31, 32, -1]], counts[:, [0, 1, 57]] = trial.flat(4), 0
    found = corrected(trial.having(counts=counts), ["lost beam", "stray flats"], sound(geometry))
    assert found["views"] == [30, 31, 32, counts.shape[1] - 1]


@both
@pytest.mark.parametrize("exposure", [0.2, 1.07, 10])
def test_a_flat_of_another_exposure(geometry, exposure):
    trial = Trial.of(geometry)
    found = corrected(trial.having(flat=exposure * trial.flat(), photons=None), ["flux"], sound(geometry))
    assert found["gains"] == pytest.approx([1 / exposure] * trial.counts.shape[1], rel=2e-3)


@both
@pytest.mark.parametrize("shape", ["wave", "step", "flicker"])
def test_drift_of_any_shape(geometry, shape):
    trial = Trial.of(geometry)
    time = np.linspace(0, 1, trial.counts.shape[1])
    flicker = np.random.default_rng(2).uniform(0.7, 1, len(time))
    gains = {"wave": 0.98 + 0.02 * np.cos(17 * time), "step": 1 - 0.2 * (time > 0.4), "flicker": flicker}[shape]
    assert corrected(trial.dimmed(gains), ["flux"], sound(geometry))["gains"] == pytest.approx(gains, abs=5e-3)


@pytest.mark.parametrize("cut", [7, 10, 16])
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


@both
@pytest.mark.parametrize("side", ["first", "last"])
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


@pytest.mark.parametrize(
    ("geometry", "move"), [("fan", (0, -0.4, 0.9, 0)), ("fan", (2.5, 5, -3, 0)), ("cone", (0, 0.7, 0, -1.2))]
)
def test_motion_between_voltages(geometry, move):
    still, moved = Trial.of(geometry, "dual_kvp"), Trial.of(geometry, "dual_kvp", move=move)
    trial = replace(still, acquisitions=[still.acquisitions[0], moved.acquisitions[1]])
    found = corrected(trial, ["motion"], sound(geometry, "dual_kvp"), 2)
    assert [found["degrees"], *found["mm"]] == pytest.approx(move, abs=0.15)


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


@pytest.mark.parametrize("place", [(0, 20, 1.5), (0, 64, 3), (2, 30, 3)])
def test_a_tube_of_bone_about_the_axis_is_no_fault(place):
    assert inspect(tube_of_bone(*place)).warnings == []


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
