"""One reconstruction, from top to bottom: load, start, solve, assess."""

import gc
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.backend.base import Unavailable
from ctrecon.backend.cuda import CudaBackend
from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import choose_backend
from ctrecon.errors import InputError, RunError
from ctrecon.io.output import claim
from ctrecon.model import fit
from ctrecon.model.memory import size_text
from ctrecon.reconstruction import methods, uncertainty
from ctrecon.reconstruction.checkpoint import stored_cleaning
from ctrecon.reconstruction.interrupts import Interrupted
from ctrecon.reconstruction.method import IterativeMethod, Method
from ctrecon.reconstruction.options import Options, per_material
from ctrecon.reconstruction.resolution import resolution
from ctrecon.reconstruction.result import Result
from ctrecon.reconstruction.schedule import Schedule
from ctrecon.reconstruction.setup import load, make_plan
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.scan.portable import rebased
from ctrecon.scan.scan import Scan
from ctrecon.solvers import History

_ENOUGH_ITERATIONS = 20  # after which a large misfit is the model's fault, even if the run has not converged
_SECONDS_AT_RISK = (
    600  # of work on a GPU, after which a checkpoint is saved unasked: another process may fill the device
)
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


def run(scan: Scan, each: list[Options], callback: Callback | None, comm: Any, signals: list[int]) -> list[Result]:
    """A result for each of the options, which differ in strength alone. Each solve starts from the one before."""
    work = _Run(scan, each[0], Ranks(comm), signals)
    while True:
        try:
            with work.on_backend():
                results = work.attempt(each, callback)
            work.unload()
            return results
        except Exception as error:
            if not work.backend.is_full(error):
                raise
            reason = str(error).partition("\n")[0].rstrip(".")
        work.make_room(each[0], reason)  # here, where the traceback no longer holds the arrays


