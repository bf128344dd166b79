"""What a file in `methods/` must say: how a scan becomes its problem."""

from abc import ABC, abstractmethod
from typing import ClassVar

from ctrecon.arrays import Array
from ctrecon.model.memory import Footprint
from ctrecon.model.overhang import mask_overhang
from ctrecon.model.problem import Problem
from ctrecon.model.start import best_start, start
from ctrecon.penalties import Penalty
from ctrecon.penalties.base import REGISTRY
from ctrecon.reconstruction.options import Options
from ctrecon.reconstruction.priors import kind_of_prior
from ctrecon.reconstruction.setup import Setup, Stage
from ctrecon.solvers.loop import Solver

MOST_REPLICATES = 24  # that the uncertainty is estimated from


class Method:
    """A method whose start image is its answer, and the base of the others."""

    takes: ClassVar[frozenset[str]] = frozenset()  # of the options that only some methods have
    needs_exact_gradient = False  # as a line search does, so the projector's pair must be matched
    keeps_start = False  # it needs the start image again after the solver has it

    def __init__(self, setup: Setup, options: Options) -> None:
        self.setup, self.problem, self.statistics, self.options = setup, setup.problem, setup.statistics, options
        self.prior = kind_of_prior(options)(setup, options)

    @classmethod
    def default_prior(cls, options: Options) -> str:
        return "none"

    @classmethod
    def footprint(cls, options: Options, dims: int, materials: int) -> Footprint:
        """The counts are those at the peak, passing arrays included, as `test_working_set.py` traces them."""
        needs = Footprint(images=4) + kind_of_prior(options).footprint(options, dims, materials)
        if options.uncertainty:
            needs += Footprint(images=4, host_images=MOST_REPLICATES * (1 + 1 / materials), per_bin=1)
        return needs

    @classmethod
    def start_image(cls, problem: Problem, options: Options) -> Setup:
        """From whatever signal the problem now has."""
        x, statistics = start(problem, plain=True)
        return Setup(problem, statistics, x)

    @classmethod
    def set_up(cls, problem: Problem, options: Options) -> Setup:
        return cls.start_image(problem, options)

    def take_start(self) -> Array:
        """The start image, which the setup then no longer holds. If it has been taken before, it is made again."""
        if (x := self.setup.start) is None:
            return self.start_image(self.problem, self.options).start
        if not self.keeps_start:
            self.setup.start = None
        return x


class IterativeMethod(Method, ABC):
    takes: ClassVar[frozenset[str]] = frozenset({"prior", "loss"})
    pace = 5  # its iterations for one of the default solver's
    smooths_the_prior = False  # it rounds the prior's corners, in place of splitting it off

    @abstractmethod
    def solver(self, x: Array, stage: Stage) -> Solver:
        """Ready to step from `x`."""

    def take_rough_steps(self, x: Array) -> int:
        """Move the denoised start by steps that are cheaper than iterations. Returns the passes that they took."""
        return 0

    def steps_softly(self, stage: Stage) -> bool:
        """Whether it has stiffer steps to fall back on, if its objective rises at that stage."""
        return False

    def solver_to_restore(self, x: Array, stage: Stage) -> Solver:
        """One whose state a checkpoint is about to replace, so that no work need be spent on it."""
        return self.solver(x, stage)

    @classmethod
    def default_prior(cls, options: Options) -> str:
        """The options that belong to TV still mean it."""
        return "tv" if options.weight or options.tv_limit or options.anisotropic else "aligned-tv"

    @classmethod
    def footprint(cls, options: Options, dims: int, materials: int) -> Footprint:
        return super().footprint(options, dims, materials) + Footprint(images=1)

    @classmethod
    def start_image(cls, problem: Problem, options: Options) -> Setup:
        with_prior = options.penalty_name is not None
        x, statistics = start(problem) if options.published else best_start(problem, with_prior)
        return Setup(problem, statistics, x)

    @classmethod
    def set_up(cls, problem: Problem, options: Options) -> Setup:
        setup = cls.start_image(problem, options)
        if not options.published:
            setup.warnings += mask_overhang(problem, setup.start)
            kind_of_prior(options).prepare(setup)
        return setup

    @property
    def robust_loss(self) -> Penalty | None:
        return REGISTRY[self.options.loss]() if self.options.loss in REGISTRY else None

    def iteration_limit(self, stage: Stage) -> int:
        """Unless the user gives one."""
        return 2000

    def replicate_iterations(self, done: int) -> int:
        """That a resampled scan needs, if the first run took `done`. Noise usually grows until the last one."""
        return done

    def remedy(self, stage: Stage) -> str | None:
        """What to tell the user if it diverges at that stage; or None, if it can begin again with cautious steps."""
        return ", even with cautious steps. Check the scan with `ctrecon inspect`"
