"""What a result says of the prior's cost: each region's recovery, and each map's resolution."""

import csv
import shutil
from functools import cache

import numpy as np
import pytest
from conftest import counts_of, image, remade, simulated

import ctrecon
from validation import bodies, resolution
from validation.anatomy import beam

CIRCLE = (18, 12, 8)


@cache
def inserts(photons=1e4):
    return bodies.small_inserts()[0].scan(beam(120, photons, bodies.SIX_BINS))


@pytest.mark.parametrize("prior", ["aligned-tv", "tv"])
@pytest.mark.slow(but_for=["aligned"])
def test_the_reported_recovery_is_the_true_one(prior):
    reported, true = bodies.recoveries(4, prior=prior).mean(0)
    assert reported == pytest.approx(true, abs=0.1)
    assert true[-1] < 0.9, "the smallest should lose enough for the test to mean something"


def test_an_empty_region_reports_what_it_would_keep_of_a_faint_insert():
    result = ctrecon.reconstruct(inserts(), prior="tv")
    wide, narrow = (result.region(circle_mm=(0, -30, mm), recovery=True)["gadolinium"].recovery for mm in (15, 1.5))
    assert narrow < 0.3 < 0.85 < wide < 1.02


def test_the_command_finds_the_scan_or_asks_for_it(cli, tmp_path):
    scan = simulated().save(tmp_path / "here")
    cli("reconstruct", scan, "-o", tmp_path / "r.h5")
    words = ("regions", tmp_path / "r.h5", "--circle", "18,12,8", "--recovery", "-o", tmp_path / "t.csv", "--overwrite")
    cli(*words)
    table = (tmp_path / "t.csv").read_text()
    assert [float(row["recovery"]) for row in csv.DictReader(table.splitlines())] == pytest.approx([1, 1], abs=0.02)
    shutil.move(tmp_path / "here", tmp_path / "there")
    assert "needs the scan" in cli(*words, status=2)
    cli(*words, "--scan", tmp_path / "there" / scan.name)
    assert (tmp_path / "t.csv").read_text() == table


def test_recovery_refuses_another_scan_and_leaves_the_result_alone():
    before = image().region(circle_mm=CIRCLE)
    assert image().region(circle_mm=CIRCLE, recovery=True) == before == image().region(circle_mm=CIRCLE)
    for other in (remade(simulated(), counts=counts_of(simulated())[:, ::-1]), simulated("disc").scan):
        with pytest.raises(ctrecon.InputError, match="not the result's scan"):
            image().region(circle_mm=CIRCLE, recovery=True, scan=other)


@pytest.mark.parametrize("prior", ["aligned-tv", "tv"])
@pytest.mark.parametrize(("material", "photons"), [("water", 3e4), ("iodine", 1e4), ("iodine", 1e5)])
def test_the_reported_resolution_is_near_the_one_seen(prior, material, photons):
    reported, seen = resolution.reported_and_seen(("water", "iodine"), material, photons, prior=prior)
    assert 1 / 1.5 < reported / seen < 1.5


@pytest.mark.parametrize("prior", ["aligned-tv", "tv"])
@pytest.mark.slow(but_for=["aligned"])
def test_a_map_that_is_mostly_prior_is_named(prior):
    starved, usual = (ctrecon.reconstruct(inserts(photons), prior=prior) for photons in (100, 3e3))
    assert any("iodine map is mostly prior" in warning for warning in starved.warnings)
    assert usual.warnings == []


def test_the_resolution_is_stored_and_follows_the_strength(tmp_path):
    results = ctrecon.sweep(inserts(), [0.5, 1, 4])
    assert (np.diff([result.resolution_mm["iodine"] for result in results.values()]) > 0).all()
    results[1].save(tmp_path / "r.h5")
    assert ctrecon.load_result(tmp_path / "r.h5").resolution_mm == results[1].resolution_mm


def test_a_share_of_an_insert_is_told_from_one_of_the_mean():
    held, empty = (image().region(circle_mm=circle, recovery=True)["iodine"] for circle in (CIRCLE, (-15, -10, 8)))
    assert (held.recovery_of, empty.recovery_of) == ("mean", "insert")


@pytest.mark.slow
def test_a_recovery_does_not_depend_on_the_regions_beside_it():
    result, (x, y) = ctrecon.reconstruct(inserts(), prior="tv"), np.indices((128, 128)) - 90
    middle, around = np.hypot(x, y) < 3, (np.hypot(x, y) >= 3) & (np.hypot(x, y) < 15)
    alone, together = (result._regions(masks, True, None)[0]["iodine"] for masks in ([middle], [middle, around]))
    assert together.recovery == pytest.approx(alone.recovery, abs=0.01)
