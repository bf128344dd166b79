"""One reconstruction, from top to bottom: load, start, solve, assess, and find the error bars."""

import gc
import logging
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrecon.backend.base import Unavailable
from ctrecon.backend.cuda import CudaBackend
from ctrecon.backend.ranks import Ranks
from ctrecon.backend.selection import choose_backend
from ctrecon.errors import InputError, RunError
from ctrecon.io.inputs import keep_off
from ctrecon.io.output import claim
from ctrecon.model import fit
from ctrecon.model.memory import size_text
from ctrecon.reconstruction import methods, quick_look
from ctrecon.reconstruction.assessment import assess, warn
from ctrecon.reconstruction.callbacks import Callback, call_back
from ctrecon.reconstruction.checkpoint import read_header, verify
from ctrecon.reconstruction.forecast import compile_ahead
from ctrecon.reconstruction.interrupts import Interrupted, Signals, answered
from ctrecon.reconstruction.keeping import Keeper
from ctrecon.reconstruction.maps import Collector
from ctrecon.reconstruction.method import IterativeMethod, Method
from ctrecon.reconstruction.options import Options, per_material
from ctrecon.reconstruction.provenance import Provenance
from ctrecon.reconstruction.result import Result
from ctrecon.reconstruction.schedule import Schedule
from ctrecon.reconstruction.setup import load, make_plan
from ctrecon.reconstruction.sweep_files import SweepFiles
from ctrecon.reconstruction.uncertainty import ErrorBars, without_error_bars
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.scan.scan import Scan
from ctrecon.solvers import History

log = logging.getLogger("ctrecon")


@dataclass(frozen=True)
class Job:
    """What was asked for.

    Attributes:
        each: The options of each solve, which differ in strength alone. Each solve starts from the one before.
        save: A command's way to write a result. The first rank then calls it, and is the only one to get the maps.
        sweep: Where a sweep keeps its results.
    """

    each: list[Options]
    callback: Callback | None = None
    comm: Any = None
    save: Callable[[Result], object] | None = None
    sweep: SweepFiles | None = None


def run(scan: Scan, job: Job) -> list[Result]:
    """A result for each of the job's options."""
    options, ranks = job.each[0], Ranks(job.comm)
    # A rank that stops by itself leaves the others waiting, unless it is a command's, which ends them all.
    with answered(options.checkpoint is not None, abrupt=ranks.size == 1 or job.save is not None) as signals:
        with signals.at_once(_before_solving(options)):
            work = _Run(scan, job, ranks, signals)
        while True:
            try:
                with work.on_backend():
                    results = work.attempt()
                work.unload()
                return results
            except Exception as error:
                work.rescue()
                if not work.backend.is_full(error):
                    raise
                reason = str(error).partition("\n")[0].rstrip(".")
            work.make_room(reason)  # here, where the traceback no longer holds the arrays


def _before_solving(options: Options) -> str:
    if options.resume:
        return "stopped before the first iteration. What was saved earlier is as it was; go on with --resume"
    return "stopped before the first iteration, with nothing yet to save"


