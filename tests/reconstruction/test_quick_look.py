"""`binning` and `slices`."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest
import scipy.sparse
from conftest import SMALL, SMALL_VOLUME, apart, counts_of, maps, remade, simulated
from launchers import COMMAND, on_ranks

import ctrecon
from ctrecon import InputError
from ctrecon.backend.plain import NumpyBackend
from ctrecon.backend.ranks import Ranks
from ctrecon.model import quick_reading
from ctrecon.model.memory import Plan
from ctrecon.projectors.geometry import orbit
from ctrecon.reconstruction.methods import choose_options
from ctrecon.reconstruction.quick_look import scan_for
from ctrecon.scan.binning import Blocks, middle_blocks
from ctrecon.scan.response import save_calibration

TALL = SMALL.with_name("tall_volume.toml")
BALL = (9, 6, 19)  # of iodine in it, in mm
SCANNERS = {
    "parallel": ("cone", {"geometry": "parallel", "source_axis_mm": None, "source_detector_mm": None}),
    # At the preset's dose, these coarse voxels leave a misfit of 1.5, which is just where its warning begins.
    "cone": ("cone", {"source_axis_mm": 250, "source_detector_mm": 500, "photons": 1e5}),
    "helical": ("helical", {"row_count": 10, "turns": 7, "feed_mm_per_turn": 21}),
}


def tall(kind):
    return simulated(TALL, SCANNERS[kind][0], **SCANNERS[kind][1])


@cache
def whole(kind):
    return ctrecon.reconstruct(tall(kind).scan)


def loaded(scan, rays=10**6, **keywords):
    """The signal, weights and any scatter that a solver would be given, and what else was read."""
    options = choose_options(keywords)
    plan, dtype = Plan(rays, "resident", 0), NumpyBackend().dtype
    reading = quick_reading.read_for(scan_for(scan, options), plan, Ranks(), dtype, options.clean, dict, bool)
    stores = reading.loaded[0].stores
    return {key: np.concatenate([store[key] for store in stores], 1) for key in stores[0]}, reading


def iodine_place(result):
    image = result.materials["iodine"]
    image = np.where(image > image.max() / 4, image, 0).reshape(result._grid.box)
    return [(10 * place * image).sum() / image.sum() for place in result._grid.coordinates()]


@pytest.mark.parametrize(("distances", "curved"), [(None, False), ((20, 40), False), ((20, 40), True)])
def test_a_block_lies_in_the_middle_of_its_pixels(distances, curved):
    beams = orbit(np.arange(5.0), (11, 31), (0.1, 0.08), distances, axis=(3, 12.2), tilt=(0.1, 0, 0), curved=curved)
    blocks = Blocks((11, 31), middle_blocks(11, 3)[1:], middle_blocks(31, 3))
    assert np.allclose(blocks.beams(beams).rays()[0], beams.rays()[0][:, 5:10:3, 1:30:3], 0, 1e-12)


@pytest.mark.parametrize(("binning", "rays"), [(2, 10**6), (3, 500), (4, 1)])
def test_binned_counts_are_the_sums_of_every_nth_view(binning, rays):
    counts = counts_of(simulated(SMALL_VOLUME, "cone"))[..., 1:, 1:]
    data, _ = loaded(remade(simulated(SMALL_VOLUME, "cone"), counts=counts), rays, binning=binning, clean=False)
    (rows, top), (columns, left) = (divmod(n, binning) for n in counts.shape[2:])
    used = counts[:, ::binning, top // 2 :, left // 2 :][..., : rows * binning, : columns * binning]
    sums = used.reshape(*used.shape[:2], rows, binning, columns, binning).sum((3, 5))
    assert np.allclose((data["signal"] * data["weights"]).reshape(sums.shape), sums, 1e-5)


@pytest.mark.parametrize("kind", ["counts", "minus_log", "integrating"])
def test_binned_data_know_their_noise(kind):
    keys = {"view_count": 240, "column_count": 120, "pitch_mm": 1.0, "photons": 1e4}
    noisy, exact = (simulated(SMALL, "k_edge", noise=noise, **keys) for noise in (True, False))
    air = counts_of(exact).max((1, 2, 3), keepdims=True)
    changes = {
        "counts": {},
        "minus_log": {"minus_log": -np.log(counts_of(noisy) / air), "counts": None, "photons": None},
        "integrating": {"counts": 30.0 * counts_of(noisy) + 900, "flat": 30 * air[:, 0] + 900, "dark": 900}
        | {"photons": None, "detector": {"kind": "integrating"}},
    }
    data, _ = loaded(remade(noisy, **changes[kind]), binning=3)
    true = loaded(exact.scan, binning=3, clean=False)[0]["signal"]
    assert np.mean((data["signal"] - true) ** 2 * data["weights"] / true) == pytest.approx(1, abs=0.15)


def test_a_bad_pixel_does_not_spoil_its_block():
    simulation = simulated(SMALL, "k_edge", view_count=60, column_count=120, pitch_mm=1.0)
    counts, mask = counts_of(simulation).astype(float), np.zeros(120)
    counts[1, ..., 40], counts[..., 61], counts[2, 8, 0, 50] = 0, 2**24, np.nan
    counts[..., 73], mask[73] = 0.8 * counts[..., 73], 1
    (good, _), (bad, reading) = (
        loaded(s, binning=4) for s in (simulation.scan, remade(simulation, counts=counts, mask=mask))
    )
    deviations = (bad["signal"] - good["signal"]) * np.sqrt(good["weights"] / good["signal"])
    assert np.abs(deviations).max() < 5  # a sum of the good pixels alone is 14 off at the edge of the insert
    assert np.allclose(bad["weights"][1, :, 10], 0.75 * good["weights"][1, :, 10], 0.01)
    assert any("columns 40, 61" in warning for warning in reading.warnings)


def test_an_axis_that_is_found_at_the_side_holds_for_a_size_that_binning_does_not_divide():
    simulation = simulated(SMALL, "k_edge", view_count=240, column_count=131, pitch_mm=0.8, axis_column=58.3)
    scan = remade(simulation, image={"shape": [101, 101], "pixel_mm": 0.8}, axis_column="auto")
    quick = ctrecon.reconstruct(scan, binning=3)
    assert (quick._grid.shape, quick.pixel_mm) == ((34, 34), pytest.approx(2.4))
    assert np.allclose(iodine_place(quick), (18, 12, 0), 0, 0.2)


def test_binning_keeps_interleaved_beams_and_a_bowtie():
    bowtie = {"material": "Al", "thickness_mm": [12, 4, 0, 1, 8]}
    simulation = ctrecon.simulate(SMALL, "dual_kvp", view_count=180, column_count=121, pitch_mm=1.4, bowtie=bowtie)
    image = simulation.scan.description["image"]
    scan = remade(simulation, image={"shape": [2 * n for n in image["shape"]], "pixel_mm": image["pixel_mm"] / 2})
    result = ctrecon.reconstruct(scan, binning=2)
    for name, mask in simulation.regions.items():
        assert result.region(mask)[name].mean == pytest.approx(simulation.truth[name][mask].mean(), 0.04)


@pytest.mark.parametrize("kind", SCANNERS)
def test_slices_agree_with_the_whole_volume_and_keep_their_place(kind):
    result, true = ctrecon.reconstruct(tall(kind).scan, slices="22:27"), maps(whole(kind))[:, 22:27]
    assert result._scan.grid.shape[0] < 24
    assert result.centre_mm == pytest.approx((0, 0, 19.5))
    error = true - np.stack(list(tall(kind).truth.values()))[:, 22:27]
    assert ((maps(result) - true).std((1, 2, 3)) < error.std((1, 2, 3)) / 4).all()
    assert len(result.warnings) <= len(whole(kind).warnings)
    misfits = ([residual["typical"] for residual in each.residuals] for each in (result, whole(kind)))
    assert next(misfits) == pytest.approx(next(misfits), rel=0.08)


@pytest.mark.parametrize("kind", SCANNERS)
def test_binning_and_slices_together(kind):
    scan = remade(tall(kind), image={"shape": [35, 24, 24], "pixel_mm": 3.0})
    result = ctrecon.reconstruct(scan, binning=2, slices=(16, 31))
    assert result._grid.shape == (8, 12, 12)
    assert np.allclose(iodine_place(result), BALL, 0, 0.7)


def test_slices_read_only_their_rows_and_their_part_of_a_calibration(tmp_path):
    simulation = tall("parallel")
    counts, response = counts_of(simulation).astype(float), simulation.scan.acquisitions[0].response
    gains = np.linspace(0.9, 1, counts[0, 0].size)
    spectra = response.spectra.filtered(gains ** (30 / response.spectra.energies[:, None, None]))
    save_calibration(tmp_path / "c.h5", [replace(response, spectra=spectra, open_beam=spectra.open_beam())], [])
    scan = remade(simulation, calibration=str(tmp_path / "c.h5"), counts=counts)
    everything, _ = loaded(scan, clean=False)
    counts[:, :, :6] = counts[:, :, 15:] = np.nan
    data, reading = loaded(scan, slices="10:11", clean=False)
    pixels = slice(6 * counts.shape[3], 15 * counts.shape[3])
    assert np.array_equal(data["signal"], everything["signal"][..., pixels])
    assert np.allclose(reading.loaded[0].acquisition.response.spectra.counts, spectra.counts[..., pixels])


def test_slices_take_their_axis_from_the_plane_of_the_orbit():
    scan = remade(tall("cone"), counts=counts_of(tall("cone"))[..., 2:], axis_column="auto")
    quick, true = (loaded(scan, **keys)[1].loaded[0].axis for keys in ({"slices": "33:34"}, {}))
    assert quick == pytest.approx(true, abs=0.02)


def test_glare_from_other_rows_reaches_the_slices():
    scan = remade(tall("parallel"), glare=0.1)
    everything, data = (loaded(scan, clean=False, **keys)[0]["scatter"] for keys in ({}, {"slices": ":2"}))
    assert np.array_equal(data, everything[..., : data.shape[2]])
    assert data.size < everything.size / 4


def test_data_that_wait_on_disk_are_the_same():
    held, spilled = (loaded(tall("cone").scan, 5000, binning=2, max_memory=size)[0] for size in (None, 1000))
    assert np.array_equal(held["signal"], spilled["signal"])


def test_the_command_its_checkpoint_and_recovery(cli, write_scan, tmp_path):
    scan, out = write_scan(tall("parallel")), tmp_path / "out.h5"
    words = ("reconstruct", scan, "-o", out, "--overwrite", "--slices=22:26")
    stopped = {"iterations": 3, "checkpoint": out.with_suffix(".checkpoint.h5"), "checkpoint_every": 3}
    ctrecon.reconstruct(scan, binning=2, slices=(22, 26), **stopped)
    assert "binning was 2" in cli(*words, "--resume", status=2)
    assert "Resuming after iteration 3" in cli(*words, "--binning=2", "--resume")
    result = ctrecon.load_result(out)
    assert apart(result, ctrecon.sweep(scan, [1], binning=2, slices=slice(22, 26))[1]) < 1e-3
    found = result.region(circle_mm=(*BALL, 8), recovery=True)["iodine"]
    assert found.mean / found.recovery == pytest.approx(0.01, 0.1)


def test_two_ranks_equal_one(tmp_path):
    scan = simulated(SMALL, "k_edge", view_count=70, column_count=120, pitch_mm=1.0).save(tmp_path)
    words = ("reconstruct", scan, "-o", tmp_path / "two.h5", "--binning=2", "--precision=double")
    run = on_ranks(2, *COMMAND, *words, "--iterations=4")
    assert run.returncode == 0, run.stderr
    one = ctrecon.reconstruct(scan, binning=2, precision="double", iterations=4)
    assert apart(ctrecon.load_result(tmp_path / "two.h5"), one) < 1e-8


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"binning": 0}, "binning: .*greater than 0"),
        ({"binning": 9}, "binning: 9 leaves too little.*the most is 8"),
        ({"slices": 5}, "slices: should be A:B"),
        ({"slices": "-3:"}, "slices: should be A:B"),
        ({"slices": slice(0, 8, 2)}, "slices: should be A:B"),
        ({"slices": "5:5"}, "slice 5 alone is 5:6"),
        ({"slices": "30:37"}, "slices: the volume has 36 slices"),
    ],
)
def test_a_wrong_value_is_refused(keywords, words):
    with pytest.raises(InputError, match=words):
        ctrecon.reconstruct(tall("cone").scan, **keywords)


def test_a_scan_that_has_no_quick_look_is_refused():
    with pytest.raises(InputError, match=r"slices: .*not a volume"):
        ctrecon.reconstruct(simulated().scan, slices="0:1")
    keys = {"counts": np.ones(16), "axes": ["ray"], "matrix_cm": scipy.sparse.eye(16), "energy_keV": 60}
    with pytest.raises(InputError, match=r"binning: .*matrix geometry"):
        ctrecon.reconstruct(ctrecon.Scan(["water"], {"shape": [4, 4]}, geometry="matrix", **keys), binning=2)
