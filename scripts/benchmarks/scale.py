"""Ranks, memory, and the largest volumes."""

from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from unittest import mock

import numpy as np

from benchmarks import cones
from benchmarks.bench import Bench, Row, Rows, Timed
from benchmarks.volumes import FEW_PASSES
from ctrecon.backend.plain import NumpyBackend
from ctrecon.model import memory
from ctrecon.model.memory import size_text
from validation.full_size import Cluster, traffic, unread_cone
from validation.inside import footprint

_SHARE, _QUICK_SHARE = 0.4, 0.85  # of a run's peak, that it is held to; a small run's is mostly the program itself
_ROUNDS = 7  # of the ranks' times, as a virtual core's speed changes from minute to minute
_LARGE_LIMIT = 12e9
_FULL_SIDE, _FULL_VIEWS = 1024, 1440
_GPUS, _GPU_BYTES, _HOST_BYTES = 8, 80e9, 128e9  # the last is the host's memory for each GPU


def _apart(one: Timed, other: Timed) -> Row:
    pairs = zip(one.result.materials.values(), other.result.materials.values(), strict=True)
    most = max(np.linalg.norm(np.subtract(a, b)) / np.linalg.norm(b) for a, b in pairs)
    return (
        "  the maps differ by",
        f"{100 * most:.2g} %",
        f"rms, in the worst map, after {one.result.iterations} iterations",
    )


def ranks(bench: Bench) -> Rows:
    """Two one-thread ranks beside one, at 128³, and what the machine gains on two runs that share nothing."""
    for side in bench.sides(128):
        path, gains = bench.cone(side), defaultdict(list)
        first = [bench.volume(path, threads=1, ranks=count) for count in (2, 1)]  # which also compile the kernels
        for _ in range(1 if bench.arguments.quick else _ROUNDS):
            one, two = (bench.command(path, threads=1, ranks=count) for count in (1, 2))
            with ThreadPoolExecutor() as pool:
                separate = list(pool.map(partial(bench.command, threads=1), [path, path]))
            gains[f"{bench.name(side)}: a pass on two one-thread ranks, beside one"].append(one.a_pass / two.a_pass)
            gains["  from reading to converged maps"].append(one.result.solve_seconds / two.result.solve_seconds)
            gains["  the whole command"].append(one.seconds / two.seconds)
            # Ranks wait for each other, so the slower core sets their pace.
            gains["  the slower of two separate runs, in a pass"].append(
                2 * one.a_pass / max(run.a_pass for run in separate)
            )
        for name, found in gains.items():
            yield name, f"{np.median(found):.3g}×", f"the median of {', '.join(f'{gain:.2f}' for gain in found)}"
        yield _apart(*first)


def rank_memory(bench: Bench) -> Rows:
    """The peak memory of each of four ranks beside one process, at 192³."""
    for side in bench.sides(192, quick=64):
        one, four = (
            bench.volume(bench.cone(side), FEW_PASSES),
            bench.volume(bench.cone(side), FEW_PASSES, threads=1, ranks=4),
        )
        note = f"{', '.join(map(size_text, four.peaks))} against {size_text(one.peak)}; planned {four.plan}"
        yield f"{bench.name(side)}: the fullest of four ranks, over one process", f"{four.peak / one.peak:.1%}", note
        yield _apart(four, one)


def max_memory(bench: Bench) -> Rows:
    """One process held to 40 % of its peak, at 192³."""
    share = _QUICK_SHARE if bench.arguments.quick else _SHARE
    for side in bench.sides(192, quick=64):
        free = bench.volume(bench.cone(side), FEW_PASSES)
        held = bench.volume(bench.cone(side), FEW_PASSES, f"--max-memory={share * free.peak / 1e6:.0f}MB")
        note = f"{size_text(held.peak)} against {size_text(free.peak)}; planned {held.plan}"
        yield f"{bench.name(side)}: peak under --max-memory of {share:.0%}", f"{held.peak / free.peak:.1%}", note
        for name, slow, fast in (
            ("a pass", held.a_pass, free.a_pass),
            ("the whole command", held.seconds, free.seconds),
        ):
            yield f"  {name} takes", f"{slow / fast:.3g}×", f"as long: {slow:.3g} s against {fast:.3g} s"
        yield _apart(held, free)


def large(bench: Bench) -> Rows:
    """Two passes at 512³ within 12 GB. Its scan takes 2 GB of disk, and its scratch files far more."""
    for side in bench.sides(512):
        path = cones.beads(bench.scans, side, bench.views(side))
        run = bench.volume(path, "--iterations=2", f"--max-memory={_LARGE_LIMIT / 1e6:.0f}MB")
        note = f"the first ends at {run.result.history['seconds'][0]:.4g} s, and the command at {run.seconds:.4g} s"
        yield f"{bench.name(side)}: one pass", f"{run.a_pass:.4g} s", note
        yield "  peak memory", size_text(run.peak), f"planned {run.plan}"
        middle = slice(side // 2 - side // 16, side // 2 + side // 16)
        water = run.result.materials["water"][side // 2, middle, middle].mean()
        yield "  water at the centre", f"{water:.3f}", "g/cm³, where the truth is 1"


class _Gpu(NumpyBackend):
    """All that the planner asks of a device. It is given no fused cosine filter, which would take less room."""

    def free_memory(self) -> int:
        return int(_GPU_BYTES)


def full_size(bench: Bench) -> Rows:
    """The plan for 1024³ on eight GPUs of 80 GB, and what they send in a pass. Nothing is run."""
    scan = unread_cone(_FULL_SIDE, _FULL_VIEWS)
    with mock.patch.object(memory, "host_memory", return_value=_HOST_BYTES):
        plan = memory.plan(scan, footprint(scan), _Gpu(), Cluster(_GPUS))
    name = f"{_FULL_SIDE}³, {_FULL_VIEWS} views: on each of {_GPUS} GPUs of {size_text(_GPU_BYTES)}"
    yield name, size_text(plan.peak), f"planned {plan.describe()}"
    for what, sent in traffic(scan, _GPUS).items():
        yield f"  sent in a pass: {what}", size_text(sent), ""


def scaling(bench: Bench) -> Rows:
    """Ten times the views, at 64³."""
    for side in bench.sides(64, quick=24):
        few, many = (bench.volume(bench.cone(side, views), FEW_PASSES) for views in (96, 960))
        note = f"{many.a_pass:.3g} s against {few.a_pass:.3g} s"
        yield "ten times the rays: time an iteration", f"{many.a_pass / few.a_pass:.3g}×", note
        note = f"{size_text(many.peak)} against {size_text(few.peak)}"
        yield "ten times the rays: peak memory", f"{many.peak / few.peak:.3g}×", note
