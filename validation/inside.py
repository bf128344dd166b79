"""A run's inner parts, for the reproductions and benchmarks that look at more than its result."""

from ctrecon import Scan
from ctrecon.backend.base import Backend
from ctrecon.backend.ranks import Ranks
from ctrecon.model.memory import Footprint
from ctrecon.reconstruction import methods
from ctrecon.reconstruction.setup import Stage, load


def footprint(scan: Scan, **keywords: object) -> Footprint:
    options = methods.choose_options(keywords)
    return methods.find(options.solver).footprint(options, scan.grid.dims, len(scan.materials))


def first_solver(scan: Scan, backend: Backend, **keywords: object) -> tuple:
    """The solver at its start image, and the problem."""
    options = methods.choose_options(keywords)
    kind, problem = methods.find(options.solver), load(scan, options, footprint(scan, **keywords), backend, Ranks())
    setup = kind.set_up(problem, options)
    return kind(setup, options).solver(setup.start, Stage()), problem
