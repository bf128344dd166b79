"""Takes a solver from the start image to the end: a warm-up with TV, recovery from divergence, and checkpoints."""

import logging
import math
from collections.abc import Callable

import numpy as np

from ctrecon.arrays import Array, mix
from ctrecon.model.methods import Methods, Stage
from ctrecon.model.problem import Problem
from ctrecon.model.published import published_solver
from ctrecon.penalties.base import REGISTRY
from ctrecon.reconstruction.checkpoint import Checkpoint
from ctrecon.reconstruction.options import Options
from ctrecon.solvers import ADMM, Diverged, History
from ctrecon.solvers.loop import Settling, Solver, run

TOLERANCE = 0.01
# Iterations of the default solver; the others take five times as many.
_WARM_UP, _LEVEL = 12, 5
_LEVELS = 4  # rises of the edges' penalty, without which a prior with a cusp flips small edges on and off for ever
_LEARNING = 30  # iterations after which the default prior keeps its lines, which could otherwise flicker for ever
_RELEARNINGS = 4  # of those lines under L-BFGS, whose objective must stay the same between restarts
_ROUNDING = 1e-7  # of the counts: an objective below this, a misfit of 0.05 %, is judged as if it were this large
_NOISE = 0.2  # of a pixel's noise with no prior: about what a prior leaves of it, at low dose
_OBJECT = 0.3  # of the image's mean attenuation, above which a pixel belongs to the object
log = logging.getLogger("ctrecon")


def iteration_limit(options: Options, cautious: bool = False) -> int:
    quick = options.solver == "admm" and not cautious
    return options.iterations or (1000 if options.published else 300 if quick else 2000)


def _object(problem: Problem, x: Array) -> Array:
    """A mask of the pixels that are not air. It is never empty."""
    attenuation = mix(problem.backend.array(problem.typical[None]), x)[0]
    return attenuation >= min(_OBJECT * float(np.abs(attenuation).mean()), float(attenuation.max()))


class Schedule:
    def __init__(self, methods: Methods, options: Options, clock: Callable[[], float]) -> None:
        self.methods, self.problem, self.options, self.clock = methods, methods.problem, options, clock
        self.history = History()
        self.warnings: list[str] = []
        self.warm_up, self.levels, pace = 0, 0, 1 if options.solver == "admm" else 5
        self.level_length = _LEVEL * pace
        if options.penalty_name not in (None, "l1") and not options.published:
            self.warm_up = min(_WARM_UP * pace, iteration_limit(options) // 2)
            if options.solver != "lbfgs" and REGISTRY[options.penalty_name](options.shape).has_cusp():
                self.levels = _LEVELS
        if options.aligned and options.solver == "lbfgs":
            self.levels = _RELEARNINGS
        elif options.aligned:
            self.levels, self.level_length = 1, _LEARNING * pace
        self.stage = Stage(convex=self.warm_up > 0)
        self.checkpoint = Checkpoint(options.checkpoint, options, methods.edge_state) if options.checkpoint else None

    @property
    def limit(self) -> int:
        return iteration_limit(self.options, self.stage.cautious)

    def end_of(self, stage: Stage) -> int:
        """The iteration after which that stage gives way to the next, or the run stops."""
        if stage.convex:
            return self.warm_up
        if stage.level < self.levels:
            return min(self.warm_up + self.level_length * (stage.level + 1), self.limit)
        return self.limit

    def solve(self, x: Array, callback: Callable[[Solver], object], resume: bool = False) -> Array:
        """`callback` may end the run with StopIteration."""
        options, history = self.options, self.history
        if resume and self.checkpoint:
            self.stage = self.checkpoint.read_stage(self.problem)
        if not options.published:
            x = self.methods.denoised(x, options)
        self.object = _object(self.problem, x)
        self._begin(x)
        if resume and self.checkpoint:
            self.checkpoint.restore(self.problem, self.solver, self.settling, history)
            log.info("Resuming after iteration %d.", len(history.objective))
        earlier = history.seconds[-1] - self.clock() if history.seconds else 0.0
        self.earlier = max(earlier, 0.0)

        def after(solver: Solver) -> None:
            if math.isinf(self.stage.ceiling):
                room = 1e6 if options.published else 30  # the papers' iterations swing widely on their way down
                self.stage.ceiling = room * max(history.objective[-1], self.problem.measurements / 2)
            callback(solver)

        while True:
            judged = self.settling if self.settling.tolerance and not self.stage.convex else None
            limit = self.end_of(self.stage)
            try:
                run(self.solver, history, limit, lambda: self.clock() + self.earlier, judged, after, self.stage.ceiling)
            except StopIteration:
                break
            except Diverged as error:
                self._recover(error)
                self._begin(x)
                continue
            if history.converged or limit == self.limit:
                break
            self.stage = self.stage.following()
            self._begin(self.solver.x)
        return self.answer()

    def repeat(self, x: Array, steps: int) -> Array:
        """Go through the stages again from `x`, for `steps` iterations in all, on whatever signal there now is."""
        self.methods.forget()
        stage, done = Stage(convex=self.warm_up > 0, cautious=self.stage.cautious), 0
        while done < steps:
            solver = self.methods.solver(x, self.options, stage)
            done += len(solver.solve(min(self.end_of(stage), steps) - done).objective)
            if solver.stalled and not stage.convex:
                return solver.x
            x, stage = solver.x, stage.following()
        return x

    def answer(self) -> Array:
        mean = self.solver.mean if isinstance(self.solver, ADMM) and self.solver.averaged else None
        x = self.solver.x if mean is None else mean
        return np.maximum(x, 0) if self.options.nonnegative else x

    def save(self) -> None:
        if self.checkpoint:
            self.checkpoint.save(self.problem, self.stage, self.solver, self.settling, self.history)

    def _begin(self, x: Array) -> None:
        options, problem, statistics = self.options, self.problem, self.methods.statistics
        vars(self).pop("solver", None)  # free its memory before the next is made
        if options.published:
            self.solver: Solver = published_solver(problem, options, statistics)
        else:
            self.solver = self.methods.solver(x, options, self.stage)
        if options.mean and isinstance(self.solver, ADMM):
            self.solver.keep_mean()
        tolerance = (0 if options.published else TOLERANCE) if options.tolerance is None else options.tolerance
        # A map that is nearly empty is judged against a tenth of the whole image's attenuation, or against its noise.
        floors = 0.1 * statistics.level / problem.typical
        if options.penalty_name:
            floors = np.maximum(floors, _NOISE * statistics.deviations())
        self.settling = Settling(tolerance, floors, _ROUNDING * statistics.counts, self.object)

    def _recover(self, error: Diverged) -> None:
        if self.options.published:
            change = "a smaller" if self.options.solver == "epd" else "a larger"
            raise Diverged(
                f"{error}. The published steps do not suit this scan: try {change} sigma, or the default steps"
            )
        if self.stage.cautious or self.options.solver == "lbfgs":
            raise Diverged(f"{error}, even with cautious steps. Check the scan with `ctrecon inspect`")
        self.warnings.append(f"{error}, and began again with cautious steps.")
        self.stage.cautious = True
        self.methods.forget()
