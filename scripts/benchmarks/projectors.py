"""One forward and one back projection, beside other people's."""

import sys
import timeit

import common
import numpy as np

import ctrecon
from benchmarks import cones, rtk
from benchmarks.bench import THREADS, Bench, Row, Rows, execute, ratio, true_maps
from ctrecon.arrays import to_host
from ctrecon.backend.plain import NumpyBackend
from ctrecon.projectors.choose import make_projector

_SCRIPTS = common.ROOT / "scripts"


def _difference(name: str, theirs: np.ndarray, ours: np.ndarray) -> Row:
    apart = np.linalg.norm(theirs.ravel() - ours.ravel()) / np.linalg.norm(ours)
    return f"  difference from {name}", f"{apart:.1g}", "relative"


def projector(bench: Bench) -> Rows:
    """In 2-D, beside ASTRA, whose CPU code has no cone."""
    scan = ctrecon.load_scan(bench.five_bin)
    x, times, lines = np.random.default_rng(0).random((3, *scan.grid.shape)), [], []
    for backend, repeats in ((NumpyBackend(), 2), (bench.backend, 7)):  # the first projects with ASTRA
        pair, image = make_projector(scan.acquisitions[0].placement.geometry, scan.grid, backend), backend.array(x)
        lines.append(to_host(pair.forward(image)))
        both = timeit.Timer(lambda pair=pair, image=image: float(pair.adjoint(pair.forward(image)).max()))
        times.append(min(both.repeat(repeats, 1)))
    yield ratio("forward and back, beside ASTRA's CPU projector", *times)
    yield _difference("ASTRA's", *lines)


def cone_projector(bench: Bench) -> Rows:
    """Three materials at 128³, beside the release, RTK and mbirjax. The last two take one, whose time is tripled."""
    for side in bench.sides(128):
        yield from _cone_projector(bench, side)


def _cone_projector(bench: Bench, side: int) -> Rows:
    path, answer = bench.cone(side), bench.scratch / "projected.npz"
    scan, maps = ctrecon.load_scan(path), true_maps(path)
    (acquisition,), volume = scan.acquisitions, maps[1] + maps[2]  # off the axis, so that a flip would show
    beams, keys = acquisition.placement.geometry, acquisition.keys
    shape = (beams.views, beams.rows, beams.columns)
    lines = to_host(make_projector(beams, scan.grid, bench.backend).forward(bench.backend.array(volume[None])))

    def timed(tree: object, scan: object) -> float:
        return float(execute([sys.executable, _SCRIPTS / "projector_peer.py", scan, bench.backend.name, THREADS], tree))

    ours, name = timed(common.ROOT, path), f"{bench.name(side)}: forward and back"
    yield name, f"{ours:.3g} s", "three materials"
    if bench.release:
        yield ratio(f"{name}, beside the release", timed(bench.release, cones.for_release(path)), ours)
    if bench.arguments.rtk:
        peer = rtk.run(bench, scan, [], volume=volume, shape=shape)
        yield ratio(f"{name}, beside RTK", len(maps) * peer["seconds"][0], ours)
        yield _difference("RTK's", peer["outputs"][0] / 10, lines)
    if bench.arguments.mbirjax:
        np.savez(
            job := bench.scratch / "job.npz", volume=volume, shape=shape, angles=acquisition.placement.angles,
            distances_mm=[keys.source_axis_mm, keys.source_detector_mm], pitch_mm=keys.pitch_mm[0],
            pixel_mm=10 * scan.grid.pixel, threads=THREADS,
        )  # fmt: skip
        execute([bench.arguments.mbirjax, _SCRIPTS / "mbirjax_peer.py", job, answer])
        peer = np.load(answer)
        yield ratio(f"{name}, beside mbirjax", len(maps) * float(peer["seconds"]), ours)
        yield _difference("mbirjax's", peer["lines"] / 10, lines)
