"""Untidy and faulty scans, as labs bring them."""

import os
import resource
import shutil
import signal

import h5py
import numpy as np
import pytest
import scipy.io
import tifffile
from conftest import SMALL, SMALL_VOLUME, apart, counts_of, maps, remade, simulated

import ctrecon
from ctrecon.reconstruction.inspection import inspect, look_over
from validation import measures
from validation.measures import worst_mean

TUBE = {"spectra": None, "tube": {"kvp": 120}}
FAN = {"geometry": "fan", "source_axis_mm": 300, "source_detector_mm": 500}


def quick(scan):
    return ctrecon.reconstruct(scan, iterations=6)


def said(scan):
    return " ".join(inspect(scan).warnings)


def test_tidy_scans_get_no_warning():
    for simulation in (
        simulated(),
        simulated(SMALL, "dual_kvp"),
        simulated("contrast", "photon_counting"),
        simulated("four_materials"),
    ):
        assert said(simulation.scan) == ""


def test_zero_counts_behind_metal_are_used(tmp_path):
    text = (
        SMALL.read_text()
        .replace('"iodine"]', '"iodine", "gold"]')
        .replace(
            "0.01 } },",
            '0.01 } },\n{ kind = "ellipse", centre_mm = [-20, -8], size_mm = [9, 9], g_cm3 = { gold = 19 } },',
        )
    )
    (tmp_path / "metal.toml").write_text(text)
    simulation = ctrecon.simulate(tmp_path / "metal.toml", "k_edge")
    dark = counts_of(simulation)[:, :, 0] == 0
    assert dark.all(0).sum() > 100
    assert (look_over(simulation.scan)[0].survey.weights[dark] > 0).mean() > 0.99
    result = ctrecon.reconstruct(simulation.scan, iterations=300)
    assert np.isfinite(maps(result)).all()
    assert result.monoenergetic(70)[simulation.truth["gold"] > 18].mean() > 5  # opaque, whatever it is put down to
    assert worst_mean(result, simulation) < 0.05


def test_values_that_cannot_be_counts_are_masked_and_counted():
    counts = counts_of(simulated()) + 20
    counts[0, 3, 0, 20], counts[1, 9, 0, 7], counts[2, 5, 0, 30], counts[:, 40] = 5, np.nan, np.inf, np.nan
    result = ctrecon.reconstruct(remade(simulated(), counts=counts, dark=20))
    assert f"masked {3 + counts[:, 40].size} values" in result.warnings[0]
    assert apart(result, ctrecon.reconstruct(simulated().scan)) < 0.02


def test_dead_and_hot_pixels_are_found_and_a_mask_adds_more():
    simulation = simulated("contrast", "photon_counting")
    counts, mask = counts_of(simulation), np.zeros(counts_of(simulation).shape[-1], bool)
    counts[..., 70:72], counts[2, ..., 110], counts[:, 40:120, :, 130], counts[1, 7, 0, 90] = 0, 1e6, 0, 3e6
    counts[..., 150:156], mask[150:156] = 77, True
    result = ctrecon.reconstruct(remade(simulation, counts=counts, mask=mask))
    assert "columns 70, 71, 110, 130" in result.warnings[0]
    assert apart(result, ctrecon.reconstruct(simulation.scan)) < 0.03


def test_gain_drift_does_not_become_rings():
    scan = simulated("contrast", "photon_counting", gain_spread=0.02).scan
    cleaned, raw = (ctrecon.reconstruct(scan, clean=clean, iterations=20) for clean in (True, False))
    assert "corrected the gain" in cleaned.warnings[0]
    assert measures.rings(cleaned.materials["water"]) < measures.rings(raw.materials["water"]) / 3


