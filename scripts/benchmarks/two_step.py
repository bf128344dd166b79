"""The pipeline that most laboratories use: a filtered back projection of each bin, and then a matrix in each voxel."""

import time
from pathlib import Path

import numpy as np

import ctrecon
from benchmarks.bench import Bench, Rows, listed, rmse, true_maps
from ctrecon.arrays import to_host
from ctrecon.projectors.fbp import FilteredBackProjection

_RAYS = 1 << 20  # at a time


def two_step(bench: Bench) -> Rows:
    """Each bin's FBP or FDK and then a matrix, beside our converged maps: on the five-bin benchmark, and at 128³."""
    cases = {"five-bin benchmark": bench.five_bin} | {bench.name(side): bench.cone(side) for side in bench.sides(128)}
    for name, path in cases.items():
        truth = true_maps(path)
        maps, seconds = min((_bins_then_matrix(bench, path, truth) for _ in range(2)), key=lambda found: found[1])
        yield f"{name}: each bin, then a matrix: RMSE, mg/cm³", listed(rmse(maps, truth)), f"{seconds:.3g} s"
        ours = (bench.command if path == bench.five_bin else bench.volume)(path).result
        note = f"{ours.solve_seconds:.3g} s, which is {ours.solve_seconds / seconds:.3g} times as long"
        yield (
            f"  ours, converged ({', '.join(ours.materials)})",
            listed(rmse(list(ours.materials.values()), truth)),
            note,
        )


def _bins_then_matrix(bench: Bench, path: Path, truth: list[np.ndarray]) -> tuple[np.ndarray, float]:
    """The maps and their seconds. The matrix is fitted to the true maps, which no calibration on vials could beat."""
    began, backend, scan = time.perf_counter(), bench.backend, ctrecon.load_scan(path)
    (acquisition,) = scan.acquisitions
    beams, air = acquisition.placement.geometry, acquisition.stated_open_beam().astype(np.float32)
    with backend.active():
        fbp, step = FilteredBackProjection(beams, scan.grid, backend, len(air)), max(1, _RAYS // beams.pixels)
        for first in range(0, beams.views, step):
            last = min(first + step, beams.views)
            counts = acquisition.raw(range(first, last), np.float32)
            fbp.add(backend.array(np.log(air / np.maximum(counts, 0.5))), slice(first, last))
        bins = to_host(fbp.image()).reshape(len(air), -1)
    seconds = time.perf_counter() - began

    true = np.reshape(truth, (len(truth), -1)).astype(float)
    attenuation = np.linalg.solve(true @ true.T, true @ bins.T).T
    weighted = attenuation.T / (bins - attenuation @ true).var(1)  # each bin by its noise
    matrix = np.linalg.solve(weighted @ attenuation, weighted).astype(np.float32)
    began = time.perf_counter()
    maps = (matrix @ bins).reshape(-1, *scan.grid.shape)
    return maps, seconds + time.perf_counter() - began
