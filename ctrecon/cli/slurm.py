"""What a batch asks Slurm for."""

import math
import re
import subprocess
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ctrecon.errors import InputError
from ctrecon.model import memory
from ctrecon.reconstruction import methods
from ctrecon.reconstruction.options import Options
from ctrecon.scan.scan import load_scan

_MINUTES = 60
_RAYS_A_CPU = 250_000  # about what a 512² slice has; it is a rule of thumb
_MOST_CPUS = 16
_CPUS_BESIDE_A_GPU = 2
_BESIDES = 300e6  # bytes for the job's own Python, the compiler and the picture
_CUDA_LIBRARIES = 2e9  # bytes of host memory that are allowed for them
_NODE_SHARE = 0.95  # of its memory, as a site may keep some for the system
_MIB = 2**20  # Slurm's unit
# Options of sbatch that rule out ours.
_MEMORY_KEYS = {"mem", "mem-per-cpu", "mem-per-gpu"}
_CPU_KEYS = {"cpus-per-task", "cpus-per-gpu"}
_LONG_NAMES = {"c": "cpus-per-task", "t": "time", "p": "partition", "G": "gpus"}


def request(scans: Iterable[Path], options: Options, given: dict[str, Any]) -> dict[str, Any]:
    """The options of sbatch for a job array. It has one size, which is the largest scan's. What is `given` wins."""
    given = {_LONG_NAMES.get(key, key).replace("_", "-"): value for key, value in given.items()}
    on_gpu = any(key.startswith("gpus") for key in given) or "gpu" in str(given.get("gres", ""))
    on_gpu = options.backend == "cuda" or (on_gpu and options.backend == "auto")
    needs = [_needs(path, options) for path in scans]
    rays, size = max(rays for rays, _ in needs), max(size for _, size in needs)
    cpus = _CPUS_BESIDE_A_GPU if on_gpu else min(max(1, round(rays / _RAYS_A_CPU)), _MOST_CPUS)
    mebibytes = math.ceil((size + _BESIDES + (_CUDA_LIBRARIES if on_gpu else 0)) / _MIB)
    if nodes := _nodes(given.get("partition")):  # more would be refused, whereas a run can work in chunks
        mebibytes = min(mebibytes, int(_NODE_SHARE * max(has for _, has in nodes)))
        cpus = min(cpus, max(count for count, has in nodes if has >= mebibytes))
    asked: dict[str, Any] = {"time": _MINUTES}
    if not given.keys() & _CPU_KEYS:
        asked["cpus-per-task"] = options.threads or cpus
    if not given.keys() & _MEMORY_KEYS and mebibytes > 1:  # a cluster that does not count memory gives each node 1
        asked["mem"] = f"{mebibytes}M"
    return asked | given


def _needs(path: Path, options: Options) -> tuple[int, float]:
    """The rays, and the bytes with which nothing need go in chunks."""
    try:
        scan = load_scan(path)
    except InputError:  # its job will say why
        return 0, 0.0
    footprint = methods.find(options.solver).footprint(options, scan.grid.dims, len(scan.materials))
    size = memory.MARGIN * memory.estimate(scan, footprint, word=4 if options.precision == "single" else 8)
    rays = sum(len(acquisition.layout.views) * acquisition.layout.pixels for acquisition in scan.acquisitions)
    return rays, min(size, options.max_memory or size) / memory.HOST_SHARE


def _nodes(partition: str | None) -> list[tuple[int, int]]:
    """The CPUs and the MiB of each kind of node of that partition, or of the default one."""
    command = ["sinfo", "--noheader", "--exact", "--format=%P|%c|%m|"]
    try:
        listing = subprocess.run(command, capture_output=True, text=True, timeout=60)
    except (OSError, subprocess.TimeoutExpired):
        return []
    return [
        (int(cpus), int(mebibytes))
        for name, default, cpus, mebibytes in re.findall(r"([^|*\s]+)(\*?)\|(\d+)\|(\d+)\|", listing.stdout)
        if (name in str(partition).split(",") if partition else default)
    ]