@pytest.mark.parametrize(("name", "axis"), [("tooth", 296), ("dead_pixels", 245.25)])
@pytest.mark.slow
def test_measured_sinograms_have_their_axis_found_and_no_ring(data, name, axis):
    scan = measures.single_energy(data, name)
    assert look_over(scan)[0].axis == pytest.approx(axis, abs=0.5)
    assert measures.rings(ctrecon.reconstruct(scan, iterations=12).materials["water"]) < 0.03
    assert "axis_column" in said(measures.single_energy(data, name, axis_column=axis + 6))


@pytest.mark.parametrize(
    ("scanner", "changes"),
    [("k_edge", {}), ("k_edge", {"turns": 1}), ("photon_counting", {}), ("photon_counting", {"turns": 0.6})],
)
def test_the_axis_is_found_in_half_and_full_turns(scanner, changes):
    simulation = simulated("contrast", scanner, axis_column=103.3, column_count=220, **changes)
    assert look_over(remade(simulation, axis_column="auto"))[0].axis == pytest.approx(103.3, abs=0.3)


def test_threshold_counters():
    cumulative = simulated(cumulative=True)
    assert apart(quick(cumulative.scan), quick(simulated().scan)) < 1e-5
    flat = counts_of(cumulative)[:, :, :, :1].mean(1)[:, 0, 0]
    assert "cumulative" in said(remade(cumulative, cumulative=None, flat=flat))


def test_minus_log_with_and_without_photons():
    logs = -np.log(counts_of(simulated()) / simulated().scan.acquisitions[0].stated_open_beam()[..., None])
    assert apart(quick(remade(simulated(), counts=None, minus_log=logs)), quick(simulated().scan)) < 1e-3
    guessed = look_over(
        remade(
            simulated("contrast"),
            counts=None,
            photons=None,
            minus_log=-np.log(
                (counts_of(simulated("contrast")) + 0.01)
                / simulated("contrast").scan.acquisitions[0].stated_open_beam()[..., None]
            ),
        )
    )
    assert guessed[0].photons.sum() == pytest.approx(3e5, rel=0.35)


def test_a_reversed_rotation_is_noticed():
    simulation = simulated("contrast", "photon_counting")
    step = simulation.scan.description["acquisition"][0]["angles_deg"]["step"]
    assert "reversed" in said(remade(simulation, angles_deg={"step": -step}))


@pytest.mark.parametrize("kind", ["repeat", "shuffle", "golden"])
def test_untidy_views(kind):
    counts, angles = counts_of(simulated()), np.degrees(simulated().scan.acquisitions[0].placement.angles)
    if kind == "golden":
        scan = ctrecon.simulate(SMALL, "k_edge", angles_rad=np.arange(len(angles)) * np.pi * 0.618034).scan
    else:
        order = np.r_[: len(angles), 0] if kind == "repeat" else np.random.default_rng(0).permutation(len(angles))
        scan = remade(
            simulated(),
            counts=counts[:, order],
            angles_deg=angles[order] + 360 * (np.arange(len(order)) == len(angles)),
        )
    result = ctrecon.reconstruct(scan)
    assert not result.warnings
    assert (
        apart(result, ctrecon.reconstruct(simulated().scan)) < {"repeat": 0.01, "shuffle": 1e-3, "golden": 0.08}[kind]
    )


