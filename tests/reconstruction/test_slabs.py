"""A volume in slabs, streamed or over ranks, gives the maps of the whole."""

import sys

import pytest
from conftest import SMALL, SMALL_VOLUME, apart, remade, simulated
from launchers import COMMAND, on_ranks

import ctrecon
from ctrecon.backend.plain import NumpyBackend
from ctrecon.backend.ranks import Ranks
from ctrecon.model import memory
from ctrecon.projectors.overlaps import Overlaps
from ctrecon.reconstruction.options import Options
from validation.full_size import Cluster, traffic, unread_cone
from validation.inside import footprint

LONG = SMALL.with_name("long_volume.toml")
EXACT = {"precision": "double", "iterations": 4}


@pytest.mark.parametrize(
    "options",
    [
        {"iterations": 40},
        {"prior": "tv", "nonnegative": True},
        {"prior": "none"},
        {"prior": "joint-tv", "mean": True},
        {"prior": "log-sum", "loss": "cauchy"},
        {"prior": "log-sum-split", "anisotropic": True},
        {"tv_limit": [3000, 10]},
        {"solver": "epd"},
        {"solver": "epd", "scheme": "admm", "prior": "log"},
        {"solver": "mocca", "inner": 2},
        {"solver": "lbfgs"},
        {"solver": "lbfgs", "prior": "tv", "nonnegative": True},
        {"solver": "two-step"},
        {"published": True, "weight": 1},
        {"published": True, "solver": "epd", "weight": 1e-3, "sigma": 0.01},
        {"published": True, "solver": "mocca", "weight": 1},
        {"uncertainty": True, "iterations": 2},
        {"slices": "4:18"},
        {"binning": 2},
        {"backend": "numpy", "iterations": 2},
    ],
    ids=str,
)
@pytest.mark.slow(but_for=["40", "{'solver': 'epd'}", "{'solver': 'lbfgs'}", "{'published': True, 'weight"])
def test_streamed_slabs_give_the_same_maps(options, in_slabs):
    scan, options = simulated(SMALL_VOLUME, "cone").scan, EXACT | options
    whole = ctrecon.reconstruct(scan, **options)
    with in_slabs():
        streamed = ctrecon.reconstruct(scan, **options)
    assert apart(streamed, whole) < 1e-7
    assert streamed.history["objective"] == pytest.approx(whole.history["objective"], 1e-7)
    assert (streamed.warnings, streamed.converged) == (whole.warnings, whole.converged)
    assert streamed.resolution_mm == pytest.approx(whole.resolution_mm)
    for name, deviations in whole.uncertainty.items():
        assert streamed.uncertainty[name] == pytest.approx(deviations, 1e-3, 1e-7)


def test_with_room_for_two_images_the_projector_takes_them_where_they_lie(in_slabs, monkeypatch):
    scan, block, copied = simulated(SMALL_VOLUME, "cone").scan, Overlaps.block, []

    def noted(overlaps, step, image):
        copied.append(image.resident is None)
        return block(overlaps, step, image)

    def after(state):
        assert state.iteration == 1 or (copied and not any(copied))
        copied.clear()

    monkeypatch.setattr(Overlaps, "block", noted)
    with in_slabs(reserve=2 * 8 * len(scan.materials) * scan.grid.size):
        streamed = ctrecon.reconstruct(scan, callback=after, **EXACT)
    assert apart(streamed, ctrecon.reconstruct(scan, **EXACT)) < 1e-7


@pytest.mark.parametrize("ranks", [2, 3])
@pytest.mark.parametrize("scanner", ["cone", "helical"])
@pytest.mark.slow(but_for=["cone-2"])
def test_ranks_with_a_slab_each_equal_one_process(scanner, ranks, tmp_path):
    """Three take slabs only if memory is short, and then they stream them too."""
    scan, options = simulated(LONG, scanner, view_count=49).save(tmp_path), dict(EXACT)
    if ranks == 3:
        options["max_memory"] = least_memory(ctrecon.load_scan(scan), ranks)
    run = on_ranks(ranks, *COMMAND, "reconstruct", scan, "-o", tmp_path / "a.h5", *Options.flags(options))
    assert run.returncode == 0, run.stderr
    assert "a slab of the volume on each rank" in run.stdout
    assert ("slabs streamed from disk" in run.stdout) == (ranks == 3)
    found, wanted = ctrecon.load_result(tmp_path / "a.h5"), ctrecon.reconstruct(scan, **EXACT)
    assert apart(found, wanted) < 1e-7
    assert found.warnings == wanted.warnings


