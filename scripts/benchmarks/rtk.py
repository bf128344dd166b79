"""Hands a scan to rtk_peer.py, in RTK's own environment."""

import json
from typing import NamedTuple

import common
import numpy as np

import ctrecon
from benchmarks.bench import THREADS, Bench, execute

DENSITIES = {"iodine": 4.933, "gadolinium": 7.9, "water": 1.0}  # RTK's unknowns are volume fractions
WEIGHTS = {"iodine": 30000.0, "gadolinium": 30000.0, "water": 3.0}  # from the benchmark's authors


class Trial(NamedTuple):
    iterations: int
    subsets: int
    factor: float = 1  # on the weights
    start: str = "zeros"  # or else the name of maps that are in the job

    def __str__(self) -> str:
        return "RTK from {3}: {0} iterations, {1} subsets, weights × {2}".format(*self)


def run(bench: Bench, scan: ctrecon.Scan, trials: list[Trial], **job: object) -> dict:
    """With no trials, it projects `volume` forward and back."""
    (acquisition,) = scan.acquisitions
    layout, keys, names = acquisition.layout, acquisition.keys, [material.name for material in scan.materials]
    spectra, mu = acquisition.response.spectra.through(scan.materials)
    if trials:
        counts = acquisition.raw(range(len(layout.views)), np.float32)
        job["counts"] = counts.reshape(layout.bins, -1, len(layout.rows), layout.columns)
    job = {
        "spectra": spectra.shares() * acquisition.stated_open_beam().ravel(),
        "mu": mu,
        "shape": scan.grid.box,
        "angles_deg": np.degrees(acquisition.placement.angles),
        "pitch_mm": keys.pitch_mm[0],
        "pixel_mm": 10 * scan.grid.pixel,
        "distances_mm": [keys.source_axis_mm or 0.0, keys.source_detector_mm or 0.0],
        "threads": THREADS,
        "densities": [DENSITIES[name] for name in names],
    } | job
    runs = [
        {"iterations": iterations, "subsets": subsets, "weights": [factor * WEIGHTS[n] for n in names], "start": start}
        for iterations, subsets, factor, start in trials
    ]
    asked, answer = bench.scratch / "job.npz", bench.scratch / "rtk.npz"
    np.savez(asked, **job)
    execute([bench.arguments.rtk, common.ROOT / "scripts" / "rtk_peer.py", asked, json.dumps(runs), answer])
    return dict(np.load(answer))
