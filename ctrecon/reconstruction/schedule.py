"""Takes a solver from the start image to the end: the prior's stages, recovery from divergence, and checkpoints."""

import logging
import math
from collections.abc import Callable

import numpy as np

from ctrecon.arrays import Array
from ctrecon.io.progress import Phase, phase
from ctrecon.reconstruction.checkpoint import Checkpoint
from ctrecon.reconstruction.method import IterativeMethod
from ctrecon.reconstruction.priors.base import Stages
from ctrecon.reconstruction.setup import Stage, object_mask
from ctrecon.solvers import Diverged, History
from ctrecon.solvers.loop import Settling, Solver, run

TOLERANCE = 0.01
_USUAL_ITERATIONS = {2: 35, 3: 18}  # of the default solver on the textured bodies, by the image's axes
_WATCHFUL_ITERATIONS = 24  # of the defaults in a volume, where a pass costs far more than a look at the maps
_LEAST_ATTENUATION = 0.1  # of the whole image's: a map that is nearly empty is judged against this
_ROUNDING = 1e-7  # of the counts: an objective below this, a misfit of 0.05 %, is judged as if it were this large
# An objective this many times the first is divergence. The papers' iterations swing widely on their way down.
_CEILING, _PUBLISHED_CEILING = 30, 1e6
_SWING = 1.02  # times the least objective so far, above which soft sweeps are given up
log = logging.getLogger("ctrecon")


class _Swinging(Exception):
    """Ends a run of iterations."""


