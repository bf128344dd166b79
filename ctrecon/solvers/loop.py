"""The loop that every solver shares: timing, history, callbacks, the guard against divergence, and stopping."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple

import numpy as np

from ctrecon.arrays import PLAIN, Algebra, Array
from ctrecon.errors import RunError


class Diverged(RunError):
    """The objective ran away, or stopped being a number."""


class Progress(NamedTuple):
    objective: float
    residual: float = 0.0  # how far the constraints are from holding, in the objective's units
    gap: float | None = None  # the method's own optimality gap, if it has one


@dataclass
class History:
    """One entry for each iteration."""

    objective: list[float] = field(default_factory=list)
    seconds: list[float] = field(default_factory=list)
    gap: list[float] = field(default_factory=list)
    converged: bool = False


class Solver(ABC):
    """A solver is its state and a `step`.

    `SAVED` gives the attributes that a resumed run needs, by the names under which they are kept.
    """

    SAVED: ClassVar[Mapping[str, str]] = {"x": "x"}
    x: Array
    stalled = False  # rounding leaves no way downhill

    @abstractmethod
    def step(self) -> Progress: ...

    def answer(self) -> Array:
        return self.x

    def solve(
        self, iterations: int, tolerance: float | None = None, callback: Callable[[Any], object] | None = None
    ) -> History:
        """Step `iterations` times, or until x has settled to `tolerance`. `callback` gets the solver after each."""
        history, began = History(), time.perf_counter()
        settling = None if tolerance is None else Settling(tolerance)
        run(self, history, iterations, lambda: time.perf_counter() - began, settling, callback)
        return history


@dataclass
class Settling:
    """The test of convergence: over the last fifth of the run, x and the objective have changed by under `tolerance`.

    A window that grows with the run cannot take slow progress for none. The residual must be small too, so that
    neither can a stalled step. The objective is what shows a creep along directions that the data hardly see: on exact
    data it keeps falling by a large share of itself, until it reaches `least_objective`.

    With `floors`, each x[m] is judged alone, and counts as at least that large (rms). With `where`, a mask on each
    x[m], the rest of it is not looked at.

    One window follows another, as each needs a copy of x. In the first `watchful` iterations, a window that has
    already changed too much is given up, and the next opens at once. Only a whole window can end the run. As
    none is then waited out, they are longer, a third of the run, lest a slow one end further from its limit.
    """

    SAVED: ClassVar[Mapping[str, str]] = {
        name: name for name in ("anchor", "anchor_objective", "count", "due", "opened", "where")
    }
    WINDOW = 4  # iterations, at least
    SLOWING = 0.25  # a step over the one a window before, in a brisk run; the default solver's is 0.3 to 0.5

    tolerance: float
    floors: np.ndarray | None = None
    least_objective: float | None = None  # without it, the objective's change is not judged
    where: Array | None = None
    algebra: Algebra = PLAIN
    anchor: Array | None = None
    anchor_objective: float = math.inf
    count: int = 0
    due: int = 1
    movement: float = math.inf
    opened: int = 0
    watchful: int = 0

    def __call__(self, x: Array, progress: Progress) -> bool:
        self.count += 1
        if self.count < self.due:
            if self.count <= self.watchful and not self._is_within(self._share_by_now(), x, progress):
                self._open_window(x, progress)
            return False
        settled = self._is_within(1.0, x, progress) and progress.residual <= self._allowed(progress)
        self._open_window(x, progress)
        return settled

    def _allowed(self, progress: Progress) -> float:
        return self.tolerance * max(abs(progress.objective), self.least_objective or 0)

    def _is_within(self, share: float, x: Array, progress: Progress) -> bool:
        """Whether the changes since the window opened are within that share of the tolerance."""
        change = 0 if self.least_objective is None else abs(self.anchor_objective - progress.objective)
        if self.anchor is None or change > share * self._allowed(progress):
            return False
        now, before, floors = (x[None], self.anchor[None], 0) if self.floors is None else (x, self.anchor, self.floors)
        moved, size = self.algebra.movement(now, before, self.where)
        self.movement = float((moved / np.maximum(size, floors + 1e-30)).max())
        return self.movement <= share * self.tolerance

    def _share_by_now(self) -> float:
        """Of a window's change, that a run which settles briskly has made by this iteration."""
        elapsed = min((self.count - self.opened) / self.WINDOW, 1)
        return (1 - self.SLOWING**elapsed) / (1 - self.SLOWING)

    def _open_window(self, x: Array, progress: Progress) -> None:
        length = self.count // (2 if self.count <= self.watchful else 4)
        self.opened, self.due = self.count, self.count + max(self.WINDOW, length)
        self.anchor_objective = progress.objective
        if self.anchor is None:
            self.anchor = x.copy()
        else:
            np.copyto(self.anchor, x)


def run(
    solver: Solver,
    history: History,
    limit: int,
    clock: Callable[[], float],
    settling: Settling | None = None,
    callback: Callable[[Any], object] | None = None,
    ceiling: Callable[[], float] = lambda: math.inf,
) -> None:
    """Step until `history` has `limit` entries, or has converged. An objective above `ceiling()` is divergence."""
    while len(history.objective) < limit and not history.converged:
        with np.errstate(over="ignore", invalid="ignore"):
            progress = solver.step()
        if not (math.isfinite(progress.objective + progress.residual) and progress.objective <= ceiling()):
            raise Diverged(f"the solver diverged at iteration {len(history.objective) + 1}")
        history.converged = settling is not None and settling(solver.x, progress)
        history.objective.append(progress.objective)
        history.seconds.append(clock())
        if progress.gap is not None:
            history.gap.append(progress.gap)
        if callback is not None:
            callback(solver)
        if solver.stalled and settling is None:
            break