def least_memory(scan, ranks):
    limit, needs = memory.MARGIN * memory.estimate(scan, footprint(scan), 8, ranks), footprint(scan)
    while not (slabs := memory.plan(scan, needs, NumpyBackend("double"), Cluster(ranks), limit).slabs) or not (
        slabs.streamed
    ):
        limit -= 1e5
    return int(limit)


def test_a_checkpoint_of_two_slabs_resumes_whole_or_streamed(tmp_path, in_slabs):
    scan = simulated(LONG, "cone", view_count=49).save(tmp_path)
    flags = ["--precision=double", "--iterations=2", "--checkpoint-every=2"]
    run = on_ranks(2, *COMMAND, "reconstruct", scan, "-o", tmp_path / "a.h5", *flags)
    assert run.returncode == 0, run.stderr
    saved, wanted = (tmp_path / "a.checkpoint.h5").read_bytes(), ctrecon.reconstruct(scan, **EXACT)

    def resumed():
        (tmp_path / "b.h5").write_bytes(saved)
        seen = []
        result = ctrecon.reconstruct(scan, checkpoint=tmp_path / "b.h5", resume=True, callback=seen.append, **EXACT)
        assert [state.iteration for state in seen] == [3, 4]
        return result

    assert apart(resumed(), wanted) < 1e-7
    with in_slabs():
        assert apart(resumed(), wanted) < 1e-7


def test_a_border_that_takes_the_rays_room_is_still_given(caplog):
    scan = remade(simulated(SMALL_VOLUME, "cone"), image={"shape": [20, 14, 14], "pixel_mm": 3.0})
    limit = int(memory.MARGIN * memory.estimate(scan, footprint(scan), 8)) + 1000
    tight, free = ctrecon.reconstruct(scan, max_memory=limit, **EXACT), ctrecon.reconstruct(scan, **EXACT)
    assert [correction["kind"] for correction in tight.corrections] == ["border"]
    assert apart(tight, free) < 1e-7


def test_ranks_split_the_views_of_a_thin_volume_and_the_slices_of_a_thick_one():
    def plan(slices, ranks, max_memory=None):
        scan = unread_cone(256, 32, slices)
        return memory.plan(scan, footprint(scan), NumpyBackend(), Cluster(ranks), max_memory)

    assert plan(32, 4).slabs is None
    assert plan(32, 4, 0.8 * plan(32, 4).peak).in_step
    assert plan(64, 4).in_step
    assert plan(256, 4).peak < 0.45 * plan(256, 1).peak


@pytest.mark.parametrize("share", [0.9, 0.6, 0.4, 0.2, 0.1])
def test_less_memory_is_met_with_views_in_chunks_and_then_with_slabs(share):
    scan = unread_cone(256, 384)
    limit = share * memory.estimate(scan, footprint(scan))
    plan = memory.plan(scan, footprint(scan), NumpyBackend(), Ranks(), limit)
    assert memory.MARGIN * plan.peak <= limit
    assert bool(plan.slabs) == (share <= 0.4)
    assert bool(plan.slabs and plan.slabs.reserve) == (0.2 <= share <= 0.4)


def test_slabs_send_less_than_a_sum_of_whole_volumes_would():
    scan = unread_cone(256, 360)
    volume = 4 * 3 * 256**3
    assert 0 < traffic(scan, 8)["rays"] < 0.6 * 2 * volume * 7 / 8


@pytest.mark.slow
def test_the_calculated_traffic_is_what_a_rank_sends(tmp_path):
    three = LONG.read_text().replace('"iodine"]', '"iodine", "gadolinium"]').replace("[33,", "[48,")
    (tmp_path / "phantom.toml").write_text(three)
    scan = ctrecon.simulate(tmp_path / "phantom.toml", "cone", view_count=24).save(tmp_path)
    run = on_ranks(3, sys.executable, "-m", "mpi4py", SMALL.with_name("traffic_of_ranks.py"), scan)
    assert run.returncode == 0, run.stderr
    calculated = traffic(ctrecon.load_scan(scan), 3)
    assert int(run.stdout.split()[-1]) == pytest.approx(calculated["rays"] + calculated["halos"], rel=0.03)
