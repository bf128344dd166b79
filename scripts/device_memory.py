"""Compares the memory plan with the peak on an emulated device: `python -m cuda_emulator scripts/device_memory.py`.

It prints the plan over the peak, as a run has it and with a pool that keeps no spare blocks. Under `mpiexec -n 3` it
does so for the middle rank of a long volume in slabs.
"""

import logging
import tempfile
from itertools import product
from pathlib import Path
from unittest import mock

import tomli_w
from cuda_emulator import counters
from cuda_emulator import memory as device

import ctrecon
from ctrecon.backend.cuda import CudaBackend
from ctrecon.backend.ranks import launched
from ctrecon.backend.selection import open_backend
from ctrecon.model import memory

SCANS = {  # by what takes most of the memory: scanner, image shape and views
    "slice": ("k_edge", [96, 96], 6),
    "volume": ("cone", [16, 20, 20], 4),
    "rays": ("k_edge", [24, 24], 96),
}
LONG = ("cone", [128, 16, 16], 24)  # with as many rays for each voxel as a full-size scan has, and ordered subsets
STREAMED_SHARES = (0.7, 0.4, 0.25)  # of its need, that the device has
OPTIONS = [
    {},
    {"projector": "astra"},
    {"prior": "tv"},
    {"prior": "none"},
    {"nonnegative": True},
    *({"solver": solver} for solver in ("epd", "mocca", "lbfgs", "two-step")),
]


def scan_of(scanner: str, shape: list[int], views: int) -> ctrecon.Scan:
    """Three materials in a body of water."""
    pixel = 80 / shape[0]
    size = [0.75 * pixel * count for count in reversed(shape)]
    body = {"name": "body", "kind": "ellipse", "size_mm": size, "g_cm3": {"water": 1.0}}
    image = {"shape": shape, "pixel_mm": pixel}
    with tempfile.TemporaryDirectory() as folder:
        phantom = Path(folder, "phantom.toml")
        phantom.write_text(
            tomli_w.dumps({"materials": ["water", "iodine", "gadolinium"], "image": image, "shape": [body]})
        )
        return ctrecon.simulate(phantom, scanner, view_count=views).scan


def compare(scan: ctrecon.Scan, options: dict, spare: bool) -> tuple[float, memory.Plan]:
    plans = []

    def budget(plan: memory.Plan) -> float:
        plans.append(plan)
        return usual.fget(plan) if spare else 0

    usual, before = vars(memory.Plan)["budget"], device.used
    counters.totals["peak_device_bytes"] = before
    with mock.patch.object(memory.Plan, "budget", property(budget)):
        ctrecon.reconstruct(scan, backend="cuda", iterations=3, **{"projector": "joseph"} | options)
    return plans[-1].peak / (counters.totals["peak_device_bytes"] - before), plans[-1]


def report(name: str, scan: ctrecon.Scan, options: dict, comm: object = None) -> memory.Plan:
    (spare, plan), (bare, _) = (compare(scan, options | {"comm": comm}, spare) for spare in (True, False))
    if comm is None or comm.rank == comm.size // 2:
        print(f"{name:<10}{options!s:<26}{spare:<7.2f}{bare:<7.2f}{plan.describe()}", flush=True)
    return plan


def main() -> None:
    logging.getLogger("ctrecon").setLevel(logging.ERROR)
    open_backend("cuda")  # its self-check is no part of a run
    if (comm := launched()) is not None:
        for options in OPTIONS[:3]:
            report("ranks", scan_of(*LONG), options, comm)
        return
    need = report("long", scan_of(*LONG), {}).peak
    for share in STREAMED_SHARES:
        with mock.patch.object(CudaBackend, "free_memory", lambda backend, share=share: share * need):
            report("streamed", scan_of(*LONG), {})
    for (name, shapes), options in product(SCANS.items(), OPTIONS):
        report(name, scan_of(*shapes), options)


if __name__ == "__main__":
    main()
