"""The processes that share one reconstruction: MPI ranks, or this process alone."""

import os
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.backend import device_sums
from ctrecon.errors import InputError
from ctrecon.slabs import SlabArray

_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_MESSAGE = 1 << 26  # numbers in one message, well inside MPI's 32-bit counts
_EXCHANGE = 25460  # the tag of our messages, which keeps them from a caller's own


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

    def share(self, count: int, rank: int | None = None) -> range:
        """That rank's part of `count` items, or else this one's."""
        rank = self.rank if rank is None else rank
        return range(count * rank // self.size, count * (rank + 1) // self.size)

    def cores_each(self, usable: int) -> int:
        """A launcher that binds ranks has already shared out the cores; one that does not leaves it to us."""
        return max(1, min(usable, (os.cpu_count() or usable) // self.local_size))

    def gather(self, value: Any) -> list[Any]:
        return [value] if self.comm is None else list(self.comm.allgather(value))

    def total(self, values: Any) -> np.ndarray:
        """The sum over ranks of host numbers."""
        return self.add_up(np.array(values, dtype=float))

    def add_up(self, array: Array) -> Array:
        """Replace a contiguous array by its sum over ranks. With no `device_sum`, a GPU's go through the host.

        A split volume needs none: what each rank adds to a slab is sent to that slab's owner.
        """
        if self.comm is not None and not isinstance(array, SlabArray):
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

    def exchange(self, outgoing: Mapping[int, np.ndarray], incoming: Mapping[int, np.ndarray]) -> None:
        """Send contiguous arrays to those ranks, and fill others from these, which must be making the matching call."""
        if not (outgoing or incoming):
            return
        from mpi4py import MPI

        requests = [
            begin(array.reshape(-1)[start : start + _MESSAGE].view(np.uint8), rank, _EXCHANGE)
            for begin, arrays in ((self.comm.Irecv, incoming), (self.comm.Isend, outgoing))
            for rank, array in arrays.items()
            for start in range(0, array.size, _MESSAGE)
        ]
        MPI.Request.Waitall(requests)

    def swap_with_neighbours(self, down: np.ndarray, up: np.ndarray) -> tuple[np.ndarray | None, np.ndarray | None]:
        """What the ranks below and above have sent this way. The first and the last rank lack one."""
        below, above = self.rank - 1, self.rank + 1
        outgoing = {rank: array for rank, array in ((below, down), (above, up)) if 0 <= rank < self.size}
        incoming = {rank: np.empty_like(array) for rank, array in outgoing.items()}
        self.exchange(outgoing, incoming)
        return incoming.get(below), incoming.get(above)

    def pass_on(self, value: Any, owner: int, to_all: bool) -> Any:
        """The owner's value, on every rank or on the first alone."""
        if self.comm is None:
            return value
        return self.comm.bcast(value, owner) if to_all else (self.comm.gather(value) or [None] * self.size)[owner]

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
