import numpy as np
import pytest
import tomli_w
from conftest import SMALL, SMALL_VOLUME, remade, simulated

import ctrecon
from ctrecon.calibration.segments import vial_content
from ctrecon.calibration.vials import Vial
from ctrecon.io import progress
from ctrecon.physics.materials import known_material
from ctrecon.projectors.geometry import Grid
from validation import measures
from validation.measures import worst_mean

TUBE = {"spectra": None, "tube": {"kvp": 100, "filters_mm": {"Al": 3}}}
COUNTER = {"kind": "counting", "sensor": "CdTe", "thickness_mm": 1.0, "thresholds_keV": [22, 34, 51, 65]}
FAULTY = COUNTER | {"pixel_mm": 0.2, "blur_keV": 3.5, "fluorescence": True, "thresholds_keV": [24, 35, 50, 68]}


def after(calibration, simulation, folder, **keys):
    calibration.save(folder / "fitted.toml")
    return ctrecon.reconstruct(remade(simulation, **keys, calibration=folder / "fitted.calibration.h5"))


@pytest.mark.slow
def test_xcists_rods_with_one_as_a_vial(data, tmp_path):
    for true, found in measures.xcist_calibrated(data, tmp_path, vial=1, iterations=20):
        assert found == pytest.approx(true, rel=0.05, abs=0.2)


def test_vials_in_air_calibrate_themselves(tmp_path):
    contents = {
        (-14, 4): {"iodine": 0.03},
        (13, 9): {"gadolinium": 0.02},
        (2, -15): {"bone": 0.5},
        (-3, 20): {"water": 0.5},
    }
    shapes = [
        {"name": f"v{n}", "kind": "ellipse", "centre_mm": centre, "size_mm": [15, 15], "g_cm3": {"water": 1.0} | held}
        for n, (centre, held) in enumerate(contents.items())
    ]
    materials, image = ["water", "bone", "iodine", "gadolinium"], {"shape": [64, 64], "pixel_mm": 1}
    (tmp_path / "vials.toml").write_text(tomli_w.dumps({"materials": materials, "image": image, "shape": shapes}))
    thresholds = np.array([20, 27, 34, 42, 51, 62])
    true = FAULTY | {"pixel_mm": 0.4, "thresholds_keV": (thresholds - 1.5).tolist()}
    simulation = ctrecon.simulate(tmp_path / "vials.toml", "k_edge", **TUBE, detector=true, photons=3e6)
    nominal = COUNTER | {"thresholds_keV": thresholds.tolist()}
    calibration = ctrecon.calibrate(remade(simulation, detector=nominal))
    assert "2 even regions" in calibration.notes[0]
    result = after(calibration, simulation, tmp_path)
    assert result.region(simulation.regions["v0"])["iodine"].mean == pytest.approx(0.03, rel=0.05)
    assert result.region(simulation.regions["v1"])["gadolinium"].mean == pytest.approx(0.02, rel=0.05)


def test_a_vial_that_cannot_be_so_is_reported():
    (warning,) = ctrecon.calibrate(simulated(photons=1e6).scan, vial="18,12,9,iodine,14").warnings
    assert "still reads" in warning


@pytest.mark.parametrize("beyond", [0.0, 1.0])
def test_a_vial_in_a_volume_ends_where_its_liquid_does(beyond):
    grid, maps = Grid((20, 8, 8), 0.1), np.zeros((2, 20, 8, 8))
    maps[0], maps[0, 3:8], maps[1, 3:8] = beyond, 1, 0.005
    core = vial_content(Vial(0, 0, 3, known_material("iodine"), 5), maps, np.array([0.2, 7.5]), grid)
    assert np.flatnonzero(core.any((1, 2))).tolist() == [3, 4, 5, 6, 7]


def test_a_second_calibration_without_a_flat_keeps_the_open_beam(tmp_path):
    """The gains are fitted against the nominal shares of `photons`, and must not be counted twice."""
    simulation = ctrecon.simulate(SMALL, "k_edge", **TUBE, detector=COUNTER, photons=1e6)
    softer = {"tube": {"kvp": 100, "filters_mm": {"Al": 1.5}}, "detector": COUNTER | {"fluorescence": True}}
    ctrecon.calibrate(remade(simulation, **softer), known=SMALL).save(tmp_path / "first.toml")
    alone = remade(simulation, tube=None, detector=None, calibration=tmp_path / "first.calibration.h5")
    assert all(was < 1.5 for _, was, _ in ctrecon.calibrate(alone, known=SMALL).misfits_over_noise)


