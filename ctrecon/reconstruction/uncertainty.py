"""The parametric bootstrap: solve again on counts drawn afresh from the fitted model."""

import logging
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.io.progress import steps
from ctrecon.model.problem import Problem
from ctrecon.reconstruction.interrupts import Interrupted
from ctrecon.reconstruction.keeping import Keeper
from ctrecon.reconstruction.maps import Collector, Stack
from ctrecon.reconstruction.method import MOST_REPLICATES, Method
from ctrecon.reconstruction.noise import draw_counts
from ctrecon.reconstruction.origin import Origin
from ctrecon.reconstruction.pieces import Pieces
from ctrecon.reconstruction.result import Result
from ctrecon.reconstruction.schedule import Schedule

UNFINISHED = "unfinished"  # among the settings of a result whose error bars are still to come
_BUDGET = 8.0  # in reconstructions
_LEAST_REPLICATES = 8
_MOST_PHOTONS = 1e18
log = logging.getLogger("ctrecon")


def kept_replicates(checkpoint: Path) -> Pieces:
    return Pieces(checkpoint.with_name(f"{checkpoint.name.removesuffix('.h5')}.replicates"))


def without_error_bars(result: Result) -> Result:
    """What is saved while they are being found."""
    options = result.settings["options"] | {"uncertainty": False}
    warning = "these maps are final, but their error bars were not finished. The same command with --resume adds them."
    settings = result.settings | {"options": options, UNFINISHED: True}
    return replace(result, settings=settings, warnings=[*result.warnings, warning])


class ErrorBars:
    """It overwrites the problem's signal. With a checkpoint, each replicate is saved as it ends."""

    def __init__(
        self,
        method: Method,
        schedule: Schedule | None,
        collector: Collector,
        keeper: Keeper,
        clock: Callable[[], float],
    ) -> None:
        self.method, self.problem, self.options, self.schedule = method, method.problem, method.options, schedule
        self.collector, self.keeper, self.clock = collector, keeper, clock
        self.count, self.iterations = _effort(schedule) if schedule else (_LEAST_REPLICATES, 0)
        self.pieces = kept_replicates(self.options.checkpoint) if self.options.checkpoint else None
        solve = {"iterations": len(schedule.history.objective), "warm_up": schedule.warm_up} if schedule else {}
        self.origin = Origin.of(self.problem, self.options.defining() | solve)
        materials, *grid = collector.shape
        self.found = Stack((materials, self.count, *grid)) if collector.receives else None
        self.seconds: dict[int, float] = {}  # that each of those which have ended took

    def add_to(self, result: Result, x: Array) -> None:
        """Each replicate is solved from `x`."""
        log.info("Estimating the uncertainty from %d resampled scans.", self.count)
        if self.keeper.goes_on(self.options):
            self._read_saved()
        if waiting := [n for n in range(self.count) if n not in self.seconds]:
            began = self.clock()
            with self.keeper.signals.at_once(self._stopped()):
                x = self._fit_signal(x)
            for n in steps(waiting, "Error bars"):
                self._solve(x, n, began)
                began = self.clock()
        result.solve_seconds += sum(self.seconds.values())
        if self.found is not None:
            result.replicates = self.collector.by_name(self.found.array())
            result.uncertainty = self.collector.by_name(_deviations(self.found))

    def _fit_signal(self, x: Array) -> Array:
        """Returns the maps that the scans are drawn from."""
        if (schedule := self.schedule) and schedule.levels and schedule.warm_up:
            # A cusp snaps edges to whole pixels. Scans of that image would lack the partly filled ones that noise
            # flips, so its edges are first softened under TV.
            x = schedule.repeat(x, schedule.warm_up)
        for _, part in self.problem.each_part():
            part.fitted = part.expected(part.projector.forward(x))
        return x

    def _solve(self, x: Array, n: int, began: float) -> None:
        if self.keeper.is_asked_to_stop():
            raise Interrupted(self._stopped())
        with self.keeper.signals.at_once(self._stopped()):
            _draw_signal(self.problem, n)
            if self.schedule:
                image = self.schedule.repeat(x, self.iterations)
            else:
                image = self.method.start_image(self.problem, self.options).start
        self.method.setup.forget()  # which frees the multipliers before the maps are collected
        if self.options.nonnegative:
            image = np.maximum(image, 0)
        maps = self.collector.collect(image)
        self.seconds[n] = self.clock() - began
        if maps is None:
            return
        if self.pieces and self.problem.ranks.rank == 0:
            self.pieces.save(str(n), {"maps": maps}, {"origin": self.origin.stored(), "seconds": self.seconds[n]})
        self._put(n, maps)

    def _put(self, n: int, maps: Any) -> None:
        assert self.found
        for material, *slices in np.ndindex(maps.shape[:-2]):
            self.found.put((material, n, *slices), maps[material, *slices])

    def _read_saved(self) -> None:
        with self.keeper.signals.at_once("stopped while reading the saved replicates; go on with --resume"):
            for n in range(self.count):
                seconds = self.problem.ranks.gather(self._read(n))
                if None not in seconds:
                    self.seconds[n] = seconds[0]
        if self.seconds:
            log.info("%d of them were solved before.", len(self.seconds))

    def _read(self, n: int) -> float | None:
        """The time that it took, or None if it must be solved."""
        if self.found is None:  # this rank has no use for it
            return 0.0

        def take(file: h5py.File, notes: dict[str, Any]) -> float | None:
            if not (self.origin.matches(notes["origin"]) and file["maps"].shape == self.collector.shape):
                return None
            self._put(n, file["maps"])
            return notes["seconds"]

        return self.pieces.read(str(n), take) if self.pieces else None

    def _stopped(self) -> str:
        return (
            f"stopped while estimating the uncertainty. The solve and {len(self.seconds)} of the {self.count} "
            "replicates are saved; go on with --resume"
        )


def _deviations(found: Stack) -> np.ndarray:
    materials, count, *grid = found.shape
    deviations = Stack((materials, *grid))
    for material, *slices in np.ndindex(deviations.shape[:-2]):
        images = [found.get((material, n, *slices)) for n in range(count)]
        deviations.put((material, *slices), np.std(images, 0, ddof=1))
    return deviations.array()


def _draw_signal(problem: Problem, replicate: int) -> None:
    for group, part in problem.each_part():
        photons, fitted = to_host(part.photons()), to_host(part.fitted)
        signal = np.empty_like(fitted)
        for n, view in enumerate(part.views):
            weights = np.maximum(photons[:, n], 1e-20)
            means = (weights * fitted[:, n]).clip(max=_MOST_PHOTONS)
            signal[:, n] = draw_counts(means, [problem.loaded[0].checksum, replicate, group, view]) / weights
        part.signal = problem.backend.array(signal)


def _effort(schedule: Schedule) -> tuple[int, int]:
    """How many replicates fit in the budget, and the iterations of each."""
    done = len(schedule.history.objective)
    iterations = schedule.method.replicate_iterations(done)
    fitting = _BUDGET * (done + 3) / (iterations + 2)  # with the passes that set each solver up
    return int(np.clip(fitting, _LEAST_REPLICATES, MOST_REPLICATES)), iterations
