"""Aligned total variation, on objects that its constants were not chosen on."""

import numpy as np
import pytest
from conftest import apart, simulated

import ctrecon
from validation import bodies, measures
from validation.anatomy import beam, body

# The most RMSE of each map and the most false iodine in bone, in mg/cm³. TV misses every one.
BARS = {
    "trunk, 30 cm": ([24, 22, 0.35], 0.5),
    "the same at a tenth of the dose": ([39, 40, 0.6], 0.9),
    "trunk, kVp switching": ([20.5, 0.5], 0),
    "small trunk, two agents": ([21, 14, 0.26, 0.22], 0.2),
    "volume": ([22.5, 16, 0.33], 0.3),
    "rod of bone in water": ([11.5, 0.08, 10.5], 0.45),
}


@pytest.mark.parametrize("name", bodies.SCANS)
@pytest.mark.slow(but_for=["trunk", "dose", "rod"])
def test_concentrations_in_textured_bodies(name):
    thing, scan = bodies.SCANS[name]()
    result, (most_rmse, most_in_bone) = ctrecon.reconstruct(scan), BARS[name]
    score = bodies.score(result, thing)
    assert (result.converged, result.warnings) == (True, [])
    assert result.iterations <= 40
    assert np.less(list(score.rmse.values()), most_rmse).all(), score
    assert 0.9 < score.recovery < 1.05
    assert abs(score.iodine_in_bone) <= most_in_bone


@pytest.mark.slow
def test_a_third_material_that_the_bins_can_hardly_tell(data):
    result, rods = measures.xcist_rods(data)
    assert result.converged
    assert result.iterations <= 60
    for true, found in rods:
        assert found == pytest.approx(true, rel=0.03, abs=0.3)


def test_small_and_hidden_inserts_keep_their_iodine():
    inserts = [(24 * n - 36.3, 20.4, mm, {"iodine": 0.009}) for n, mm in enumerate((9, 6, 4, 3))]
    hidden = (-10, -30, 18, {"iodine": 0.004, "water": -0.13})  # as dark as the water around it
    thing = bodies.discs(144, 1.0, [(0, 0, 136, {"water": 1, "gadolinium": 0}), *inserts, hidden])
    result = ctrecon.reconstruct(thing.scan(beam(120, 1e5, bodies.SIX_BINS)))
    for x, y, diameter, _ in (*inserts, hidden):
        mask = bodies.discs(144, 1.0, [(x, y, diameter, {"share": 1})]).truth["share"] > 0.5
        assert result.materials["iodine"][mask].mean() == pytest.approx(thing.truth["iodine"][mask].mean(), rel=0.12)


@pytest.mark.parametrize("count", range(1, 7))
@pytest.mark.slow(but_for=["1", "2", "3", "6"])
def test_one_to_six_materials(count):
    listed = {"water": 1, "iodine": 0.01, "gadolinium": 0.01, "gold": 0.01, "bone": 0.6, "tungsten": 0.01}
    chosen = list(listed.items())[:count]
    rods = [(9 * np.cos(1.25 * n), 9 * np.sin(1.25 * n), 8, dict([pair])) for n, pair in enumerate(chosen[1:])]
    thing = bodies.discs(64, 0.5, [(0, 0, 30, {"water": 1}), *rods])
    result = ctrecon.reconstruct(thing.scan(beam(120, 3e5, (20, 27, 34, 42, 51, 60, 70, 81, 95))))
    assert result.converged
    for name, density in chosen:
        mask = thing.truth[name] > 0.99 * density
        assert result.materials[name][mask].mean() == pytest.approx(density, rel=0.05)


def test_the_order_of_the_materials_does_not_matter():
    thing = body(25, (64, 64), 150)
    description = thing.scan(beam(120, 3e5, bodies.FOUR_BINS)).description
    one, other = (
        ctrecon.reconstruct(ctrecon.Scan(names, description["image"], description["acquisition"]))
        for names in (["water", "bone", "iodine"], ["iodine", "water", "bone"])
    )
    other.materials = {name: other.materials[name] for name in one.materials}
    assert apart(other, one) < 2e-3


def test_more_dose_gives_better_maps():
    thing = body(26, (96, 96), 200)
    scans = (thing.scan(beam(120, photons, bodies.FOUR_BINS)) for photons in (1e4, 1e5, 1e6, 1e7))
    errors = [list(bodies.score(ctrecon.reconstruct(scan), thing).rmse.values()) for scan in scans]
    assert (np.diff(errors[:3], axis=0) < 0).all(), errors
    assert np.less(errors[3], 1.15 * np.array(errors[2])).all(), "the pixel grid's error is now the larger part"


def test_the_numpy_back_end_gives_the_same_maps():
    scan = simulated("balls", "cone", view_count=24).scan
    small = ctrecon.Scan(
        scan.description["materials"], {"shape": [8, 16, 16], "pixel_mm": 6}, scan.description["acquisition"]
    )
    on_numpy, on_cpu = (ctrecon.reconstruct(small, backend=name, iterations=4) for name in ("numpy", "cpu"))
    assert apart(on_numpy, on_cpu) < 1e-3


@pytest.mark.parametrize("options", [{"weight": [30, 900]}, {"tv_limit": [170, 0.4]}, {"anisotropic": True}], ids=str)
def test_the_options_of_tv_still_mean_tv(options):
    unnamed, named = (ctrecon.reconstruct(simulated().scan, iterations=5, **options, prior=p) for p in (None, "tv"))
    assert unnamed.settings["options"]["prior"] == "tv"
    assert apart(unnamed, named) == 0
    with pytest.raises(ctrecon.InputError, match=next(iter(options))):
        ctrecon.reconstruct(simulated().scan, prior="aligned-tv", **options)


@pytest.mark.parametrize("began", ["tv", None])
def test_a_resumed_run_keeps_the_prior_that_it_began_with(began, tmp_path):
    saving = {"checkpoint": tmp_path / "c.h5", "checkpoint_every": 3}
    ctrecon.reconstruct(simulated().scan, prior=began, iterations=3, **saving)
    resumed = ctrecon.reconstruct(simulated().scan, resume=True, **saving)
    assert resumed.settings["options"]["prior"] == (began or "aligned-tv")
    assert apart(resumed, ctrecon.reconstruct(simulated().scan, prior=began)) == 0
