"""Run on ranks with an emulated device each: they take a slab each, and the plan foresees each one's peak."""

import sys

import numpy as np
from cuda_emulator import counters
from cuda_emulator import memory as device
from mpi4py import MPI

import ctrecon
from ctrecon.backend.cuda import CudaBackend
from ctrecon.backend.selection import open_backend
from ctrecon.model import memory

scan, plans, plan = sys.argv[1], [], memory.plan
memory.plan = lambda *given: plans.append(plan(*given)) or plans[-1]
CudaBackend.keep_within = lambda backend, budget: setattr(backend.pool, "budget", 0)  # no spare blocks
open_backend("cuda").release_memory()
before = counters.totals["peak_device_bytes"] = device.used

options = {"projector": "joseph", "iterations": 2}
found = ctrecon.reconstruct(scan, backend="cuda", comm=MPI.COMM_WORLD, **options)
assert plans[-1].in_step
print(f"plan over peak: {plans[-1].peak / (counters.totals['peak_device_bytes'] - before):.3f}")
for name, image in ctrecon.reconstruct(scan, backend="cpu", **options).materials.items():
    assert np.linalg.norm(found.materials[name] - image) < 1e-3 * np.linalg.norm(image)