@pytest.mark.parametrize(
    "kind",
    [
        "fortran",
        "reversed",
        "big-endian",
        "uint32",
        "float64",
        "turned",
        "hdf5",
        "mat",
        "mat73",
        "npz",
        "tiff",
        "tiffs",
    ],
)
def test_every_way_of_storing_gives_the_same_maps(kind, tmp_path):
    counts, changes = counts_of(simulated()), {}
    stored = {
        "fortran": np.asfortranarray(counts),
        "reversed": counts[:, ::-1].copy()[:, ::-1],
        "big-endian": counts.astype(">f4"),
    }
    stored |= {
        "uint32": counts.astype("u4"),
        "float64": counts.astype(float),
        "turned": counts[:, :, 0].transpose(2, 0, 1),
    }
    with h5py.File(tmp_path / "a.h5", "w") as file, h5py.File(tmp_path / "b.mat", "w", userblock_size=512) as matlab:
        file["exchange/data"], matlab["scan/counts"] = counts, counts.T
    with (tmp_path / "b.mat").open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")
    scipy.io.savemat(tmp_path / "a.mat", {"scan": {"counts": counts}})
    np.savez_compressed(tmp_path / "a.npz", counts=counts, other=1)
    tifffile.imwrite(tmp_path / "a.tif", counts, photometric="minisblack")
    for n in range(counts.shape[1]):
        tifffile.imwrite(tmp_path / f"view{n + 1}.tif", counts[:, n, 0])
    files = {
        "hdf5": "a.h5:exchange/data",
        "mat": "a.mat:scan/counts",
        "mat73": "b.mat:scan/counts",
        "npz": "a.npz:counts",
        "tiff": "a.tif",
        "tiffs": "view*.tif",
    }
    changes = {"turned": {"axes": ["column", "bin", "view"]}, "tiffs": {"axes": ["view", "bin", "column"]}}.get(
        kind, {}
    )
    scan = remade(simulated(), counts=stored[kind] if kind in stored else f"{tmp_path}/{files[kind]}", **changes)
    assert apart(quick(scan), quick(simulated().scan)) == 0


def test_the_default_image_has_the_pitch_over_the_magnification(write_scan):
    path = write_scan(top={"image": {}}, geometry="fan", source_axis_mm=100, source_detector_mm=700, pitch_mm=0.35)
    grid = ctrecon.load_scan(path).grid
    assert (grid.shape, grid.pixel) == ((counts_of(simulated()).shape[-1],) * 2, pytest.approx(0.005))


def test_an_object_wider_than_the_image():
    warning = said(remade(simulated(), image={"shape": [32, 32], "pixel_mm": 2}))
    assert 86.5 <= float(warning.partition("it needs ")[2].split()[0]) <= 90  # the ellipse reaches to x = 43.2 mm


def test_materials_that_the_bins_cannot_tell_apart():
    assert "tell water from pmma (condition number" in said(remade(simulated(), materials=["water", "iodine", "pmma"]))
    with pytest.raises(ctrecon.InputError, match="2 bins cannot tell 3"):
        remade(simulated(SMALL, "dual_kvp"), materials=["water", "iodine", "bone"])


def test_spectra_at_any_scale_with_a_flat(tmp_path):
    spectra, open_beam = (
        simulated().scan.acquisitions[0].response.spectra,
        simulated().scan.acquisitions[0].stated_open_beam(),
    )
    flat = np.broadcast_to(open_beam[..., None], (6, 3, 1, counts_of(simulated()).shape[-1]))
    scaled = remade(
        simulated(),
        spectra=spectra.counts * np.geomspace(1e-9, 1e9, 6),
        energies_keV=spectra.energies,
        flat=flat,
        photons=None,
    )
    assert apart(quick(scaled), quick(simulated().scan)) < 1e-3
    np.savetxt(tmp_path / "tube.txt", np.column_stack([spectra.energies, 1e-7 * spectra.counts.sum(1)]))
    np.savetxt(tmp_path / "more.txt", np.column_stack([1e3 * spectra.energies, 1e12 * spectra.counts.sum(1)]))
    detector = {"kind": "counting", "thresholds_keV": [22, 34, 51, 65, 81, 100]}
    scans = (
        remade(
            simulated(), spectra=None, tube={"spectrum": tmp_path / name}, detector=detector, flat=flat, photons=None
        )
        for name in ("tube.txt", "more.txt")
    )
    assert apart(*map(quick, scans)) < 1e-3


def test_spectra_that_do_not_fit_finish_with_a_warning():
    spectra = simulated().scan.acquisitions[0].response.spectra
    result = ctrecon.reconstruct(remade(simulated(), spectra=spectra.counts, energies_keV=1.15 * spectra.energies))
    assert "times the noise" in result.warnings[-1]
    assert "calibrate" in result.warnings[-1]


