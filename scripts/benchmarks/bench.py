"""What the parts share: the scans, and whole commands that are timed in fresh processes."""

import argparse
import os
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import common
import numpy as np

import ctrecon
from benchmarks import cones
from ctrecon.backend.selection import open_backend

THREADS = 2
Row = tuple[str, str, str]
Rows = Iterator[Row]
_WITH_PEAK = """
import os, re, sys
from ctrecon.cli import main
code = main()
os.write(1, f"\\n{re.search('VmHWM.*', open('/proc/self/status').read())[0]}\\n".encode())
sys.exit(code)
"""
_WARMING_SIDE = 32  # the least at which two ranks take a slab each


class Failed(Exception):
    """Another process did."""


@dataclass(frozen=True)
class Timed:
    result: ctrecon.Result
    seconds: float  # from the command to its end
    peaks: list[float]  # bytes, of each rank
    plan: str  # how it held its arrays, in its own words

    @property
    def peak(self) -> float:
        return max(self.peaks)

    @property
    def a_pass(self) -> float:
        return a_pass(self.result)


def a_pass(result: ctrecon.Result) -> float:
    return float(np.median(np.diff(result.history["seconds"])))


def ratio(name: str, peer: float, ours: float, unit: str = "s") -> Row:
    return name, f"{peer / ours:.3g}×", f"{ours:.4g} {unit} against {peer:.4g} {unit}"


def listed(errors: np.ndarray) -> str:
    return ", ".join(f"{error:.3g}" for error in errors)


def rmse(maps: Sequence[np.ndarray], truth: Sequence[np.ndarray]) -> np.ndarray:
    """Of each map, in mg/cm³."""
    return np.array([1000 * np.sqrt(np.mean((a - b) ** 2, dtype=float)) for a, b in zip(maps, truth, strict=True)])


def true_maps(path: Path) -> list[np.ndarray]:
    with np.load(path.with_name("truth.npz")) as truth:
        return [truth[material.name] for material in ctrecon.load_scan(path).materials]


def execute(words: Sequence[object], tree: Path | None = None) -> str:
    """What a program prints. It imports the ctrecon in `tree`."""
    environment = os.environ | ({"PYTHONPATH": str(tree)} if tree else {})
    try:
        done = subprocess.run(list(map(str, words)), capture_output=True, text=True, cwd=tree, env=environment)
    except OSError as error:
        raise Failed(error) from None
    if done.returncode:
        raise Failed(done.stderr.strip()[-2000:] or f"exit status {done.returncode}")
    return done.stdout


class Bench:
    def __init__(self, arguments: argparse.Namespace, scratch: Path) -> None:
        self.arguments, self.scratch = arguments, scratch
        self.backend = open_backend(arguments.backend, threads=THREADS)
        self.five_bin = (arguments.data / "five_bin_benchmark" / "scan.toml").resolve()
        self.scans = (arguments.scans or scratch).resolve()
        self.release = arguments.release and arguments.release.resolve()
        self._done: dict[tuple, Timed] = {}

    def sides(self, *usual: int, quick: int = 32) -> Sequence[int]:
        return self.arguments.side or ([quick] if self.arguments.quick else usual)

    def views(self, side: int) -> int:
        return self.arguments.views or cones.usual_views(side)

    def cone(self, side: int, views: int | None = None) -> Path:
        return cones.balls(self.scans, side, views or self.views(side))

    def name(self, side: int) -> str:
        return f"{side}³, {self.views(side)} views"

    def run(self, scan: ctrecon.Scan, **options: object) -> ctrecon.Result:
        return ctrecon.reconstruct(scan, backend=self.backend.name, threads=THREADS, **options)

    def volume(self, scan: Path, *flags: str, threads: int = THREADS, ranks: int = 1, release: bool = False) -> Timed:
        """A command on a cone, after a small one that compiles the kernels. Parts that ask for the same share it."""
        small = (self.cone(_WARMING_SIDE, cones.usual_views(_WARMING_SIDE)), "--iterations=2")
        for words in (small, (scan, *flags)):
            if (key := (*words, threads, ranks, release)) not in self._done:
                self._done[key] = self.command(*words, threads=threads, ranks=ranks, release=release)
        return self._done[key]

    def command(self, scan: Path, *flags: str, threads: int = THREADS, ranks: int = 1, release: bool = False) -> Timed:
        out = self.scratch / f"{time.monotonic_ns()}.h5"
        words = [sys.executable, "-c", _WITH_PEAK, "reconstruct", cones.for_release(scan) if release else scan]
        words += ["-o", out, f"--threads={threads}", f"--backend={self.backend.name}", *flags]
        began = time.perf_counter()
        printed = execute([*self._launcher(ranks), *words], self.release if release else common.ROOT)
        seconds = time.perf_counter() - began
        peaks = [1024 * float(size) for size in re.findall(r"VmHWM:\s*(\d+)", printed)]
        return Timed(ctrecon.load_result(out), seconds, peaks, "".join(re.findall(r"Memory: (.*)\.", printed)[:1]))

    def _launcher(self, ranks: int) -> list[str]:
        """mpiexec listens on every interface, so it gets a network namespace that has only loopback."""
        if ranks == 1:
            return []
        path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
        if not (mpiexec := shutil.which("mpiexec", path=path)):
            raise Failed("there is no mpiexec")
        alone = ["unshare", "-rn" if os.geteuid() else "-n", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
        return [*([] if self.arguments.any_interface else alone), mpiexec, "-n", str(ranks)]
