"""Compares the memory plan with the peak on an emulated device: `python -m cuda_emulator scripts/device_memory.py`.

It prints the plan over the peak, as a run has it and with a pool that keeps no spare blocks.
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
from ctrecon.backend.selection import open_backend
from ctrecon.model import memory

SCANS = {  # by what takes most of the memory: scanner, image shape and views
    "slice": ("k_edge", [96, 96], 6),
    "volume": ("cone", [16, 20, 20], 4),
    "rays": ("k_edge", [24, 24], 96),
}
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
    body = {"name": "body", "kind": "ellipse", "size_mm": [60] * len(shape), "g_cm3": {"water": 1.0}}
    image = {"shape": shape, "pixel_mm": 80 / shape[0]}
    with tempfile.TemporaryDirectory() as folder:
        phantom = Path(folder, "phantom.toml")
        phantom.write_text(
            tomli_w.dumps({"materials": ["water", "iodine", "gadolinium"], "image": image, "shape": [body]})
        )
        return ctrecon.simulate(phantom, scanner, view_count=views).scan


def ratio(scan: ctrecon.Scan, options: dict, spare: bool) -> float:
    plans = []

    def budget(plan: memory.Plan) -> float:
        plans.append(plan)
        return usual.fget(plan) if spare else 0

    usual, before = vars(memory.Plan)["budget"], device.used
    counters.totals["peak_device_bytes"] = before
    with mock.patch.object(memory.Plan, "budget", property(budget)):
        ctrecon.reconstruct(scan, backend="cuda", iterations=3, **{"projector": "joseph"} | options)
    return plans[-1].peak / (counters.totals["peak_device_bytes"] - before)


def main() -> None:
    logging.getLogger("ctrecon").setLevel(logging.ERROR)
    open_backend("cuda")  # its self-check is no part of a run
    for (name, shapes), options in product(SCANS.items(), OPTIONS):
        scan = scan_of(*shapes)
        print(
            f"{name:<8}{options!s:<26}{ratio(scan, options, True):<7.2f}{ratio(scan, options, False):.2f}", flush=True
        )


if __name__ == "__main__":
    main()
