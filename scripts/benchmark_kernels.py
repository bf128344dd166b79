"""Each hot kernel's share of an iteration, and its speed as a fraction of this machine's measured peaks."""

import timeit
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from time import perf_counter
from unittest import mock

import common  # noqa: F401 (it puts `validation` on the path)
import numpy as np

import ctrecon
from ctrecon.backend import compiler
from ctrecon.backend.base import Backend
from ctrecon.backend.cpu import CpuBackend
from ctrecon.backend.plain import NumpyBackend
from validation.inside import first_solver

# Twelve independent chains of multiply-adds on the widest vectors. It returns the operations that it made.
_PEAK = """
#if defined(__AVX512F__)
typedef float v __attribute__((vector_size(64)));
#elif defined(__AVX__)
typedef float v __attribute__((vector_size(32)));
#else
typedef float v __attribute__((vector_size(16)));
#endif
volatile float seed = 0.5f;
extern "C" int spin() {
  v a[12], b = seed - v{}, total = {};
  for (int i = 0; i < 12; ++i) a[i] = b * float(i);
  for (int n = 0; n < 4000000; ++n) { _Pragma("GCC unroll 12") for (int i = 0; i < 12; ++i) a[i] = a[i] * b + b; }
  for (int i = 0; i < 12; ++i) total += a[i];
  for (unsigned i = 0; i < sizeof(v) / 4; ++i) seed = total[i] * 0 + 0.5f;
  return 4000000 * 24 * (sizeof(v) / 4);
}
"""


def best(work: Callable[[], object], repeats: int = 7) -> float:
    return min(timeit.repeat(work, number=1, repeat=repeats))


def peaks(backend: CpuBackend) -> tuple[float, float]:
    """Operations a second, and bytes a second in a copy too large for the cache."""
    spin, threads = compiler.build(_PEAK, list(backend.command)).spin, range(backend.threads)
    arrays = np.ones((backend.threads, 2, 1 << 25), np.float32)
    with ThreadPoolExecutor(backend.threads) as pool:
        arithmetic = spin() * backend.threads / best(lambda: list(pool.map(lambda _: spin(), threads)), 15)
        return arithmetic, arrays.nbytes / best(lambda: list(pool.map(lambda n: np.copyto(*arrays[n]), threads)))


def measure(scan: ctrecon.Scan, backend: Backend) -> Iterator[tuple]:
    times = []
    for each in (NumpyBackend(threads=backend.threads), backend):
        with each.active():
            solver, problem = first_solver(scan, each)
            block, lines = solver.blocks[0], solver.blocks[0].ax
            times.append(best(lambda b=block, y=lines: b.update(y, np.empty_like(y)), 3))
    yield "per-ray update, beside numpy", f"{times[0] / times[1]:.3g}×", f"{times[1]:.3g} s against {times[0]:.3g} s"
    if not isinstance(backend, CpuBackend):
        return
    spent, calls = Counter(), Counter()

    def timed(method: Callable, name: Callable) -> Callable:
        def call(*arguments: object) -> object:
            began, result = perf_counter(), method(*arguments)
            spent[name(*arguments)] += perf_counter() - began
            calls[name(*arguments)] += 1
            return result

        return call

    def kernel(_: object, name: str, work: tuple, tasks: int, defines: dict, arguments: dict) -> str:
        return (
            ("back projection" if defines["ADJOINT"] else "forward projection") if name.startswith("joseph") else name
        )

    solver, problem = first_solver(scan, backend)
    solver.solve(1)  # which compiles the kernels
    with backend.active(), mock.patch.object(CpuBackend, "launch_tasks", timed(CpuBackend.launch_tasks, kernel)):
        total = solver.solve(steps := 10).seconds[-1]
    ((_, part),) = problem.each_part()
    (energies, bins), materials, pixels = part.spectra.shape, problem.shape[0], problem.grid.size
    rays, beams = lines[0].size, problem.groups[0].geometry
    # A ray takes one sample in each plane that it crosses.
    lengths = part.projector.forward(backend.zeros(1, *problem.grid.shape) + 1)[0].sum(1) / problem.grid.pixel
    samples = lengths @ np.abs(beams.heading()).max(1)
    operations = dict.fromkeys(("forward projection", "back projection"), steps * samples * (4 * materials + 3))
    operations["ray_split"] = steps * rays * energies * (3 * materials + 26 + 2 * bins * (1 + materials))
    operations["cosine_planes"] = calls["mode_gains"] * materials * 2 * 2.5 * pixels * np.log2(pixels)
    dims = problem.grid.dims
    # Numbers read and written for each pixel and material. The default prior's sweep also reads its line and weight.
    traffic = {"aligned_sweep_layers": 2 * dims + 5 + 1 / materials}
    moved = {name: calls[name] * 4 * materials * pixels * count for name, count in traffic.items()}
    arithmetic, bandwidth = peaks(backend)
    yield "peaks", f"{arithmetic / 1e9:.0f} GFLOP/s", f"{bandwidth / 1e9:.1f} GB/s; {energies} energy nodes"
    for name, seconds in spent.most_common():
        use = ""
        if name in operations:
            use = f"{operations[name] / seconds / arithmetic:.0%} of arithmetic peak"
        elif name in moved:
            use = f"{moved[name] / seconds / bandwidth:.0%} of memory peak"
        yield name, f"{seconds / total:.0%} of the time", use
