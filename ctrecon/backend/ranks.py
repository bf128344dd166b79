"""The processes that share one reconstruction: MPI ranks, or this process alone."""

import os
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.backend import device_sums
from ctrecon.errors import InputError

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_MESSAGE = 1 << 26  # numbers in one message, well inside MPI's 32-bit counts


class Ranks:
    """With no communicator, every collective returns its argument."""

    def __init__(self, comm: Any = None) -> None:
        self.comm = comm
        self.rank, self.size, self.local_rank, self.local_size = 0, 1, 0, 1
        self.on_device = 1  # ranks that share this one's GPU
        self.device_sum: device_sums.Sum | None = None
        if comm is not None:
            from mpi4py import MPI

            node = comm.Split_type(MPI.COMM_TYPE_SHARED)
            self.rank, self.size, self.local_rank, self.local_size = comm.rank, comm.size, node.rank, node.size
            self.node = node.bcast(comm.rank)  # named by its first rank
            node.Free()

    def use_device(self, cupy: Any, device: Hashable) -> str:
        """Take note of this rank's GPU, by a name that tells it from the node's others. Returns the route of sums."""
        self.on_device = self.gather((self.node, device)).count((self.node, device))
        route, self.device_sum = device_sums.choose(self, cupy)
        return route

    def share(self, count: int) -> range:
        """This rank's part of `count` items."""
        return range(count * self.rank // self.size, count * (self.rank + 1) // self.size)

    def cores_each(self, usable: int) -> int:
        """A launcher that binds ranks has already shared out the cores; one that does not leaves it to us."""
        return max(1, min(usable, (os.cpu_count() or usable) // self.local_size))

    def gather(self, value: Any) -> list[Any]:
        return [value] if self.comm is None else list(self.comm.allgather(value))

    def total(self, values: Any) -> np.ndarray:
        """The sum over ranks of host numbers."""
        return self.add_up(np.array(values, dtype=float))

    def add_up(self, array: Array) -> Array:
        """Replace a contiguous array by its sum over ranks. With no `device_sum`, a GPU's go through the host."""
        if self.comm is not None:
            from mpi4py import MPI

            flat = array.reshape(-1)
            for start in range(0, flat.size, _MESSAGE):
                part = flat[start : start + _MESSAGE]
                if self.device_sum and not isinstance(part, np.ndarray):
                    self.device_sum(part)
                    continue
                host = to_host(part)
                self.comm.Allreduce(MPI.IN_PLACE, host)
                if host is not part:
                    part.set(host)
        return array

    def turns(self) -> Iterator[None]:
        """Yield once on each rank, one rank after another."""
        for rank in range(self.size):
            if rank == self.rank:
                yield
            self.gather(None)


def launched() -> Any:
    """The MPI communicator if mpiexec or srun started several of us, and otherwise None."""
    size = next((int(os.environ[name]) for name in _SIZE_VARIABLES if os.environ.get(name, "").isdigit()), 1)
    if size == 1:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(
            f"{size} ranks were started, but MPI will not load ({error}); see the `cluster` extra"
        ) from None
    if MPI.COMM_WORLD.size != size:
        raise InputError(
            f"{size} ranks were started, but MPI sees {MPI.COMM_WORLD.size}. Use the launcher of the MPI that mpi4py "
            "loads; with srun, try --mpi=pmi2 or --mpi=pmix"
        )
    return MPI.COMM_WORLD