@pytest.mark.parametrize("sensor", ["CdTe", "CZT", "Si", "GaAs", "CsI", "GOS"])
def test_sensors_need_no_density(sensor):
    detector = {"kind": "counting", "sensor": sensor, "thickness_mm": 0.3, "thresholds_keV": [20, 30, 40, 50, 60, 70]}
    detector["blur_keV"] = 2  # so that a photon counts once, whatever the thickness
    found, ideal = (
        remade(simulated(), **TUBE, detector=d).acquisitions[0].response.spectra.counts.sum()
        for d in (detector, detector | {"thickness_mm": 500})
    )
    assert 0.01 < found / ideal < 0.9


def logs():
    return -np.log(counts_of(simulated()) / simulated().scan.acquisitions[0].stated_open_beam()[..., None])


REFUSALS = {
    "−log as counts": lambda: ({"counts": logs()}, ["counts", "minus_log"]),
    "counts as −log": lambda: ({"counts": None, "minus_log": counts_of(simulated())}, ["minus_log", "key counts"]),
    "threshold counters": lambda: ({"counts": counts_of(simulated(cumulative=True))}, ["cumulative"]),
    "degrees as radians": lambda: ({"angles_deg": None, "angles_rad": {"stop": 180}}, ["angles_rad", "degrees"]),
    "radians as degrees": lambda: ({"angles_deg": {"stop": 3.1416}}, ["angles_deg", "radians"]),
    "too few axes": lambda: ({"axes": ["view", "column"]}, ["axes", "(6, 68, 1, 64)"]),
    "too few angles": lambda: ({"angles_deg": list(range(50))}, ["angles_deg", "50 angles", "(6, 68, 1, 64)"]),
    "too few bins": lambda: ({"counts": counts_of(simulated())[:4]}, ["spectra", "6 bins", "(4, 68, 1, 64)"]),
    "flat's shape": lambda: ({"flat": np.ones((6, 47))}, ["flat", "(6, 47)", "(6, 68, 1, 64)"]),
    "detector before axis": lambda: (FAN | {"source_detector_mm": 200}, ["source_detector_mm", "source_axis_mm"]),
    "zero length": lambda: ({"pitch_mm": 0}, ["pitch_mm", "greater than 0"]),
    "negative length": lambda: (FAN | {"source_axis_mm": -3}, ["source_axis_mm", "greater than 0"]),
    "not a number": lambda: ({"pitch_mm": float("nan")}, ["pitch_mm", "finite"]),
    "missing key": lambda: ({"pitch_mm": None}, ["pitch_mm"]),
    "material twice": lambda: ({"top": {"materials": ["water", "I", "iodine"]}}, ["materials", "twice"]),
    "misspelt material": lambda: ({"top": {"materials": ["water", "iodin"]}}, ["materials[1]", "'iodine'"]),
    "misspelt key": lambda: ({"pich_mm": 1}, ["pich_mm", "'pitch_mm'"]),
    "misspelt value": lambda: ({"geometry": "paralel"}, ["geometry", "'parallel'"]),
    "short table": lambda: (
        {"top": {"materials": [{"name": "x", "table": [[30, 0.4], [80, 0.2]]}]}},
        ["30 to 80 keV", "to 139.75 keV"],
    ),
    "missing file": lambda: ({"counts": "nothing.npy"}, ["counts", "nothing.npy", "no such file"]),
    "missing dataset": lambda: ({"counts": "data.h5:dta"}, ["counts", "'dta'", "exchange/data"]),
    "truncated file": lambda: ({"counts": "cut.npy"}, ["counts", "cut.npy", "truncated"]),
    "truncated HDF5": lambda: ({"counts": "cut.h5:exchange/data"}, ["counts", "cut.h5", "truncated"]),
    "foreign file": lambda: ({"counts": "scan.toml"}, ["counts", "is not a .npy"]),
    "huge array": lambda: ({"counts": "data.h5:huge"}, ["GB"]),
    "huge image": lambda: (
        {"top": {"image": {"shape": [300_000, 300_000], "pixel_mm": 1e-3}}},
        ["image", "GB of memory"],
    ),
    "newer format": lambda: ({"top": {"ctrecon_format": 99, "novelty": 1}}, ["newer ctrecon"]),
    "no open beam": lambda: ({"photons": 1}, ["photons", "flat"]),
}


