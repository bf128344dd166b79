"""Three usual ways to save passes over a volume, each tried alone. The default solver uses ordered subsets."""

import time
from collections.abc import Callable
from unittest import mock

import numpy as np
from scipy.ndimage import maximum_filter

import ctrecon
from benchmarks.bench import Bench, Rows
from ctrecon.backend.ranks import Ranks
from ctrecon.reconstruction import methods
from ctrecon.reconstruction.method import IterativeMethod
from ctrecon.reconstruction.schedule import Schedule
from ctrecon.reconstruction.setup import load, object_mask
from ctrecon.solvers.swept import SweptADMM
from validation import anatomy, bodies
from validation.inside import footprint

_SEEDS = (35, 36, 37)
_LONG_RUN = 80  # iterations
_MARGIN = 2  # voxels about the object, that a support takes in


def _ordered_subsets(method: IterativeMethod, scan: ctrecon.Scan, x: np.ndarray) -> Schedule:
    (schedule := Schedule(method)).solve(x)
    return schedule


def _plain(method: IterativeMethod, scan: ctrecon.Scan, x: np.ndarray) -> Schedule:
    with mock.patch.object(method, "take_rough_steps", return_value=0):
        return _ordered_subsets(method, scan, x)


def _coarse_to_fine(method: IterativeMethod, scan: ctrecon.Scan, x: np.ndarray) -> Schedule:
    """The start keeps its own detail, and takes the rest from a solve binned by two."""
    coarse = ctrecon.reconstruct(scan, binning=2, threads=method.problem.backend.threads)
    change = np.array(list(coarse.materials.values())) - anatomy.coarsened(x, (1, 2, 3))
    return _plain(method, scan, x + change.repeat(2, 1).repeat(2, 2).repeat(2, 3))


def _support(method: IterativeMethod, scan: ctrecon.Scan, x: np.ndarray) -> Schedule:
    """No step leaves the start's object. Forward projection then skips the air; the back projector is not told."""
    x = method.prior.denoised(x)
    support, move = maximum_filter(object_mask(method.problem, x), 2 * _MARGIN + 1), SweptADMM._move

    def within(solver: SweptADMM, direction: np.ndarray, gradient: np.ndarray) -> object:
        direction *= support
        return move(solver, direction, gradient)

    with mock.patch.object(SweptADMM, "_move", within):
        return _plain(method, scan, x)


_WAYS: dict[str, Callable[[IterativeMethod, ctrecon.Scan, np.ndarray], Schedule]] = {
    "none of them": _plain,
    "coarse to fine": _coarse_to_fine,
    "ordered subsets": _ordered_subsets,
    "a support mask": _support,
}


def shortcuts(bench: Bench) -> Rows:
    """Coarse to fine, ordered subsets and a support mask, on three textured bodies 128 voxels across."""
    for side in bench.sides(128):
        for seed in _SEEDS[: 1 if bench.arguments.quick else None]:
            body = bodies.rounded(anatomy.body(seed, (side // 2, side, side), 160))
            yield from _each_way(bench, f"body {seed}, {side} across", bodies.in_a_cone(body, 1e5)[1])


def _each_way(bench: Bench, name: str, scan: ctrecon.Scan) -> Rows:
    """Times run from the start image to converged maps. A way may stop sooner only to end further from the limit."""
    limit = np.array(list(bench.run(scan, tolerance=0, iterations=_LONG_RUN).materials.values()))
    options = methods.choose_options({"iterations": _LONG_RUN})
    kind, plain_seconds = methods.find(options.solver), None
    with bench.backend.active():
        setup = kind.set_up(load(scan, options, footprint(scan), bench.backend, Ranks()), options)
        start, inside = setup.start, object_mask(setup.problem, limit)
        for way, solve in _WAYS.items():
            setup.forget()
            began = time.perf_counter() - bench.backend.compile_seconds
            schedule = solve(kind(setup, options), scan, start)
            seconds = time.perf_counter() - bench.backend.compile_seconds - began
            history, maps = schedule.history, schedule.answer()
            del schedule
            plain_seconds = plain_seconds or seconds
            apart = np.linalg.norm((maps - limit)[:, inside], axis=1) / np.linalg.norm(limit[:, inside], axis=1)
            ending = f"{len(history.objective)} iterations" + ("" if history.converged else ", NOT converged")
            note = f"as long; {ending}; {apart.max():.1%} from a long run"
            yield f"{name}: {way}", f"{seconds / plain_seconds:.2f}×", note
