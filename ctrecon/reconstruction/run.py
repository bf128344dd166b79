"""From a scan to a result: scan -> problem -> solver -> result."""

import logging
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.backend.base import Unavailable
from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import choose_backend
from ctrecon.errors import InputError, RunError, about
from ctrecon.io.output import claim
from ctrecon.model import fit, memory
from ctrecon.model.methods import Methods
from ctrecon.model.overhang import mask_overhang
from ctrecon.model.problem import Problem
from ctrecon.model.start import best_start, start
from ctrecon.reconstruction import interrupts, uncertainty
from ctrecon.reconstruction.checkpoint import resumed
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.priors import per_material
from ctrecon.reconstruction.result import Result
from ctrecon.reconstruction.schedule import Schedule
from ctrecon.scan.portable import rebased
from ctrecon.scan.scan import Scan, load_scan
from ctrecon.solvers import History
from ctrecon.solvers.loop import Solver

log = logging.getLogger("ctrecon")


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


def reconstruct(
    scan: Scan | str | Path, *, callback: Callback | None = None, comm: Any = None, **options: Any
) -> Result:
    """Maps of material density from a scan. The keywords are the command's options, with _ for -.

    `callback` gets an `Iteration` after each, and may raise StopIteration to end the run there. With `comm`, an mpi4py
    communicator, every rank must make this call, and each gets the result.
    """
    chosen = Options.parse(options)
    if chosen.resume and chosen.checkpoint and chosen.checkpoint.is_file():
        chosen = resumed(chosen.checkpoint, chosen)
    with interrupts.deferred(chosen.checkpoint is not None) as signals, _running(scan, chosen, comm, signals) as run:
        return run.solve(chosen, callback)


def sweep(
    scan: Scan | str | Path,
    strengths: Iterable[float] = (0.25, 0.5, 1, 2, 4),
    *,
    callback: Callback | None = None,
    **options: Any,
) -> dict[float, Result]:
    """A result for each strength of the prior. Each solve starts from the one before."""
    for key in ("strength", "published", "uncertainty", "checkpoint", "tv_limit"):
        if options.get(key):
            raise InputError(f"a sweep does not take {key}")
    each = [Options.parse(options | {"strength": strength}) for strength in sorted(set(strengths), reverse=True)]
    if not each or each[0].penalty_name is None:
        raise InputError("a sweep needs a prior, and at least one strength above zero")
    with _running(scan, each[0], None, []) as run:
        results = {chosen.strength: run.solve(chosen, callback) for chosen in each}
    return dict(sorted(results.items()))


@contextmanager
def _running(scan: Scan | str | Path, options: Options, comm: Any, signals: list[int]) -> Iterator["_Run"]:
    run = _Run(scan if isinstance(scan, Scan) else load_scan(scan), options, Ranks(comm), signals)
    try:
        with run.backend.active():
            run.prepare(options)
            yield run
    except Unavailable as error:
        raise RunError(f"the {run.backend.name} back end failed: {error}") from None


