"""Where the time goes."""

import subprocess
import sys
import timeit
from pathlib import Path

import benchmark_kernels

import ctrecon
from benchmarks.bench import Bench, Rows


def passes(bench: Bench) -> Rows:
    """The passes that two 2-D scans need, and the cost of error bars."""
    for phantom, scanner in (("four_materials", "k_edge"), ("head", "dual_kvp")):
        scan = ctrecon.simulate(phantom, scanner).scan
        result = bench.run(scan)
        yield (
            f"{phantom} on {scanner}",
            f"{result.iterations} passes",
            "converged" if result.converged else "not converged",
        )
        cost = bench.run(scan, uncertainty=True).solve_seconds / bench.run(scan).solve_seconds
        yield "  with --uncertainty", f"{cost:.3g}×", "the time without"


def startup(bench: Bench) -> Rows:
    """The time of `ctrecon --help`."""
    commands = ([Path(sys.executable).with_name("ctrecon"), "--help"], [sys.executable, "-c", "import numpy"])
    ours, peer = (
        min(timeit.repeat(lambda c=c: subprocess.run(c, capture_output=True, check=True), number=1, repeat=9))
        for c in commands
    )
    yield "ctrecon --help over import numpy", f"{ours / peer:.2g}", f"{ours:.3g} s against {peer:.3g} s"


def kernels(bench: Bench) -> Rows:
    """Each hot kernel's share of an iteration on the five-bin benchmark."""
    return benchmark_kernels.measure(ctrecon.load_scan(bench.five_bin), bench.backend)
