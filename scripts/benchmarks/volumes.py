"""Whole commands on the cones."""

import numpy as np

import ctrecon
from benchmarks import rtk
from benchmarks.bench import Bench, Rows, listed, ratio, rmse, true_maps
from ctrecon.model import memory
from validation.inside import footprint

FEW_PASSES = "--iterations=4"


def converged(bench: Bench) -> Rows:
    """From the command to converged maps at 128³ and 256³, and one pass of that run, beside the release."""
    for side in bench.sides(128, 256):
        path, name, runs = bench.cone(side), bench.name(side), []
        for who in ("ours", "the release's")[: 2 if bench.release else 1]:
            runs.append(run := bench.volume(path, release=who != "ours"))
            result, state = run.result, "converged" if run.result.converged else "NOT converged"
            yield (
                f"{name}: {who}",
                f"{run.seconds:.4g} s",
                f"{state} in {result.iterations} iterations; {memory.size_text(run.peak)}",
            )
            yield (
                "  its first iteration ends at",
                f"{result.history['seconds'][0]:.3g} s",
                f"a pass takes {run.a_pass:.3g} s",
            )
            yield (
                "  RMSE, mg/cm³",
                listed(rmse(list(result.materials.values()), true_maps(path))),
                ", ".join(result.materials),
            )
        if bench.release:
            ours, theirs = runs
            yield ratio(f"{name}: one pass, beside the release", theirs.a_pass, ours.a_pass)
            yield ratio(f"{name}: to converged maps, beside the release", theirs.seconds, ours.seconds)
        with np.load(path.with_name("truth.npz")) as truth:
            for material in runs[0].result.materials:  # each has a region of its name
                region = truth[f"roi_{material}"]
                true = truth[material][region].mean(dtype=float)
                mine, *others = (run.result.materials[material][region].mean(dtype=float) for run in runs)
                note = "".join(f"{mine / other - 1:+.2%} from the release's" for other in others)
                yield f"  mean of {material} in its region, from the truth", f"{mine / true - 1:+.2%}", note


def one_pass(bench: Bench) -> Rows:
    """That pass alone, from a few iterations."""
    for side in bench.sides(128, 256):
        path, name = bench.cone(side), bench.name(side)
        ours = bench.volume(path, FEW_PASSES)
        first = ours.result.history["seconds"][0]
        yield f"{name}: one pass", f"{ours.a_pass:.3g} s", f"the first ends at {first:.3g} s"
        if bench.release:
            theirs = bench.volume(path, FEW_PASSES, release=True)
            yield ratio(f"{name}: one pass, beside the release", theirs.a_pass, ours.a_pass)
            yield ratio("  to the end of the first", theirs.result.history["seconds"][0], first)


def cone(bench: Bench) -> Rows:
    """One pass at 128³ and its memory, beside RTK and beside our estimate."""
    for side in bench.sides(128):
        scan, ours = ctrecon.load_scan(bench.cone(side)), bench.volume(bench.cone(side), FEW_PASSES)
        share = memory.estimate(scan, footprint(scan)) / ours.peak
        yield (
            f"{bench.name(side)}: estimate over peak memory",
            f"{share:.2f}",
            f"{memory.size_text(ours.peak)} measured",
        )
        if bench.arguments.rtk:
            peer = rtk.run(bench, scan, [rtk.Trial(1, subsets=1)])  # its cheapest pass
            yield ratio("one pass, beside RTK", peer["seconds"][0], ours.a_pass)
            yield ratio("peak memory, beside RTK", peer["peak"] / 1e6, ours.peak / 1e6, "MB")


def quick_look(bench: Bench) -> Rows:
    """--binning and --slices at 256³, beside the full run."""
    for side in bench.sides(256, quick=48):
        path = bench.cone(side)
        for flag in ("--binning=4", f"--slices={side // 2 - 2}:{side // 2 + 2}"):
            name = f"{bench.name(side)}: {flag}, beside the full run"
            yield ratio(name, bench.volume(path).seconds, bench.volume(path, flag).seconds)
