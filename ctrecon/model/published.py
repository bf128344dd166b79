"""The papers' own iterations, from zero and with their own steps."""

from dataclasses import replace

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model.likelihood import LogData, Newton
from ctrecon.model.preconditioners import column_sums, row_sums
from ctrecon.model.problem import Problem
from ctrecon.model.start import Statistics
from ctrecon.reconstruction import priors as regularisation
from ctrecon.reconstruction.options import Options
from ctrecon.solvers import ADMM, EPD, MOCCA, FixedStep, nonnegative
from ctrecon.solvers.blocks import Block
from ctrecon.solvers.splitting import Splitting

_SIGMA = {"admm": 10.0, "mocca": 10.0, "epd": 0.2}
_LEAST_SUM = 1e-8  # for rays that miss the image, and pixels that no ray meets


def published_solver(problem: Problem, options: Options, statistics: Statistics) -> Splitting:
    backend, sigma, epd = problem.backend, options.sigma or _SIGMA[options.solver], options.solver == "epd"
    parts = [part for _, part in problem.each_part()]
    prior = regularisation.edge_prior(problem, options, statistics)
    edge_sigma = regularisation.even_out(prior, np.full(problem.shape[0], sigma if epd else sigma / 2))
    regulariser = regularisation.split(prior, options, edge_sigma, {})
    f = replace(regulariser.f, prox=nonnegative().prox) if epd or options.nonnegative else regulariser.f
    x, add_up = backend.zeros(*problem.shape), problem.ranks.add_up
    blocks: list[Block]
    if epd:
        for part in parts:
            part.data["scale"] = backend.zeros(1, 1) + sigma
        blocks = [LogData(part, np.ones(1), weighted=False) for part in parts]
        return EPD(x, blocks + regulariser.blocks, FixedStep(sigma), f, scheme=options.scheme or 1, add_up=add_up)

    # Pock and Chambolle's steps: Σ = σ over each row's sum, and Q = σ times each column's.
    for part in parts:
        part.data["scale"] = sigma / np.maximum(row_sums(problem, part), _LEAST_SUM)
    stiffness = sigma * np.maximum(column_sums(problem, ((part, 1.0) for part in parts)), _LEAST_SUM)
    if prior:
        stiffness = stiffness + prior.differences.per_material(2 * edge_sigma)[:, 0] * _neighbours(problem)
    blocks = [*(Newton(part) for part in parts), *regulariser.blocks]
    if options.solver == "admm":
        return ADMM(x, blocks, FixedStep(1 / stiffness), f, add_up=add_up)
    return MOCCA(x, blocks, FixedStep(1 / stiffness), f, inner=options.inner or 1, add_up=add_up)


def _neighbours(problem: Problem) -> Array:
    shape = problem.grid.shape
    places = zip(np.indices(shape, sparse=True), shape, strict=True)
    return problem.backend.array(sum((place > 0) * 1 + (place < n - 1) for place, n in places))