def test_right_spectra_are_kept_in_silence(monkeypatch, caplog):
    monkeypatch.setattr(progress, "FIRST_LINE_SECONDS", 0)
    caplog.set_level("INFO", "ctrecon")
    simulation = ctrecon.simulate(SMALL, "k_edge", **TUBE, detector=COUNTER)
    calibration = ctrecon.calibrate(simulation.scan)
    assert "Kept the spectra" in calibration.notes[-2]
    assert "misfit over noise" in calibration.notes[-1]
    assert "Calibrating" in caplog.text
    assert not calibration.warnings
    assert all(ratio < 1.5 for *_, ratio in calibration.misfits_over_noise)


def test_a_better_calibration_that_was_given_is_kept(tmp_path):
    simulation = ctrecon.simulate(SMALL, "k_edge", **TUBE, detector=FAULTY, flat_frames=1000)
    ctrecon.calibrate(simulation.scan, known=SMALL).save(tmp_path / "right.toml")
    hopeless = {"tube": {"kvp": 75}, "detector": {"kind": "counting", "thresholds_keV": [10, 15, 20, 25]}}
    kept = ctrecon.calibrate(remade(simulation, **hopeless, calibration=tmp_path / "right.calibration.h5"), known=SMALL)
    assert worst_mean(after(kept, simulation, tmp_path), simulation) < 0.01
    warnings = " ".join(ctrecon.calibrate(remade(simulation, **hopeless), known=SMALL).warnings)
    assert "at its bound" in warnings
    assert "on held-out data the misfit over noise is still" in warnings


def test_a_reversed_rotation_is_named():
    simulation = ctrecon.simulate(SMALL, "photon_counting", source_axis_mm=120, source_detector_mm=200)
    step = simulation.scan.description["acquisition"][0]["angles_deg"]["step"]
    assert "reversed" in " ".join(ctrecon.calibrate(remade(simulation, angles_deg={"step": -step})).warnings)


def test_a_wrong_unit_is_named():
    pitch = simulated().scan.description["acquisition"][0]["pitch_mm"]
    scan = remade(simulated(), image={"shape": [48, 48], "pixel_mm": 0.2}, pitch_mm=pitch / 10)
    assert "Check the units" in " ".join(ctrecon.calibrate(scan).warnings)


def test_a_bowtie_is_found_in_the_flat(tmp_path):
    bowtie = {"material": "Al", "thickness_mm": (25 * np.linspace(-1.1, 0.9, 21) ** 2).tolist()}
    simulation = ctrecon.simulate(SMALL, "k_edge", bowtie=bowtie, flat_frames=500, gain_spread=0.02)
    scan = remade(simulation, bowtie=None)
    calibration = ctrecon.calibrate(scan, known=SMALL)
    assert any("bowtie" in note for note in calibration.notes)
    assert not calibration.warnings
    _, was, now = zip(*calibration.misfits_over_noise, strict=True)
    assert max(now) < 2 < 8 < max(was)
    assert worst_mean(after(calibration, simulation, tmp_path, bowtie=None), simulation) < 0.01
    level = ctrecon.simulate(SMALL, "photon_counting", flat_frames=500, gain_spread=0.05).scan
    assert not any("bowtie" in note for note in ctrecon.calibrate(level, known=SMALL).notes)


def test_a_cones_scatter_is_found_and_stored(tmp_path):
    simulation = simulated(SMALL_VOLUME, "cone", object_scatter=0.15, object_scatter_mm=25)
    forgotten = {"object_scatter": None, "object_scatter_mm": None}
    calibration = ctrecon.calibrate(scan := remade(simulation, **forgotten), known=SMALL_VOLUME)
    assert worst_mean(after(calibration, simulation, tmp_path, **forgotten), simulation) < 0.02
    assert worst_mean(ctrecon.reconstruct(scan), simulation) > 0.05
    found = remade(simulation, calibration=tmp_path / "fitted.calibration.h5").acquisitions[0].response
    assert (found.object_scatter, found.object_scatter_mm) == pytest.approx((0.15, 25), rel=0.2)


def test_scatter_behind_a_wide_slab_grows_with_its_depth():
    from ctrecon.physics.scatter import object_scatter

    signal = np.exp(-np.array([0.0, 1, 3]))[None, :, None] * np.ones(21 * 31)
    assert (object_scatter(signal, 21, (2, 3)) / signal)[0, :, 21 * 31 // 2] == pytest.approx([0, 1, 3], abs=1e-4)


@pytest.mark.parametrize(
    ("vial", "words"),
    [
        ("18,12,8,iodine", "X,Y,R,MATERIAL,MG_CM3"),
        ("18,12,8,iodin,10", "not a known material"),
        ("18,12,8,iodine,-1", "concentration"),
        ("180,120,8,iodine,10", "no pixel"),
        ("-42,42,4,iodine,10", "into air"),
    ],
)
def test_a_wrong_vial_is_refused(vial, words, cli, write_scan, tmp_path):
    assert words in cli("calibrate", write_scan(), "--vial", vial, "-o", tmp_path / "new.toml", status=2)