class _Run:
    def __init__(self, scan: Scan, options: Options, ranks: Ranks, signals: list[int]) -> None:
        self.scan, self.ranks, self.signals, self.kind = scan, ranks, signals, methods.find(options.solver)
        for key in ("weight", "tv_limit"):
            per_material(getattr(options, key) or [1], len(scan.materials), key)
        self.resume = bool(options.resume and options.checkpoint and options.checkpoint.exists())
        if options.checkpoint:
            claim(options.checkpoint)
            if options.resume and not self.resume:
                log.info("There is no checkpoint at %s, so the run starts from the beginning.", options.checkpoint)
        self.backend = choose_backend(options.backend, options.precision, options.threads, ranks)
        log.info(
            "Back end: %s%s.", self.backend.describe(), f" on each of {ranks.size} ranks" if ranks.size > 1 else ""
        )
        if isinstance(self.backend, CudaBackend) and ranks.size > 1:
            log.info("Sums over ranks go through: %s.", ranks.use_device(self.backend.xp, self.backend.address))
        self.footprint = self.kind.footprint(options, scan.grid.dims, len(scan.materials))
        self.plan = make_plan(scan, options, self.footprint, self.backend, ranks)
        self.solved: Schedule | None = None  # one that has ended, while its state is still whole
        self.zero, self.last_saved = time.perf_counter() - self.backend.compile_seconds, 0.0

    def attempt(self, each: list[Options], callback: Callback | None) -> list[Result]:
        self.load(each[0])
        self.start(each[0])
        results = []
        for options in each:
            method = self.kind(self.setup, options)
            self.solved = self.solve(method, callback)
            results.append(self.assess(method, self.solved))
        return results

    def make_room(self, options: Options, reason: str) -> None:
        """After the device was found full: plan smaller parts, to go on from the last checkpoint, or else stop.

        An iteration that was broken off has changed only some of the multipliers, so its state is of no use.
        """
        if self.solved and self.ranks.size == 1:
            with suppress(MemoryError):
                self._save(self.solved)
        self.unload()
        full = f"the GPU ran out of memory ({reason})"
        kept = f". The last saved state is in {options.checkpoint}; go on with --resume" if self.resume else ""
        if self.ranks.size > 1:  # the others are waiting in a sum, and cannot be told
            raise RunError(f"{full}. Give a lower max_memory than {size_text(self.plan.peak)}{kept}")
        try:
            self.plan = make_plan(self.scan, options, self.footprint, self.backend, self.ranks, failed=self.plan)
        except InputError as refusal:
            raise RunError(f"{full}. {refusal}{kept}") from None
        log.warning(
            "%s. The run goes on in smaller parts, from %s.", full, "its checkpoint" if self.resume else "the start"
        )

    def unload(self) -> None:
        """Give a GPU its memory back."""
        self.solved = None
        for name in ("problem", "setup", "x"):
            vars(self).pop(name, None)
        if self.backend.name == "cuda":
            gc.collect()
            self.backend.release_memory()

    def load(self, options: Options) -> None:
        cleaning = stored_cleaning(options.checkpoint) if self.resume and options.checkpoint else Cleaning.ALL
        self.problem = problem = load(self.scan, options, self.footprint, self.backend, self.ranks, self.plan, cleaning)
        alike = fit.separation(self.scan, problem.loaded).warnings()
        self.warnings, self.separable = self._warn(problem.warnings + alike), not alike

    def start(self, options: Options) -> None:
        self.setup = self.kind.set_up(self.problem, options)
        self.warnings += self._warn(self.setup.warnings)
        self.x = self.setup.start
        self.backend.release_memory()  # the FFT's workspaces

    def solve(self, method: Method, callback: Callback | None) -> Schedule | None:
        options = method.options
        if not isinstance(method, IterativeMethod):
            self.x = np.maximum(self.x, 0) if options.nonnegative else self.x
            return None
        schedule = Schedule(method, self.clock)
        self.x = schedule.solve(self.x, lambda: self._after_iteration(schedule, callback), self.resume)
        if options.checkpoint_every and (options.uncertainty or not schedule.history.converged):  # there is more to do
            self._save(schedule)
        return schedule

    def assess(self, method: Method, schedule: Schedule | None) -> Result:
        options, problem = method.options, self.problem
        history = schedule.history if schedule else History([problem.loss(self.x)], [self.clock()], converged=True)
        seconds, maps = self.clock() + (schedule.earlier if schedule else 0), self._maps(self.x)
        if not all(np.isfinite(image).all() for image in maps.values()):
            raise RunError("the maps are not finite. Check the scan with `ctrecon inspect`")
        residuals, misfit = fit.residuals(problem, self.x)
        sharpness = resolution(method, self.x)
        warnings = sharpness.warnings
        if schedule:
            warnings += schedule.warnings
            if schedule.tolerance and not history.converged:
                warnings.append(f"the run ended after {len(history.objective)} iterations, before it had converged.")
            if (history.converged or len(history.objective) >= _ENOUGH_ITERATIONS) and not options.published:
                warnings += fit.misfit_warnings(residuals, problem.reading.diagnosis, self.separable)
        curves = {"objective": history.objective, "seconds": history.seconds, "gap": history.gap}
        result = Result(
            maps,
            problem.grid.pixel * 10,
            self.scan.materials,
            solver=options.solver,
            backend=self.backend.name,
            converged=history.converged,
            solve_seconds=seconds,
            relative_misfit=misfit,
            history={name: np.array(values) for name, values in curves.items() if values},
            settings=self._settings(options),
            warnings=self.warnings + self._warn(warnings),
            residuals=[asdict(residual) for residual in residuals],
            corrections=[asdict(correction) for correction in problem.reading.corrections],
            resolution_mm=sharpness.mm,
            _scan=self.scan,
        )
        if options.uncertainty:
            began, self.solved = self.clock(), None
            found = uncertainty.replicates(method, self.x, schedule, lambda: self._stop_if_asked(None))
            result.replicates = dict(zip(maps, found[:, :, *problem.reading.window].swapaxes(0, 1), strict=True))
            result.uncertainty = {name: images.std(0, ddof=1) for name, images in result.replicates.items()}
            result.solve_seconds += self.clock() - began
        self.zero += self.clock()
        self.solved = None
        return result

    def clock(self) -> float:
        """Seconds of work. Compiling kernels and the user's callback do not count."""
        return time.perf_counter() - self.backend.compile_seconds - self.zero

    @contextmanager
    def on_backend(self) -> Iterator[None]:
        try:
            with self.backend.active():
                yield
        except Unavailable as error:
            raise RunError(f"the {self.backend.name} back end failed: {error}") from None

    def _after_iteration(self, schedule: Schedule, callback: Callback | None) -> None:
        history, every = schedule.history, schedule.options.checkpoint_every
        count, paused = len(history.objective), self.clock()
        self._stop_if_asked(schedule)
        if (every and count % every == 0) or self._too_much_at_risk():
            self._save(schedule)
        try:
            if callback:
                figures = (count, schedule.limit, history.objective[-1], history.seconds[-1])
                callback(Iteration(*figures, lambda: self._maps(schedule.answer())))
        finally:
            self.zero += self.clock() - paused

    def _too_much_at_risk(self) -> bool:
        return self.backend.name == "cuda" and any(self.ranks.gather(self.clock() > self.last_saved + _SECONDS_AT_RISK))

    def _save(self, schedule: Schedule) -> None:
        schedule.save()
        self.resume, self.last_saved = schedule.checkpoint is not None, self.clock()

    def _stop_if_asked(self, schedule: Schedule | None) -> None:
        if any(self.ranks.gather(bool(self.signals))):
            if schedule is None:
                raise Interrupted("stopped while estimating the uncertainty")
            schedule.save()
            raise Interrupted(
                f"stopped after iteration {len(schedule.history.objective)}. The state is in "
                f"{schedule.options.checkpoint}; go on with --resume"
            )

    def _settings(self, options: Options) -> dict[str, Any]:
        beams = [acquisition.summary() for acquisition in self.scan.acquisitions]
        scan = rebased(self.scan.description, self.scan.folder, None)
        projectors = [group.choice.name for group in self.problem.groups]
        settings = {"options": options.stored(), "scan": scan, "beams": beams, "projectors": projectors}
        settings["axes"] = [loaded.axis_summary() for loaded in self.problem.loaded]
        return settings | {"scan_format": self.scan.format}

    def _maps(self, x: Array) -> dict[str, np.ndarray]:
        x = x[:, *self.problem.reading.window]
        return {material.name: to_host(image).copy() for material, image in zip(self.scan.materials, x, strict=True)}

    def _warn(self, warnings: list[str]) -> list[str]:
        if self.ranks.rank == 0:
            for warning in warnings:
                log.warning("%s", warning)
        return list(warnings)
