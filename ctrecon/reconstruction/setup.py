"""What every solve of one scan shares: its rays on a back end, its start image, and what has been learnt of both."""

import logging
from dataclasses import dataclass, field, replace

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.base import Backend
from ctrecon.backend.ranks import Ranks
from ctrecon.errors import about
from ctrecon.model import memory
from ctrecon.model.problem import Problem
from ctrecon.model.room import Room
from ctrecon.model.start import Statistics
from ctrecon.projectors.choose import MATCHED
from ctrecon.reconstruction.options import Options
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.scan.scan import Scan

_OBJECT = 0.3  # of the image's mean attenuation, above which a pixel belongs to the object
log = logging.getLogger("ctrecon")


@dataclass
class Stage:
    """Where a run stands."""

    convex: bool = False  # TV still stands in for the prior
    level: int = 0  # how many of the prior's levels it has gone through
    stiff: bool = False  # soft sweeps have made it swing, so it takes a few stiff ones
    cautious: bool = False  # it has diverged before, so it takes short diagonal steps
    ceiling: float = np.inf  # an objective above this is divergence

    def following(self) -> "Stage":
        return replace(self, convex=False) if self.convex else replace(self, level=self.level + 1)


@dataclass(eq=False)
class Setup:
    """Solvers that are made one after another share their multipliers, until `forget`."""

    problem: Problem
    statistics: Statistics
    start: Array | None  # until a solver has taken it
    warnings: list[str] = field(default_factory=list)
    prior_store: dict[str, Array] = field(default_factory=dict)

    def forget(self) -> None:
        self.prior_store.clear()
        for _, part in self.problem.each_part():
            for key in list(part.solver_store):
                del part.solver_store[key]


def make_plan(
    scan: Scan,
    options: Options,
    footprint: memory.Footprint,
    backend: Backend,
    ranks: Ranks,
    failed: memory.Plan | None = None,
) -> memory.Plan:
    with about(f"{scan.path or 'the scan'}: image"):
        return memory.plan(scan, footprint, backend, ranks, options.max_memory, options.projector, failed)


def load(
    scan: Scan,
    options: Options,
    footprint: memory.Footprint,
    backend: Backend,
    ranks: Ranks,
    plan: memory.Plan | None = None,
    cleaning: Cleaning = Cleaning.ALL,
) -> Problem:
    """Read and check the scan, in the memory that there is. `cleaning` holds unless the options turn it off."""
    plan = plan or make_plan(scan, options, footprint, backend, ranks)
    backend.keep_within(plan.budget)
    log.info("Memory: %s.", plan.describe())
    clean = cleaning if options.clean and not options.published else Cleaning.NONE
    every_energy = options.published or options.precision == "double"
    exact = _needs_matched_pair(options)
    projector = MATCHED if exact and options.projector == "auto" else options.projector
    room = Room(scan, plan, lambda larger: make_plan(larger, options, footprint, backend, ranks))
    problem = Problem(
        scan, backend, ranks, plan, clean=clean, every_energy=every_energy, projector=projector, room=room
    )
    _report_projectors(problem, exact)
    if options.loss == "unweighted":
        problem.weigh_logs_alike()
    for loaded in problem.loaded:
        if loaded.acquisition.placement.find_axis:
            pooled = ", pooled with the others'" if loaded.pooled else ""
            log.info("%s: the axis is at column %.2f%s.", loaded.acquisition.label, loaded.axis, pooled)
    return problem


def _needs_matched_pair(options: Options) -> bool:
    """An unmatched pair feeds errors into fine detail, which only a prior keeps down."""
    from ctrecon.reconstruction import methods  # which import this module

    return not options.damped or methods.find(options.solver).needs_exact_gradient


def _report_projectors(problem: Problem, exact: bool) -> None:
    for choice in dict.fromkeys(group.choice for group in problem.groups):
        log.info("Projector: %s.", choice.describe())
        if not (choice.matched if exact else choice.near):
            problem.warnings.append(
                f"ASTRA's projector pair is {choice.mismatch:.0%} from matched on this geometry, so concentrations may "
                "be off by more than 1 %, and the run may diverge. Use the joseph projector, or auto."
            )


def object_mask(problem: Problem, x: Array) -> Array:
    """The pixels that are not air. There is always at least one."""
    attenuation = problem.attenuation(x)
    return attenuation >= min(_OBJECT * float(np.abs(attenuation).mean()), float(attenuation.max()))
