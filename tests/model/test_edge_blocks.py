"""The priors' blocks: their fused steps against the plain ones, and slabs against whole volumes."""

import numpy as np
import pytest
from neighbours import on_threads

from ctrecon.backend import loop_checks
from ctrecon.backend.cpu import CpuBackend
from ctrecon.backend.plain import NumpyBackend
from ctrecon.model.aligned import AlignedBlock, AlignedPrior, WhitenedDifferences
from ctrecon.model.edges import Differences, EdgePrior, PenaltyBlock
from ctrecon.penalties import L1
from ctrecon.projectors.geometry import Grid
from ctrecon.slabs import SlabArray, Slabs, collect
from ctrecon.solvers.blocks import Block, Move

INFORMATION = np.array([[2.0, 0.5, 0.1], [0.5, 1, 0.2], [0.1, 0.2, 3]])


def aligned(shape, backend, learning=True):
    differences = WhitenedDifferences(Grid(shape, 0.1), backend, INFORMATION, np.array([2.0, 1, 3]))
    return AlignedBlock(AlignedPrior(differences, 1), 3.5, {}, learning)


def learnt(shape, backend):
    return aligned(shape, backend, learning=False)


def total_variation(shape, backend):
    prior = EdgePrior(Differences(Grid(shape, 0.1), backend), L1(), np.array([1.0, 2, 3]), np.ones(3), True, False)
    return PenaltyBlock(prior, np.array([1.5, 0.7, 2]), {})


def images(shape, backend):
    """Some multipliers reach their bounds and some do not. Under far larger edges, rounding would choose the lines."""
    return [backend.array(image) for image in np.random.default_rng(1).normal(0, 0.15, (3, 3, *shape))]


def fused(block, x, direction, gradient):
    """The images and the numbers from one iteration."""
    block.reset(x)
    ahead = np.empty_like(x)
    block.update_ahead(x, direction, gradient, ahead)
    sums = [block.curvature(direction), *block.fused_step(Move(x, direction, 1.0), gradient)]
    return [ahead, gradient, *(block.store[key] for key in block.KEPT)], sums


def plain(block, x, direction, gradient):
    """The same, by way of arrays of edges."""
    block.reset(x)
    ahead, change = np.empty_like(x), block.operator.forward(direction)
    Block.update_ahead(block, x, direction, gradient, ahead)
    edges, _ = block.follow(Move(x, direction, 1.0))
    value, update = block.value(edges), block.update(edges, edges)
    block.operator.adjoint(update.reflected, gradient)
    sums = [np.vdot(change, block.times_sigma(change)), value, update.residual]
    return [ahead, gradient, *(block.store[key] for key in block.KEPT)], sums


def assert_same(found, wanted, tolerance):
    for one, other in zip(found[0], wanted[0], strict=True):
        assert np.linalg.norm(collect(one) - other) < tolerance * np.linalg.norm(other)
    assert found[1] == pytest.approx(wanted[1], rel=tolerance)


@pytest.mark.parametrize("shape", [(35, 270), (35, 18, 5), (2, 2, 261)], ids=str)  # more than a tile along each axis
@pytest.mark.parametrize("make", [aligned, total_variation])
def test_the_fused_steps_are_the_plain_ones(make, shape):
    fast, oracle = CpuBackend(), NumpyBackend("double")
    found = fused(make(shape, fast), *images(shape, fast))
    assert_same(found, plain(make(shape, oracle), *images(shape, oracle)), 1e-4)


@pytest.mark.parametrize("materials", [1, 6])
@pytest.mark.slow
def test_the_step_takes_any_number_of_materials(materials):
    assert loop_checks.step_error(CpuBackend("double"), materials=materials) < 1e-12


@pytest.mark.parametrize(("thickness", "allowance"), [(1, np.inf), (4, 0), (3, 2 * 3 * 11 * 6 * 9 * 4)])
@pytest.mark.parametrize("steps", [fused, plain])
@pytest.mark.parametrize("make", [aligned, learnt, total_variation])
def test_slabs_change_nothing(make, steps, thickness, allowance):
    shape, backend = (11, 6, 9), CpuBackend()
    slabs = Slabs(shape, thickness, allowance=allowance)
    found = steps(make(shape, backend), *(SlabArray.of(slabs, image) for image in images(shape, backend)))
    assert_same(found, steps(make(shape, backend), *images(shape, backend)), 2e-6)


@pytest.mark.parametrize("allowance", [np.inf, 1e9, 0], ids=["in place", "streamed", "from disk"])
def test_ranks_change_nothing(allowance):
    shape, backend = (22, 6, 9), CpuBackend(threads=1)
    wanted = fused(aligned(shape, backend), *images(shape, backend))[0]

    def share(ranks):
        slabs = Slabs(shape, 3, ranks=ranks, allowance=allowance)
        found = fused(aligned(shape, backend), *(SlabArray.of(slabs, image) for image in images(shape, backend)))[0]
        return [array.read(slabs.owned) for array in found]

    for shares, whole in zip(zip(*on_threads(3, share), strict=True), wanted, strict=True):
        np.testing.assert_allclose(np.concatenate(shares, -3), whole, atol=1e-4)


def test_rounded_priors_take_slabs():
    shape, backend = (7, 4, 5), NumpyBackend("double")

    def rounded(x):
        block, other = aligned(shape, backend), total_variation(shape, backend)
        block.reset(x)
        block.learn(x)
        value, slope = block.prior.smoothed(block.operator.forward(x), block.line, block.across, 0.1)
        other_value, other_slope = other.prior.smoothed(other.operator.forward(x), np.full(3, 0.1))
        return [block.operator.adjoint(slope), other.operator.adjoint(other_slope)], [value, other_value]

    x = images(shape, backend)[0]
    assert_same(rounded(SlabArray.of(Slabs(shape, 2), x)), rounded(x), 1e-12)
