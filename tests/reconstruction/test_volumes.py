"""How the default solver starts, steps and stops in a volume."""

from functools import cache

import numpy as np
import pytest
from conftest import SMALL_VOLUME, apart, maps, remade, simulated

import ctrecon
from ctrecon.reconstruction import schedule
from ctrecon.reconstruction.methods.admm import NonconvexADMM
from ctrecon.reconstruction.priors import aligned
from validation import bodies
from validation.anatomy import Body, body

FOAM = 0.05  # g/cm³, which the start takes for air


@cache
def on_foam():
    """A textured body that lies on a faint block, and the middle of that."""
    thing = bodies.rounded(body(35, (16, 32, 32), 120))
    water = thing.fine["water"].copy()
    water[8:24, 56:, 12:52] += FOAM
    return bodies.in_a_cone(Body(thing.fine | {"water": water}, thing.pixel_mm), 1e5)[1], np.s_[5:11, 29:31, 8:24]


def test_emptying_the_air_saves_passes_and_leaves_the_concentrations(monkeypatch):
    simulation = simulated("balls", "cone")
    emptied = ctrecon.reconstruct(simulation.scan)
    monkeypatch.setattr(aligned, "object_mask", lambda problem, x: 1)
    left = ctrecon.reconstruct(simulation.scan)
    assert emptied.converged
    assert emptied.iterations <= min(11, left.iterations - 2)
    for name, mask in simulation.regions.items():
        assert emptied.materials[name][mask].mean() == pytest.approx(left.materials[name][mask].mean(), rel=0.005)


def test_what_the_start_takes_for_air_comes_back(monkeypatch):
    scan, block = on_foam()
    emptied = ctrecon.reconstruct(scan).materials["water"][block].mean()
    monkeypatch.setattr(aligned, "object_mask", lambda problem, x: 1)
    assert emptied == pytest.approx(ctrecon.reconstruct(scan).materials["water"][block].mean(), rel=0.02)
    assert emptied == pytest.approx(FOAM, rel=0.15)


def test_the_maps_do_not_swing_where_a_cone_hardly_sees_the_flat_ends_of_a_body():
    scan, seen = bodies.in_a_cone(body(36, (8, 32, 32), 120), 1e5)[1], []
    ctrecon.reconstruct(scan, iterations=18, tolerance=0, callback=lambda state: seen.append(maps(state)))
    one_step, two_steps = (np.linalg.norm(seen[-1] - earlier) for earlier in (seen[-2], seen[-3]))
    assert one_step < two_steps


def test_the_maps_do_not_swing_in_a_tall_cone():
    """Maps that creep go twice as far in two steps as in one. With no allowance for the resonance it is 1.1 times."""
    scan, seen = bodies.in_a_cone(bodies.rounded(body(5, (96, 40, 40), 100)), 3e5, distances_mm=(300, 510))[1], []
    ctrecon.reconstruct(scan, iterations=24, tolerance=0, callback=lambda state: seen.append(maps(state)[2]))
    one_step, two_steps = (np.linalg.norm(seen[-1] - earlier) for earlier in (seen[-2], seen[-3]))
    assert two_steps > 1.8 * one_step


def test_a_volume_resumed_within_its_last_window_ends_where_it_would_have(tmp_path):
    scan = simulated(SMALL_VOLUME, "cone").scan
    unbroken, saving = ctrecon.reconstruct(scan), {"checkpoint": tmp_path / "c.h5", "checkpoint_every": 1}

    def interrupt(state):
        if state.iteration == unbroken.iterations - 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ctrecon.reconstruct(scan, callback=interrupt, **saving)
    resumed = ctrecon.reconstruct(scan, resume=True, **saving)
    assert (resumed.converged, resumed.iterations) == (True, unbroken.iterations)
    assert apart(resumed, unbroken) == 0


@pytest.mark.parametrize("name", bodies.CONES)
@pytest.mark.slow
def test_a_textured_volume_stops_near_a_long_run(name):
    result, distances, (recovery, in_the_end) = bodies.from_a_long_run(name)
    assert result.converged
    assert max(distances) < 0.02
    assert recovery == pytest.approx(in_the_end, abs=0.005)


def test_voxels_far_finer_than_the_rays_do_not_make_a_run_climb():
    scan = remade(simulated(SMALL_VOLUME, "cone", view_count=16), image={"shape": [60, 72, 72], "pixel_mm": 1.0})
    objective = ctrecon.reconstruct(scan, iterations=6).history["objective"]
    assert objective[-1] < objective[1] < objective[0]


def test_a_pass_in_ordered_subsets_is_worth_more_than_two_iterations(monkeypatch):
    scan = on_foam()[0]
    opened = ctrecon.reconstruct(scan, iterations=3).history["objective"]
    monkeypatch.setattr(NonconvexADMM, "take_rough_steps", lambda method, x: 0)
    assert opened[2] < ctrecon.reconstruct(scan, iterations=5).history["objective"][4]


@cache
def few_bright_views():
    """Just enough of them to pass for dense, at a dose that leaves the prior little to hold."""
    return bodies.in_a_cone(bodies.rounded(body(38, (16, 48, 48), 160)), 3e6, views=36)


def test_soft_sweeps_that_swing_give_way_to_stiff_ones(monkeypatch):
    thing, scan = few_bright_views()
    result = ctrecon.reconstruct(scan)
    assert result.converged
    assert bodies.score(result, thing).rmse["water"] < 35
    monkeypatch.setattr(schedule, "_SWING", np.inf)
    swinging = ctrecon.reconstruct(scan, iterations=result.iterations)
    assert swinging.history["objective"][-1] > 1.5 * result.history["objective"][-1]


@pytest.mark.parametrize("later", [0, 1])
def test_a_run_resumed_as_it_stiffens_ends_where_it_would_have(tmp_path, later):
    scan, keywords = few_bright_views()[1], {"iterations": 14, "checkpoint": tmp_path / "c.h5", "checkpoint_every": 1}
    unbroken = ctrecon.reconstruct(scan, iterations=14)
    objective = np.array(unbroken.history["objective"])
    (risen, *_) = np.flatnonzero(objective > schedule._SWING * np.minimum.accumulate(objective))

    def interrupt(state):
        if state.iteration == risen + 1 + later:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ctrecon.reconstruct(scan, callback=interrupt, **keywords)
    assert apart(ctrecon.reconstruct(scan, resume=True, **keywords), unbroken) == 0


@pytest.mark.parametrize("nonnegative", [False, True])
def test_a_well_sampled_volume_keeps_its_soft_sweeps(caplog, nonnegative):
    scan = bodies.in_a_cone(bodies.rounded(body(38, (12, 32, 32), 120)), 3e6)[1]
    with caplog.at_level("INFO", "ctrecon"):
        ctrecon.reconstruct(scan, nonnegative=nonnegative, iterations=45)
        assert "stiffer" not in caplog.text
        ctrecon.reconstruct(few_bright_views()[1], iterations=14)
    assert "stiffer" in caplog.text
