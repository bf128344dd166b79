"""The loop that every solver shares: timing, history, callbacks, the guard against divergence, and stopping."""

import math
import time
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ctrecon.arrays import Array, to_host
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
    """A solver is its state and a `step`. `SAVED` names the attributes that a resumed run needs."""

    SAVED: tuple[str, ...] = ("x",)
    x: Array
    stalled = False  # rounding leaves no way downhill

    @abstractmethod
    def step(self) -> Progress: ...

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
    """The test of convergence: x has moved by under `tolerance` over the last fifth of the run.

    A window that grows with the run cannot take slow progress for none. The residual must be small too, so that
    neither can a stalled step. With `floors`, each x[m] is judged alone, and counts as at least that large (rms).
    """

    SAVED = ("anchor", "count", "due")
    WINDOW = 4  # iterations, at least

    tolerance: float
    floors: np.ndarray | None = None
    least_objective: float = 0.0
    anchor: Array | None = None
    count: int = 0
    due: int = 1
    movement: float = math.inf

    def __call__(self, x: Array, progress: Progress) -> bool:
        self.count += 1
        if self.count < self.due:
            return False
        self.due = self.count + max(self.WINDOW, self.count // 4)
        if self.anchor is not None:
            floors = np.zeros(1) if self.floors is None else self.floors
            self.anchor -= x
            moved, size = (to_host((v * v).reshape(len(floors), -1).mean(1)) ** 0.5 for v in (self.anchor, x))
            self.movement = float((moved / np.maximum(size, floors + 1e-30)).max())
        self.anchor = x.copy()
        allowed = self.tolerance * max(abs(progress.objective), self.least_objective)
        return self.movement <= self.tolerance and progress.residual <= allowed


def run(
    solver: Solver,
    history: History,
    limit: int,
    clock: Callable[[], float],
    settling: Settling | None = None,
    callback: Callable[[Any], object] | None = None,
    ceiling: float = math.inf,
) -> None:
    """Step until `history` has `limit` entries, or has converged. An objective above `ceiling` is divergence."""
    while len(history.objective) < limit and not history.converged:
        with np.errstate(over="ignore", invalid="ignore"):
            progress = solver.step()
        if not (math.isfinite(progress.objective + progress.residual) and progress.objective <= ceiling):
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