class _Run:
    def __init__(self, scan: Scan, options: Options, ranks: Ranks, signals: list[int]) -> None:
        self.scan, self.ranks, self.signals = scan, ranks, signals
        for key in ("weight", "tv_limit"):
            per_material(getattr(options, key) or [1], len(scan.materials), key)
        self.resume = bool(options.resume and options.checkpoint and options.checkpoint.exists())
        if options.checkpoint:
            claim(options.checkpoint)
            if options.resume and not self.resume:
                log.info("There is no checkpoint at %s, so the run starts from the beginning.", options.checkpoint)
        self.backend = choose_backend(options.backend, options.precision, options.threads, ranks)
        log.info("Back end: %s%s.", self.backend.describe(), f" on each of {ranks.size} ranks" * (ranks.size > 1))
        self.warnings: list[str] = []
        self.zero = time.perf_counter() - self.backend.compile_seconds

    def clock(self) -> float:
        """Seconds of work. Compiling kernels and the user's callback do not count."""
        return time.perf_counter() - self.backend.compile_seconds - self.zero

    def prepare(self, options: Options) -> None:
        with about(f"{self.scan.path or 'the scan'}: image"):
            plan = memory.plan(self.scan, options, self.backend, self.ranks)
        waiting = {
            "resident": "",
            "host": ", with views in chunks from the host",
            "disk": ", with views in chunks from disk",
        }
        log.info("Memory: about %s%s.", memory.size_text(plan.peak), waiting[plan.store])
        self.problem = problem = Problem(self.scan, options, self.backend, self.ranks, plan)
        for own in problem.loaded:
            if own.acquisition.placement.find_axis:
                log.info("%s: the axis is at column %.2f.", own.acquisition.label, own.axis)
        self.warnings += self._warn(problem.warnings + fit.separation(self.scan, problem.loaded).warnings())
        if options.solver == "two-step" or options.published:
            self.x, statistics = start(problem, plain=options.solver == "two-step")
        else:
            self.x, statistics = best_start(problem, with_prior=options.penalty_name is not None)
        if options.solver == "two-step":
            if any(len(group.labels) < len(self.x) for group in problem.groups):
                self.warnings += self._warn(
                    ["the acquisitions share no rays, so two-step combines their images; beam hardening stays in."]
                )
        elif not options.published:
            self.warnings += self._warn(mask_overhang(problem, self.x))
        self.methods = Methods(problem, statistics, self.x, options)

    def solve(self, options: Options, callback: Callback | None) -> Result:
        schedule, history, warnings = None, History(converged=True), []
        if options.solver == "two-step":
            self.x = np.maximum(self.x, 0) if options.nonnegative else self.x
            history.objective.append(self.problem.loss(self.x))
            history.seconds.append(self.clock())
        else:
            schedule = Schedule(self.methods, options, self.clock)
            self.x = schedule.solve(self.x, lambda solver: self._after(schedule, solver, callback), self.resume)
            history, warnings = schedule.history, schedule.warnings
            if options.checkpoint_every and (options.uncertainty or not history.converged):  # there is more to do
                schedule.save()
            if not history.converged and schedule.settling.tolerance:
                warnings.append(f"the run ended after {len(history.objective)} iterations, before it had converged.")
        seconds = self.clock() + (schedule.earlier if schedule else 0)
        maps = self._maps(self.x)
        if not all(np.isfinite(image).all() for image in maps.values()):
            raise RunError("the maps are not finite. Check the scan with `ctrecon inspect`")
        residuals, misfit = fit.residuals(self.problem, self.x)
        if schedule and (history.converged or len(history.objective) >= 20) and not options.published:
            warnings += fit.misfit_warnings(residuals)
        result = Result(
            maps,
            self.scan.grid.pixel * 10,
            self.scan.materials,
            solver=options.solver,
            backend=self.backend.name,
            converged=history.converged,
            solve_seconds=seconds,
            relative_misfit=misfit,
            history={
                key: np.array(getattr(history, key)) for key in ("objective", "seconds", "gap") if getattr(history, key)
            },
            settings=self._settings(options),
            warnings=self.warnings + self._warn(warnings),
            residuals=[asdict(residual) for residual in residuals],
        )
        if options.uncertainty:
            began = self.clock()
            found = uncertainty.replicates(self.problem, options, self.x, schedule, lambda: self._stop_if_asked(None))
            result.replicates = dict(zip(maps, found.swapaxes(0, 1), strict=True))
            result.uncertainty = {name: images.std(0, ddof=1) for name, images in result.replicates.items()}
            result.solve_seconds += self.clock() - began
        self.zero += self.clock()
        return result

    def _after(self, schedule: Schedule, solver: Solver, callback: Callback | None) -> None:
        history, every = schedule.history, schedule.options.checkpoint_every
        count, paused = len(history.objective), self.clock()
        self._stop_if_asked(schedule)
        if every and count % every == 0:
            schedule.save()
        try:
            if callback:
                callback(
                    Iteration(
                        count,
                        schedule.limit,
                        history.objective[-1],
                        history.seconds[-1],
                        lambda: self._maps(schedule.answer()),
                    )
                )
        finally:
            self.zero += self.clock() - paused

    def _stop_if_asked(self, schedule: Schedule | None) -> None:
        if any(self.ranks.gather(bool(self.signals))):
            if schedule is None:
                raise interrupts.Interrupted("stopped while estimating the uncertainty")
            schedule.save()
            raise interrupts.Interrupted(
                f"stopped after iteration {len(schedule.history.objective)}. The state is in "
                f"{schedule.options.checkpoint}; go on with --resume"
            )

    def _settings(self, options: Options) -> dict[str, Any]:
        beams = [acquisition.summary() for acquisition in self.scan.acquisitions]
        scan = rebased(self.scan.description, self.scan.folder, None)
        return {"options": options.stored(), "scan": scan, "beams": beams}

    def _maps(self, x: Array) -> dict[str, np.ndarray]:
        return {material.name: to_host(image).copy() for material, image in zip(self.scan.materials, x, strict=True)}

    def _warn(self, warnings: list[str]) -> list[str]:
        for warning in warnings * (self.ranks.rank == 0):
            log.warning("%s", warning)
        return warnings
