"""The user's callback, which may read the maps or end the run on any rank alone."""

from collections.abc import Callable
from dataclasses import dataclass, field
from math import prod

import numpy as np

from ctrecon.reconstruction.maps import Collector
from ctrecon.reconstruction.schedule import Schedule
from ctrecon.slabs import SlabArray

_SMALL_MAPS = 1 << 24  # numbers, up to which the maps of several ranks are collected whether or not they will be read
_READS, _RETURNED, _STOPS = range(3)


@dataclass(frozen=True)
class Iteration:
    """What a callback is given after each iteration."""

    iteration: int
    limit: int
    objective: float
    seconds: float
    _maps: Callable[[], dict[str, np.ndarray]] = field(repr=False)

    @property
    def materials(self) -> dict[str, np.ndarray]:
        """A copy of the maps as they stand. Read it during the callback."""
        return self._maps()


Callback = Callable[[Iteration], object]


def call_back(callback: Callback, schedule: Schedule, collector: Collector) -> None:
    """Raises StopIteration on every rank, if the callback does on any.

    The maps of a volume that is split over ranks take them all to collect. Small ones are collected beforehand, so that
    the callback is free to talk to other ranks itself. For large ones, a rank that reads them waits for the others to
    read them too or to return, and those that have returned lend their slabs.
    """
    ranks, history = collector.problem.ranks, schedule.history
    is_shared = ranks.size > 1 and isinstance(schedule.solver.x, SlabArray)
    is_small = collector.everywhere and prod(collector.shape) <= _SMALL_MAPS
    ready = collector.maps(schedule.answer()) if is_shared and is_small else None
    is_over = False

    def maps() -> dict[str, np.ndarray]:
        if ready is not None:
            return {name: image.copy() for name, image in ready.items()}
        if is_over and (is_shared or not hasattr(schedule, "solver")):
            raise RuntimeError("the maps of an iteration must be read during its callback")
        if is_shared:
            ranks.gather(_READS)
        return collector.maps(schedule.answer())

    try:
        callback(Iteration(len(history.objective), schedule.limit, history.objective[-1], history.seconds[-1], maps))
        mine = _RETURNED
    except StopIteration:
        mine = _STOPS
    finally:
        is_over = True
    while _READS in (everyone := ranks.gather(mine)):
        collector.collect(schedule.answer())
    if _STOPS in everyone:
        raise StopIteration