class _Run:
    def __init__(self, whole: Scan, job: Job, ranks: Ranks, signals: Signals) -> None:
        options = job.each[0]
        self.job, self.ranks, self.signals, self.kind = job, ranks, signals, methods.find(options.solver)
        self.keeper = Keeper(ranks, signals)
        self.whole, self.scan = whole, quick_look.scan_for(whole, options)
        for key in ("weight", "tv_limit"):
            per_material(getattr(options, key) or [1], len(whole.materials), key)
        self._look_at_checkpoint(options)
        self.backend = choose_backend(options.backend, options.precision, options.threads, ranks)
        log.info(
            "Back end: %s%s.", self.backend.describe(), f" on each of {ranks.size} ranks" if ranks.size > 1 else ""
        )
        if isinstance(self.backend, CudaBackend) and ranks.size > 1:
            log.info("Sums over ranks go through: %s.", ranks.use_device(self.backend.xp, self.backend.address))
        self.provenance = Provenance(whole, options, self.backend, ranks)
        self.footprint = self.kind.footprint(options, self.scan.grid.dims, len(whole.materials))
        self.plan = make_plan(self.scan, options, self.footprint, self.backend, ranks)
        self.solved: Schedule | None = None  # one that has ended, while its state is still whole
        self.zero = time.perf_counter() - self.backend.compile_seconds

    def attempt(self) -> list[Result]:
        each, sweep = self.job.each, self.job.sweep
        with self.signals.at_once(_before_solving(each[0])):
            self.load(each[0])
            results = sweep.ended(self.problem) if sweep and self.keeper.goes_on(each[0]) else []
            if len(results) < len(each):
                self.start(each[0])
                if results:
                    self.solve(self.kind(self.setup, each[len(results) - 1]), has_ended=True)
        for n in range(len(results), len(each)):
            if self.keeper.is_asked_to_stop():
                left = f"stopped after {n} of {len(each)} strengths; go on with --resume"
                raise Interrupted(left if n else _before_solving(each[0]))
            method = self.kind(self.setup, each[n])
            self.solve(method)
            results.append(self.finish(method, n))
            self.zero += self.clock()
        if self.signals.received and self.ranks.rank == 0:
            log.warning("the run was asked to stop as it ended. Its result is whole.")
        return results

    def load(self, options: Options) -> None:
        compile_ahead(self.backend, self.scan, options)
        cleaning = Cleaning.ALL
        if options.checkpoint and self.keeper.can_resume(options) and not self.job.sweep:
            cleaning = read_header(options.checkpoint).cleaning  # a run goes on with the corrections that it began with
        self.problem = problem = load(self.scan, options, self.footprint, self.backend, self.ranks, self.plan, cleaning)
        self.collector = Collector(problem, everywhere=self.job.save is None)
        alike = fit.separation(self.scan, problem.loaded).warnings()
        self.warnings, self.separable = warn(self.ranks, problem.warnings + alike), not alike

    def start(self, options: Options) -> None:
        self.setup = self.kind.set_up(self.problem, options)
        self.warnings += warn(self.ranks, self.setup.warnings)
        self.backend.release_memory()  # the FFT's workspaces

    def solve(self, method: Method, has_ended: bool = False) -> None:
        """One that `has_ended` in an earlier run is only restored, for the next to start from."""
        options, resume = method.options, self.keeper.can_resume(method.options)
        self.solved = None
        if not isinstance(method, IterativeMethod):
            if resume and options.checkpoint:
                read_header(options.checkpoint).check_scan(self.problem)
            self.x = np.maximum(method.take_start(), 0) if options.nonnegative else method.take_start()
            return
        schedule = Schedule(method, self.clock)
        if schedule.checkpoint:
            schedule.checkpoint.has_ended = has_ended
        self.keeper.begin(self.problem, options, resume)
        # A sweep's last maps are handed over, so that they are not held beside the solver's.
        self.x = schedule.solve(vars(self).pop("x", None), lambda: self._after_iteration(schedule), resume)
        self.solved = schedule

    def finish(self, method: Method, n: int) -> Result:
        """The result of the nth solve, which has just ended. It is saved where the job says."""
        options, schedule, is_last = method.options, self.solved, n == len(self.job.each) - 1
        history = schedule.history if schedule else History([self.problem.loss(self.x)], [self.clock()], converged=True)
        seconds = self.clock() + (schedule.earlier if schedule else 0)
        self._save_if_needed_later(options, is_last)
        result = assess(self.scan, method, self.x, schedule, history, self.separable, self.provenance.record())
        result.solve_seconds, result.warnings = seconds, self.warnings + result.warnings
        quick_look.mark_found_axes(self.whole, result.settings["axes"])
        # A caller in Python may lose what is returned, as it too was asked to stop.
        if schedule and not (self.job.save or self.job.sweep) and self.keeper.is_asked_to_stop():
            self.keeper.stop(schedule)
        self._free_solver(is_last)
        result.materials = self.collector.maps(self.x)
        if options.uncertainty:
            self._deliver(without_error_bars(result), n)
            ErrorBars(method, schedule, self.collector, self.keeper, self.clock).add_to(result, self.x)
        self._deliver(result, n)
        return result

    def rescue(self) -> None:
        """After a failure in the closing steps, keep the solve."""
        if self.solved and self.ranks.size == 1:  # any others are waiting in a sum, and cannot be told
            with suppress(MemoryError), self.backend.active():
                self.keeper.save_if_possible(self.solved)

    def make_room(self, reason: str) -> None:
        """After the device was found full: plan smaller parts, to go on from the last checkpoint, or else stop.

        An iteration that was broken off has changed only some of the multipliers, so its state is of no use.
        """
        self.unload()
        self.keeper.is_retrying = True
        options, saved = self.job.each[0], [each.checkpoint for each in self.job.each if self.keeper.can_resume(each)]
        full = f"the GPU ran out of memory ({reason})"
        kept = f". The last saved state is in {saved[-1]}; go on with --resume" if saved else ""
        if self.ranks.size > 1:
            raise RunError(f"{full}. Give a lower max_memory than {size_text(self.plan.peak)}{kept}")
        try:
            self.plan = make_plan(self.scan, options, self.footprint, self.backend, self.ranks, failed=self.plan)
        except InputError as refusal:
            raise RunError(f"{full}. {refusal}{kept}") from None
        log.warning("%s. The run goes on in smaller parts, from %s.", full, "its checkpoint" if saved else "the start")

    def unload(self) -> None:
        """Give a GPU its memory back."""
        self.solved = None
        for name in ("problem", "collector", "setup", "x"):
            vars(self).pop(name, None)
        if self.backend.name == "cuda":
            gc.collect()
            self.backend.release_memory()

    def clock(self) -> float:
        """Seconds of work. Compiling kernels, saving checkpoints and the user's callback do not count."""
        return time.perf_counter() - self.backend.compile_seconds - self.zero

    @contextmanager
    def on_backend(self) -> Iterator[None]:
        try:
            with self.backend.active():
                yield
        except Unavailable as error:
            raise RunError(f"the {self.backend.name} back end failed: {error}") from None

    def _look_at_checkpoint(self, options: Options) -> None:
        if not (path := options.checkpoint):
            return
        keep_off(self.whole.files(), [path])
        claim(path)
        if options.resume and not self.job.sweep:
            if path.exists():
                verify(path, self.ranks)  # now, rather than after the scan has been loaded
            else:
                log.info("There is no checkpoint at %s, so the run starts from the beginning.", path)

    def _after_iteration(self, schedule: Schedule) -> None:
        paused = self.clock()
        try:
            self.keeper.after_iteration(schedule)
            if self.job.callback:
                call_back(self.job.callback, schedule, self.collector)
        finally:
            self.zero += self.clock() - paused

    def _save_if_needed_later(self, options: Options, is_last: bool) -> None:
        schedule = self.solved
        if schedule is None:
            if options.uncertainty and options.checkpoint:  # there is no state, but it says whose the replicates are
                self.keeper.save_header(self.problem, options)
        elif options.checkpoint_every and not schedule.history.converged:  # more iterations may be wanted
            self.keeper.save(schedule)
        elif options.uncertainty or not is_last:
            self.keeper.save_if_possible(schedule)

    def _free_solver(self, is_last: bool) -> None:
        """The maps are about to be collected. A sweep's next solve starts from the multipliers."""
        if self.solved:
            del self.solved.solver, self.solved.settling
        self.solved = None
        if is_last:
            self.setup.forget()

    def _deliver(self, result: Result, n: int) -> None:
        if self.job.sweep:
            self.job.sweep.save(self.problem, n, result)
        if self.job.save and self.ranks.rank == 0:
            self.job.save(result)
        self.ranks.gather(None)  # a rank that left at a signal would have the launcher end the one that is writing
