"""Ways to sum a GPU's arrays over the ranks without a copy to the host."""

import ctypes
import os
from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ctrecon.arrays import Array
from ctrecon.errors import InputError, suggest

if TYPE_CHECKING:
    from ctrecon.backend.ranks import Ranks

VARIABLE = "CTRECON_SUMS"
Sum = Callable[[Array], None]  # in place, of a flat array


class _Unfit(Exception):
    """Every rank raises it, or none does."""


def _on_every_rank(ranks: "Ranks", attempt: Callable[[], Any]) -> Any:
    """This rank's result, if the attempt succeeded on all."""
    try:
        result, fault = attempt(), None
    except Exception as error:  # each library has errors of its own
        result, fault = None, str(error) or type(error).__name__
    if fault := next(filter(None, ranks.gather(fault)), None):
        raise _Unfit(fault)
    return result


def _by_nccl(ranks: "Ranks", cupy: Any, asked_for: bool) -> Sum:
    def library() -> Any:
        if ranks.on_device > 1:
            raise RuntimeError("ranks share a GPU")
        from cupy.cuda import nccl

        nccl.get_version()  # which loads it
        return nccl

    nccl = _on_every_rank(ranks, library)
    name = ranks.gather(_on_every_rank(ranks, lambda: nccl.get_unique_id() if ranks.rank == 0 else None))[0]
    ring = _on_every_rank(ranks, lambda: nccl.NcclCommunicator(ranks.size, name, ranks.rank))
    kinds = {"float32": nccl.NCCL_FLOAT32, "float64": nccl.NCCL_FLOAT64}

    def add_up(array: Array) -> None:
        place, stream = array.data.ptr, cupy.cuda.get_current_stream().ptr
        ring.allReduce(place, place, array.size, kinds[array.dtype.name], nccl.NCCL_SUM, stream)

    return add_up


def _mpi_takes_device_memory() -> bool:
    """Open MPI, MPICH and their kin answer this call. A trial alone would not do: an MPI that cannot would crash."""
    from mpi4py import MPI

    query = getattr(ctypes.CDLL(MPI.__file__), "MPIX_Query_cuda_support", None)
    return query is not None and query() == 1


def _by_mpi(ranks: "Ranks", cupy: Any, asked_for: bool) -> Sum:
    from mpi4py import MPI

    if not all(ranks.gather(asked_for or _on_every_rank(ranks, _mpi_takes_device_memory))):
        raise _Unfit("this MPI does not say that it takes CUDA memory")

    def add_up(array: Array) -> None:
        cupy.cuda.get_current_stream().synchronize()  # MPI knows nothing of streams
        ranks.comm.Allreduce(MPI.IN_PLACE, array)

    return add_up


_ROUTES = {"nccl": _by_nccl, "mpi": _by_mpi}


def _try_out(add_up: Sum, ranks: "Ranks", cupy: Any) -> None:
    numbers = np.arange(1000)
    trials = [cupy.asarray(numbers + ranks.rank, kind) for kind in (np.float32, np.float64)]
    for trial in trials:
        add_up(trial)
    if not all(np.allclose(trial.get(), ranks.size * (numbers + (ranks.size - 1) / 2)) for trial in trials):
        raise RuntimeError("a trial sum was wrong")


def choose(ranks: "Ranks", cupy: Any) -> tuple[str, Sum | None]:
    """The first route that works on every rank, or "host" and None. One that the user names never falls back."""
    wanted, known = ranks.gather(os.environ.get(VARIABLE) or "auto")[0], ("auto", *_ROUTES, "host")
    if wanted not in known:
        raise InputError(f"{VARIABLE}: {wanted!r} is not known. {suggest(wanted, known)}")
    for name, route in _ROUTES.items():
        if wanted in ("auto", name):
            try:
                add_up = route(ranks, cupy, wanted == name)
                _on_every_rank(ranks, partial(_try_out, add_up, ranks, cupy))
                return name, add_up
            except _Unfit as reason:
                if wanted == name:
                    raise InputError(f"{VARIABLE}: {name} cannot sum from the GPUs here: {reason}") from None
    return "host", None
