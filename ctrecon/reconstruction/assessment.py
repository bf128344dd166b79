"""The closing steps of a solve: how well its maps fit, how sharp they are, and what the user should be told."""

import logging
from dataclasses import asdict
from typing import Any

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.ranks import Ranks
from ctrecon.errors import RunError
from ctrecon.model import fit
from ctrecon.reconstruction import quick_look
from ctrecon.reconstruction.method import Method
from ctrecon.reconstruction.resolution import resolution
from ctrecon.reconstruction.result import Result
from ctrecon.reconstruction.schedule import Schedule
from ctrecon.scan.portable import rebased
from ctrecon.scan.scan import Scan
from ctrecon.solvers import ADMM, History

_ENOUGH_ITERATIONS = 20  # after which a large misfit is the model's fault, even if the run has not converged
log = logging.getLogger("ctrecon")


def assess(
    scan: Scan,
    method: Method,
    x: Array,
    schedule: Schedule | None,
    history: History,
    separable: bool,
    provenance: dict[str, Any],
) -> Result:
    """The result, but for its maps and its time."""
    options, problem = method.options, method.problem
    if not np.isfinite(float(x.sum(dtype=float))):
        raise RunError("the maps are not finite. Check the scan with `ctrecon inspect`")
    projected = schedule is not None and isinstance(schedule.solver, ADMM) and x is schedule.solver.x
    residuals, misfit = fit.residuals(problem, x, projected)
    sharpness = resolution(method, x)
    warnings = sharpness.warnings
    if schedule:
        warnings += schedule.warnings
        if schedule.tolerance and not history.converged:
            warnings.append(f"the run ended after {len(history.objective)} iterations, before it had converged.")
        if (history.converged or len(history.objective) >= _ENOUGH_ITERATIONS) and not options.published:
            warnings += fit.misfit_warnings(residuals, problem.reading.diagnosis, separable)
    curves = {"objective": history.objective, "seconds": history.seconds, "gap": history.gap}
    return Result(
        {},
        problem.grid.pixel * 10,
        scan.materials,
        centre_mm=quick_look.centre_mm(scan),
        solver=options.solver,
        backend=problem.backend.name,
        converged=history.converged,
        relative_misfit=misfit,
        history={name: np.array(values) for name, values in curves.items() if values},
        settings=_settings(scan, method),
        warnings=warn(problem.ranks, warnings),
        residuals=[asdict(residual) for residual in residuals],
        corrections=[asdict(correction) for correction in problem.reading.corrections],
        resolution_mm=sharpness.mm,
        provenance=provenance,
        _scan=scan,
    )


def warn(ranks: Ranks, warnings: list[str]) -> list[str]:
    """Log them once, however many ranks there are."""
    if ranks.rank == 0:
        for warning in warnings:
            log.warning("%s", warning)
    return list(warnings)


def _settings(scan: Scan, method: Method) -> dict[str, Any]:
    return {
        "options": method.options.stored(),
        "scan": rebased(scan.description, scan.folder, None),
        "beams": [acquisition.summary() for acquisition in scan.acquisitions],
        "projectors": [group.choice.name for group in method.problem.groups],
        "axes": [loaded.axis_summary() for loaded in method.problem.loaded],
        "scan_format": scan.format,
    }
