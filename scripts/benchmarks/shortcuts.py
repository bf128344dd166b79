"""Three usual ways to save passes over a volume, each tried on the default solver."""

import time
from collections.abc import Callable
from unittest import mock

import numpy as np
from scipy.ndimage import maximum_filter

import ctrecon
from benchmarks.bench import Bench, Rows
from ctrecon.backend.ranks import Ranks
from ctrecon.model.likelihood import GaussNewton
from ctrecon.model.preconditioners import Fourier
from ctrecon.model.rays import Part
from ctrecon.projectors.choose import make_projector
from ctrecon.reconstruction import methods
from ctrecon.reconstruction.method import IterativeMethod
from ctrecon.reconstruction.schedule import Schedule
from ctrecon.reconstruction.setup import Stage, load, object_mask
from ctrecon.solvers.swept import SweptADMM, sweep
from validation import anatomy, bodies
from validation.inside import footprint

_SUBSETS = 4
_MARGIN = 2  # voxels about the object, that a support takes in


def _as_it_is(method: IterativeMethod, scan: ctrecon.Scan, x: np.ndarray) -> Schedule:
    (schedule := Schedule(method)).solve(x)
    return schedule


def _coarse_to_fine(method: IterativeMethod, scan: ctrecon.Scan, x: np.ndarray) -> Schedule:
    """The start keeps its own detail, and takes the rest from a solve binned by two."""
    coarse = ctrecon.reconstruct(scan, binning=2, threads=method.problem.backend.threads)
    change = np.array(list(coarse.materials.values())) - anatomy.coarsened(x, (1, 2, 3))
    return _as_it_is(method, scan, x + change.repeat(2, 1).repeat(2, 2).repeat(2, 3))


def _ordered_subsets(method: IterativeMethod, scan: ctrecon.Scan, x: np.ndarray) -> Schedule:
    """A first pass in which each subset stands for all the views. The solver goes on from its multipliers."""
    problem, prior, statistics = method.problem, method.prior, method.statistics
    (group,), (penalty,), sweeping, x = problem.groups, prior.ray_penalties(), prior.sweeping(), prior.denoised(x)
    regulariser = prior.split_for_sweeps(1, Stage())
    data = sweeping.share * statistics.coverage[0] * penalty
    preconditioner = Fourier(problem, data, statistics.step, regulariser.sigma, None, sweeping.blur, sweeping.resonance)
    multipliers = problem.backend.zeros(len(x), group.geometry.views, group.geometry.pixels)
    for first in range(_SUBSETS):
        views = slice(first, None, _SUBSETS)
        block = GaussNewton(_subset(method, views), penalty, None)
        block.reset(x)
        gradient = _SUBSETS * block.operator.adjoint(block.update(block.ax, np.empty_like(block.ax)).reflected)
        multipliers[:, views], direction = block.u, np.zeros_like(x)
        regulariser.blocks[0].learn(x)
        for _ in range(sweeping.sweeps):
            preconditioner.descent(sweep(x, direction, gradient, regulariser.blocks, np.empty_like(x)), out=direction)
        x = x + direction
    for part in group.parts:
        part.solver_store["u"] = multipliers[:, part.views.start : part.views.stop].copy()
    return _as_it_is(method, scan, x)


def _subset(method: IterativeMethod, views: slice) -> Part:
    problem, (group,) = method.problem, method.problem.groups
    projector, first = make_projector(group.geometry.take(views), problem.grid, problem.backend), group.parts[0]
    store = {
        key: np.concatenate([part.store[key] for part in group.parts], 1)[:, views].copy()
        for key in ("signal", "weights")
    }
    return Part(problem.backend, projector.sinogram_shape, first.mu, first.spectra, store, range(0), projector, {})


def _support(method: IterativeMethod, scan: ctrecon.Scan, x: np.ndarray) -> Schedule:
    """No step leaves the start's object. Forward projection then skips the air; the back projector is not told."""
    x = method.prior.denoised(x)
    support, move = maximum_filter(object_mask(method.problem, x), 2 * _MARGIN + 1), SweptADMM._move

    def within(solver: SweptADMM, direction: np.ndarray, gradient: np.ndarray) -> object:
        direction *= support
        return move(solver, direction, gradient)

    with mock.patch.object(SweptADMM, "_move", within):
        return _as_it_is(method, scan, x)


_WAYS: dict[str, Callable[[IterativeMethod, ctrecon.Scan, np.ndarray], Schedule]] = {
    "as it is": _as_it_is,
    "coarse to fine": _coarse_to_fine,
    "ordered subsets": _ordered_subsets,
    "a support mask": _support,
}


def shortcuts(bench: Bench) -> Rows:
    """Coarse to fine, ordered subsets and a support mask, on a textured body 128 voxels across."""
    for side in bench.sides(128):
        body = bodies.rounded(anatomy.body(35, (side // 2, side, side), 160))
        yield from _each_way(bench, f"a textured body, {side} across", bodies.in_a_cone(body, 1e5)[1])


def _each_way(bench: Bench, name: str, scan: ctrecon.Scan) -> Rows:
    """Times run from the start image to converged maps."""
    options = methods.choose_options({"iterations": 60})
    kind, usual = methods.find(options.solver), None
    with bench.backend.active():
        setup = kind.set_up(load(scan, options, footprint(scan), bench.backend, Ranks()), options)
        start = setup.start
        for way, solve in _WAYS.items():
            setup.forget()
            began = time.perf_counter() - bench.backend.compile_seconds
            schedule = solve(kind(setup, options), scan, start)
            seconds = time.perf_counter() - bench.backend.compile_seconds - began
            history, maps = schedule.history, schedule.answer()
            del schedule
            usual = usual or (seconds, maps, object_mask(setup.problem, maps))
            apart = np.linalg.norm((maps - usual[1])[:, usual[2]], axis=1) / np.linalg.norm(
                usual[1][:, usual[2]], axis=1
            )
            ending = f"{len(history.objective)} iterations" + ("" if history.converged else ", NOT converged")
            yield f"{name}: {way}", f"{seconds / usual[0]:.2f}×", f"as long; {ending}; maps within {apart.max():.1%}"