class Schedule:
    solver: Solver
    settling: Settling

    def __init__(self, method: IterativeMethod, clock: Callable[[], float] = lambda: 0.0) -> None:
        self.method, self.problem, self.options, self.clock = method, method.problem, method.options, clock
        self.history = History()
        self.warnings: list[str] = []
        self.earlier = 0.0  # seconds of the run that this one resumes
        options = self.options
        self.tolerance = (0 if options.published else TOLERANCE) if options.tolerance is None else options.tolerance
        stages = Stages() if options.published else method.prior.stages(method.smooths_the_prior)
        self.stage = Stage()
        self.warm_up = min(stages.warm_up * method.pace, self.limit // 2)
        self.levels, self.level_length = stages.levels, stages.level_length * method.pace
        self.stage.convex = self.warm_up > 0
        self.object: Array | None = None  # the pixels in which convergence is judged
        self.checkpoint = None
        if options.checkpoint:
            self.checkpoint = Checkpoint(options.checkpoint, options, method.setup.prior_store)

    @property
    def limit(self) -> int:
        return self.options.iterations or self.method.iteration_limit(self.stage)

    def end_of(self, stage: Stage) -> int:
        """The iteration after which that stage gives way to the next, or the run stops."""
        if stage.convex:
            return self.warm_up
        if stage.level < self.levels:
            return min(self.warm_up + self.level_length * (stage.level + 1), self.limit)
        return self.limit

    def solve(
        self, x: Array | None = None, callback: Callable[[], object] = lambda: None, resume: bool = False
    ) -> Array:
        """From `x`, or else the method's start image, of which no copy is then kept beside the solver's.

        `callback` is called after each iteration, and may end the run with StopIteration.
        """
        x = self.method.take_start() if x is None else x
        if resume and self.checkpoint:
            self._resume(x, self.checkpoint)
        else:
            is_fresh = not (self.options.published or self.method.setup.prior_store)
            x = self.method.prior.denoised(x) if is_fresh else x
            self.object = object_mask(self.problem, x)
            passes = self.method.take_rough_steps(x) if is_fresh else 0
            self._begin(x)
            self.settling.count = passes  # its windows grow with the length of the run
        del x
        with phase("Solving", self._iterations_left()) as solving:
            self._run_stages(solving, callback)
        return self.answer()

    def _resume(self, x: Array, checkpoint: Checkpoint) -> None:
        history = self.history
        self.stage = checkpoint.read_stage(self.problem)
        self.solver, self.settling = self.method.solver_to_restore(x, self.stage), self._new_settling()
        checkpoint.restore(self.problem, self.solver, self.settling, history)
        saved = self.settling.where  # older checkpoints have none
        self.object = self.settling.where = object_mask(self.problem, self.solver.x) if saved is None else saved > 0
        log.info("Resuming after iteration %d.", len(history.objective))
        self.earlier = max(history.seconds[-1] - self.clock(), 0.0) if history.seconds else 0.0

    def _iterations_left(self) -> int:
        """A guess, for the time left: most runs take the usual number, and a slower one a quarter more than so far."""
        done = len(self.history.objective)
        usual = _USUAL_ITERATIONS[self.problem.grid.dims] * self.method.pace
        expected = max(usual, done + done // 4 + 1) if self.tolerance else self.limit
        return min(expected, self.limit) - done

    def _run_stages(self, solving: Phase, callback: Callable[[], object]) -> None:
        options, history = self.options, self.history

        def after(solver: Solver) -> None:
            if math.isinf(self.stage.ceiling):
                room = _PUBLISHED_CEILING if options.published else _CEILING
                self.stage.ceiling = room * max(history.objective[-1], self.problem.measurements / 2)
            history.converged = history.converged and self.method.prior.is_met(solver.x, self.tolerance)
            solving.total = solving.done + 1 + self._iterations_left()
            solving.detail = f"iteration {len(history.objective)} of at most {self.limit}"
            solving.advance()
            callback()
            if self._is_swinging():
                raise _Swinging

        while True:
            if self._is_swinging():
                log.info("The objective has risen, so the steps will be stiffer.")
                self.stage.stiff = True
                self._begin(self.solver.x)
            limit = self.end_of(self.stage)
            try:
                run(self.solver, history, limit, self._seconds, self._judge(), after, self._ceiling)
            except StopIteration:
                break
            except _Swinging:
                continue
            except Diverged as error:
                self._take_care(error)
            else:
                if history.converged or limit == self.limit:
                    break
                self.stage = self.stage.following()
                self._begin(self.solver.x)
                continue
            self._begin_again()  # here, where the traceback no longer holds the solver

    def _is_swinging(self) -> bool:
        """Under x ≥ 0 a rise shows nothing, as the objective climbs while that constraint takes hold."""
        objective = self.history.objective
        if self.options.nonnegative or not 0 < len(objective) < self.limit:
            return False
        return objective[-1] > _SWING * min(objective) and self.method.steps_softly(self.stage)

    def repeat(self, x: Array, steps: int) -> Array:
        """Go through the stages again from `x`, for `steps` iterations in all, on whatever signal there now is."""
        self.method.setup.forget()
        stage, done = Stage(convex=self.warm_up > 0, stiff=self.stage.stiff, cautious=self.stage.cautious), 0
        while done < steps:
            solver = self.method.solver(x, stage)
            done += len(solver.solve(min(self.end_of(stage), steps) - done).objective)
            if solver.stalled and not stage.convex:
                return solver.x
            x, stage = solver.x, stage.following()
            del solver
        return x

    def answer(self) -> Array:
        x = self.solver.answer()
        return np.maximum(x, 0) if self.options.nonnegative else x

    def save(self) -> None:
        if self.checkpoint:
            self.checkpoint.save(self.problem, self.stage, self.solver, self.settling, self.history)

    def _ceiling(self) -> float:
        return self.stage.ceiling

    def _seconds(self) -> float:
        return self.clock() + self.earlier

    def _judge(self) -> Settling | None:
        return self.settling if self.tolerance and not self.stage.convex else None

    def _let_go(self) -> None:
        """Free the memory of one solver before the next is made."""
        for name in ("solver", "settling"):
            vars(self).pop(name, None)

    def _begin(self, x: Array) -> None:
        self._let_go()
        self.solver, self.settling = self.method.solver(x, self.stage), self._new_settling()

    def _begin_again(self) -> None:
        self._let_go()
        self.method.setup.forget()
        x = self.method.prior.denoised(self.method.take_start())
        self.method.setup.forget()  # the denoising's multipliers too, which suit longer steps
        self._begin(x)

    def _new_settling(self) -> Settling:
        statistics = self.method.statistics
        floors = _LEAST_ATTENUATION * statistics.level / self.problem.typical
        floors = np.maximum(floors, self.method.prior.noise_left * statistics.deviations())
        least, algebra = _ROUNDING * statistics.counts, self.problem.backend.algebra
        is_brisk = self.problem.grid.dims == 3 and self.method.pace == 1 and self.options.aligned
        watchful = _WATCHFUL_ITERATIONS if is_brisk else 0
        return Settling(self.tolerance, floors, least, self.object, algebra, watchful=watchful)

    def _take_care(self, error: Diverged) -> None:
        if remedy := self.method.remedy(self.stage):
            raise Diverged(f"{error}{remedy}")
        self.warnings.append(f"{error}, and began again with cautious steps.")
        self.stage.cautious = True
