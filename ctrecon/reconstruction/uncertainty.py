"""The parametric bootstrap: solve again on counts drawn afresh from the fitted model."""

import logging
from collections.abc import Callable

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.io.progress import steps
from ctrecon.reconstruction.method import MOST_REPLICATES, Method
from ctrecon.reconstruction.schedule import Schedule

_BUDGET = 8.0  # in reconstructions
_LEAST_REPLICATES = 8
log = logging.getLogger("ctrecon")


def replicates(method: Method, x: Array, schedule: Schedule | None, between: Callable[[], None]) -> np.ndarray:
    """Maps [replicate, material, ...], each solved from `x`. It overwrites the problem's signal."""
    problem, options = method.problem, method.options
    if schedule and schedule.levels and schedule.warm_up:
        # A cusp snaps edges to whole pixels. Scans of that image would lack the partly filled ones that noise flips,
        # so its edges are first softened under TV.
        x = schedule.repeat(x, schedule.warm_up)
    for _, part in problem.each_part():
        part.fitted = part.expected(part.projector.forward(x))
    count, iterations = _effort(schedule) if schedule else (_LEAST_REPLICATES, 0)
    log.info("Estimating the uncertainty from %d resampled scans.", count)
    found = np.empty((count, *x.shape), np.float32)
    for n in steps(range(count), "Error bars"):
        for group, part in problem.each_part():
            random = np.random.default_rng([problem.loaded[0].checksum, n, group, part.views.start])
            weights = np.maximum(to_host(part.photons()), 1e-20)
            part.signal = problem.backend.array(
                random.poisson((weights * to_host(part.fitted)).clip(max=1e18)) / weights
            )
        image = schedule.repeat(x, iterations) if schedule else method.start_image(problem, options).start
        found[n] = to_host(np.maximum(image, 0) if options.nonnegative else image)
        between()
    return found


def _effort(schedule: Schedule) -> tuple[int, int]:
    """How many replicates fit in the budget, and the iterations of each."""
    done = len(schedule.history.objective)
    iterations = schedule.method.replicate_iterations(done)
    fitting = _BUDGET * (done + 3) / (iterations + 2)  # with the passes that set each solver up
    return int(np.clip(fitting, _LEAST_REPLICATES, MOST_REPLICATES)), iterations
