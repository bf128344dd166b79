"""Says which back ends work here."""

import platform
from argparse import Namespace

import numpy as np
import scipy

from ctrecon import __version__
from ctrecon.backend import selfcheck
from ctrecon.backend.base import Backend, Unavailable
from ctrecon.backend.selection import NAMES, cuda_packages, open_backend
from ctrecon.cli.terminal import print_table
from ctrecon.cli.timing import timed_rows


def doctor(arguments: Namespace) -> int:
    rows, opened, usable = [], [], []
    for name in NAMES:
        try:
            backend = open_backend(name, trust=True)
            findings = selfcheck.findings(backend)
        except Unavailable as error:
            rows.append((name, "unavailable", str(error)))
            continue
        opened.append((backend, findings))
        worst, faults = selfcheck.summary(findings)
        agreement = f"{backend.describe()}: kernels agree with NumPy in double precision to {worst:.1g}"
        rows.append((name, "FAULTY", "; ".join(faults)) if faults else (name, "ok", agreement))
        if all(fault.startswith("astra") for fault in faults):  # then it would run with the other projector
            usable.append(name)
    print(f"ctrecon {__version__}")
    print_table(rows)
    print(f"auto takes: {next(iter(usable), 'nothing')}", flush=True)
    failed = _benchmark(*opened[0]) if arguments.benchmark else False
    return 1 if failed or any(state == "FAULTY" for _, state, _ in rows) else 0


def _benchmark(backend: Backend, findings: list[selfcheck.Finding]) -> bool:
    """Returns whether anything failed."""
    print(f"\nBenchmark of {backend.describe()}, in single precision")
    print(
        f"{platform.platform()}, Python {platform.python_version()}, NumPy {np.__version__}, SciPy {scipy.__version__}"
    )
    if backend.name == "cuda":
        print(", ".join(cuda_packages()) or "CUDA's libraries are the system's", flush=True)
    with backend.active():
        rows = list(timed_rows(backend, findings))
    print_table([("operation", "check", "error", "size", "ms", "ns an item"), *rows])
    return any(row.check != "ok" for row in rows)