@pytest.mark.parametrize("name", REFUSALS)
def test_refusals_name_the_file_the_key_and_the_cause(name, cli, write_scan, tmp_path):
    with h5py.File(tmp_path / "data.h5", "w") as file:
        file["exchange/data"] = counts_of(simulated())
        file.create_dataset("huge", (6, 10**6, 10**4, 10**4), "f4", chunks=(1, 1, 100, 100))
    np.save(tmp_path / "cut.npy", counts_of(simulated()))
    for cut in (tmp_path / "cut.npy", shutil.copy(tmp_path / "data.h5", tmp_path / "cut.h5")):
        os.truncate(cut, 3000)
    changes, words = REFUSALS[name]()
    message = cli("reconstruct", write_scan(**changes), "-o", tmp_path / "out.h5", "--quiet", status=2)
    assert message.count("\n") == 1
    assert all(word in message for word in ["scan.toml", *words]), message
    assert not list(tmp_path.glob("*out*"))


def test_output_folders_are_made_or_refused_before_the_solve(cli, write_scan, tmp_path):
    cli("reconstruct", write_scan(), "-o", tmp_path / "a" / "b" / "out.h5", "--iterations", 1)
    for unwritable in (tmp_path / "scan.toml" / "out.h5", "/proc/out.h5"):
        assert "Iteration" not in cli("reconstruct", write_scan(), "-o", unwritable, status=2)
    assert "never changed" in cli("reconstruct", write_scan(), "-o", tmp_path / "counts.npy", "--overwrite", status=2)


def test_a_full_disk_or_ctrl_c_leaves_the_last_result_whole(tmp_path, monkeypatch):
    result = quick(simulated().scan)
    result.save(path := tmp_path / "out.h5")
    before, limits = path.read_bytes(), resource.getrlimit(resource.RLIMIT_FSIZE)
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (len(before) // 2, limits[1]))
    try:
        with pytest.raises(ctrecon.RunError, match="is as it was"):
            result.save(path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
        signal.signal(signal.SIGXFSZ, handler)
    monkeypatch.setattr(os, "fsync", lambda _: signal.default_int_handler(signal.SIGINT, None))
    with pytest.raises(KeyboardInterrupt):
        result.save(path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_descriptions_saved_on_windows(write_scan, tmp_path, encoding):
    text = write_scan(top={"materials": [{"name": "eau salée", "formula": "H2O"}, "iodine"]}).read_text(
        encoding="utf-8"
    )
    (tmp_path / "raw").mkdir()
    shutil.move(tmp_path / "counts.npy", tmp_path / "raw" / "new.npy")
    (tmp_path / "scan.toml").write_bytes(
        text.replace('"counts.npy"', r'"raw\new.npy"').replace("\n", "\r\n").encode(encoding)
    )
    result = quick(tmp_path / "scan.toml")
    assert list(result.materials) == ["eau salée", "iodine"]
    assert apart(result, quick(simulated().scan)) < 1e-3


def test_one_row_of_a_stack():
    simulation = simulated(SMALL_VOLUME, "k_edge")
    result = ctrecon.reconstruct(
        remade(simulation, image={"shape": [24, 24], "pixel_mm": 3}, rows={"start": 12, "stop": 13})
    )
    assert result.materials["iodine"][simulation.regions["iodine"][12]].mean() == pytest.approx(0.01, rel=0.05)
    assert worst_mean(ctrecon.reconstruct(simulation.scan), simulation) < 0.04
