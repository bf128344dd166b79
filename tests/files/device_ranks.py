"""Run on two ranks with an emulated device each. NCCL is a model here, so this shows only that we call it rightly."""

import ctypes
import os
import sys
from types import SimpleNamespace

import cupy
import numpy as np
import pytest
from cuda_emulator.counters import totals
from mpi4py import MPI

import ctrecon
from ctrecon.backend import device_sums
from ctrecon.backend.ranks import Ranks

world, scan = MPI.COMM_WORLD, sys.argv[1]


def route(wanted="auto", device=world.rank):
    os.environ["CTRECON_SUMS"] = wanted
    ranks = Ranks(world)
    name = ranks.use_device(cupy, device)
    assert ranks.add_up(cupy.full(5, world.rank + 1, "float32")).tolist() == [3] * 5
    return name


def copies_in_an_iteration(wanted):
    os.environ["CTRECON_SUMS"], seen = wanted, []
    options = {"projector": "joseph", "iterations": 2}
    found = ctrecon.reconstruct(
        scan, backend="cuda", comm=world, callback=lambda _: seen.append(dict(totals)), **options
    )
    for name, image in ctrecon.reconstruct(scan, backend="cpu", **options).materials.items():
        assert np.linalg.norm(found.materials[name] - image) < 1e-3 * np.linalg.norm(image)
    return seen[1]["blocking_device_to_host_copies"] - seen[0]["blocking_device_to_host_copies"]


class Ring:
    broken = False

    def __init__(self, size, name, rank):
        assert (size, name, rank) == (2, b"from rank 0", world.rank)

    def allReduce(self, given, out, count, kind, operation, stream):
        assert (given, operation) == (out, "sum")
        array = np.ctypeslib.as_array((kind * count).from_address(out))
        world.Allreduce(MPI.IN_PLACE, array)
        if self.broken:
            array[-1] = 0


assert (copies_in_an_iteration("host"), copies_in_an_iteration("mpi")) == (3, 1)
sys.modules["cupy.cuda.nccl"] = cupy.cuda.nccl = None  # as if it were not installed
assert route() == "host"  # this MPI knows nothing of CUDA
device_sums._mpi_takes_device_memory = lambda: world.rank == 0
assert route() == "host"
device_sums._mpi_takes_device_memory = lambda: True
assert route() == "mpi"

cupy.cuda.nccl = SimpleNamespace(
    get_version=lambda: 1,
    get_unique_id=lambda: f"from rank {world.rank}".encode(),
    NcclCommunicator=Ring,
    NCCL_FLOAT32=ctypes.c_float,
    NCCL_FLOAT64=ctypes.c_double,
    NCCL_SUM="sum",
)
assert route() == "nccl"
assert route(device="the same") == "mpi"
Ring.broken = world.rank == 1
assert route() == "mpi"
with pytest.raises(ctrecon.InputError, match="nccl cannot sum from the GPUs here: a trial sum was wrong"):
    route("nccl")
with pytest.raises(ctrecon.InputError, match="Did you mean 'nccl'"):
    route("ncl")
print("all routes agree")
