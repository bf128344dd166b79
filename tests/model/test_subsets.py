from dataclasses import replace

import numpy as np
import pytest
from conftest import SMALL_VOLUME, simulated

from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import open_backend
from ctrecon.model.likelihood import GaussNewton
from ctrecon.model.subsets import Subset
from ctrecon.reconstruction import methods
from ctrecon.reconstruction.setup import load, make_plan
from validation.inside import footprint


@pytest.mark.parametrize(("views_in_a_part", "place"), [(100, "resident"), (5, "resident"), (1, "disk"), (2, "host")])
def test_the_subsets_add_up_to_a_dual_step_on_every_view(views_in_a_part, place):
    scan, options = simulated(SMALL_VOLUME, "cone", view_count=29).scan, methods.choose_options({})
    backend, pixels = open_backend("cpu"), scan.acquisitions[0].layout.pixels
    plan = replace(
        make_plan(scan, options, footprint(scan), backend, Ranks()), rays=views_in_a_part * pixels, place=place
    )
    with backend.active():
        problem = load(scan, options, footprint(scan), backend, Ranks(), plan)
        x = backend.array(np.random.default_rng(0).uniform(0, 0.01, problem.shape))
        penalty, expected = 100 * np.eye(len(x)), np.zeros_like(x)
        found = np.mean([Subset(problem, first, 3).dual_step(x, [penalty], None) for first in range(3)], 0)
        for _, part in problem.each_part():
            left, block = part.solver_store.pop("u"), GaussNewton(part, penalty, None)
            block.reset(x)
            block.operator.adjoint(block.update(block.ax, np.empty_like(block.ax)).reflected, expected)
            assert np.abs(left - block.u).max() < 1e-5 * np.abs(block.u).max()
    assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()
