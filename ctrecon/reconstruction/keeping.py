"""When a run saves its state: as often as it was asked to, by the clock, and at a signal."""

import logging
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import NoReturn

from ctrecon.backend.ranks import Ranks
from ctrecon.errors import RunError
from ctrecon.model.problem import Problem
from ctrecon.reconstruction.checkpoint import Checkpoint, read_header
from ctrecon.reconstruction.interrupts import Interrupted, Signals
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.schedule import Schedule
from ctrecon.reconstruction.setup import Stage
from ctrecon.solvers import History

_LEAST_SECONDS = 60  # of work between checkpoints that nobody asked for
_SHARE = 0.02  # of a run's time, that those may take
# For a guess at the first one's time. Later ones are taken to last as long as the one before.
_BYTES_A_SECOND = 150e6  # written and read back, on a slow shared disk
_IMAGES, _SINOGRAMS = 9, 2  # in the default solver's state, for each material
log = logging.getLogger("ctrecon")


def now() -> float:
    return time.monotonic()


class Keeper:
    """Every rank makes the same calls, and they all come to the same decision."""

    def __init__(self, ranks: Ranks, signals: Signals) -> None:
        self.ranks, self.signals = ranks, signals
        self.iterations_in: dict[Path, int] = {}  # for each checkpoint that this run has written or gone on from
        self.saved_at, self.seconds_to_save = now(), 0.0
        self.is_measured = False
        self.is_retrying = False  # after a GPU was found full

    def goes_on(self, options: Options) -> bool:
        """Whether work that was saved before is wanted."""
        return options.resume or self.is_retrying

    def can_resume(self, options: Options) -> bool:
        path = options.checkpoint
        return path is not None and (options.resume or path in self.iterations_in) and path.exists()

    def begin(self, problem: Problem, options: Options, resume: bool) -> None:
        """A solve begins. No checkpoint holds the work before it."""
        self.saved_at = now()
        if resume and options.checkpoint:
            self.iterations_in[options.checkpoint] = read_header(options.checkpoint).iterations
        if not self.is_measured:
            rays = sum(group.geometry.views * group.geometry.pixels for group in problem.groups)
            numbers = problem.shape[0] * (_IMAGES * problem.grid.size + _SINOGRAMS * rays)
            self.seconds_to_save = numbers * problem.backend.dtype.itemsize / _BYTES_A_SECOND

    def after_iteration(self, schedule: Schedule) -> None:
        if not schedule.checkpoint:
            return
        is_due = now() - self.saved_at >= max(_LEAST_SECONDS, self.seconds_to_save / _SHARE)
        asked, due = zip(*self.ranks.gather((bool(self.signals.received), is_due)), strict=True)
        every = schedule.options.checkpoint_every
        if any(asked):
            self.stop(schedule)
        if every and len(schedule.history.objective) % every == 0:
            self.save(schedule)
        elif any(due):
            self.save_if_possible(schedule)

    def is_asked_to_stop(self) -> bool:
        return any(self.ranks.gather(bool(self.signals.received)))

    def stop(self, schedule: Schedule) -> NoReturn:
        self.save(schedule)
        raise Interrupted(
            f"stopped after iteration {len(schedule.history.objective)}. The state is in "
            f"{schedule.options.checkpoint}; go on with --resume"
        )

    def save(self, schedule: Schedule) -> None:
        path, done, began = schedule.options.checkpoint, len(schedule.history.objective), now()
        if path is None or self.iterations_in.get(path) == done:
            return
        try:
            schedule.save()
        finally:
            self.saved_at, self.seconds_to_save, self.is_measured = now(), now() - began, True
        self.iterations_in[path] = done

    def save_if_possible(self, schedule: Schedule) -> None:
        with self._unasked():
            self.save(schedule)

    def save_header(self, problem: Problem, options: Options) -> None:
        """For a method that has no state."""
        assert options.checkpoint
        with self._unasked():
            Checkpoint(options.checkpoint, options, {}).save(problem, Stage(), None, None, History())

    @contextmanager
    def _unasked(self) -> Iterator[None]:
        """A checkpoint that nobody asked for must not end the run."""
        try:
            yield
        except RunError as error:
            if self.ranks.rank == 0:
                log.warning("%s. The run goes on without it.", error)
