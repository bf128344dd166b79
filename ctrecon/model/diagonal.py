"""Pock and Chambolle's steps, with a matrix across materials in place of each scalar. They need no Fourier model."""

import numpy as np

from ctrecon.arrays import Array, mix, to_host
from ctrecon.model.information import thickness_weights
from ctrecon.model.likelihood import GaussNewton, LogData
from ctrecon.model.preconditioners import Diagonal, column_sums, row_sums
from ctrecon.model.problem import Problem
from ctrecon.model.rays import Part
from ctrecon.model.start import Statistics
from ctrecon.penalties import Penalty
from ctrecon.solvers.blocks import Block

_EXACT = 0.01  # of the misfit that noise would give: data that a start image fits this well have none to speak of


class Steps:
    """A ray's Σ is `size` times its group's Fisher matrix, times the image's width over the ray's length."""

    def __init__(self, problem: Problem, statistics: Statistics, size: float) -> None:
        self.problem, self.statistics, self.size = problem, statistics, size
        self.width = statistics.step * max(problem.grid.shape[-2:])
        self.loads: dict[Part, Array] = {}  # a bound on each ray's Σ times its length, if not `width`

    def _balance(self, part: Part) -> Array:
        return self.width / np.maximum(row_sums(self.problem, part), 0.05 * self.width)

    def poisson_blocks(self, loss: Penalty | None, mirror: bool) -> list[Block]:
        for _, part in self.problem.each_part():
            part.scale = self._balance(part)
        fishers = self.statistics.fisher
        return [
            GaussNewton(part, self.size * fishers[n], loss, scaled=True, mirror=mirror)
            for n, part in self.problem.each_part()
        ]

    def log_blocks(self, x: Array, scheme: str | None, loss: Penalty | None) -> list[Block]:
        """EPD's dual lives in the bins. A ray's step is cut by as much as its JᵀΣJ outweighs the Fisher matrix."""
        problem, backend = self.problem, self.problem.backend
        blocks: list[Block] = []
        noisy = problem.loss(x) > _EXACT * problem.measurements / 2
        for group, fisher in zip(problem.groups, self.statistics.fisher, strict=True):
            counts, total = problem.ranks.total(sum(_thick_counts(part) for part in group.parts))
            photons = counts / total.clip(1e-30) + 1e-3
            whiten = backend.array(np.linalg.inv(np.linalg.cholesky(fisher)))
            for part in group.parts:
                jacobian = part.log_model(part.projector.forward(0 * x if scheme == "ncpd" else x), 1)[1]
                weights = part.weights * part.signal if scheme == "admm" else backend.array(photons[:, None, None])
                rows = np.stack([mix(whiten, row) for row in jacobian * weights[:, None] ** 0.5], 1)
                excess = sum((one * other).sum(0) ** 2 for one in rows for other in rows) ** 0.5
                part.scale = self.size * self._balance(part) / np.maximum(excess, 1)
                if scheme == "admm":  # it takes gradient steps, so the true curvature bounds them
                    self.loads[part] = excess * row_sums(problem, part) / self.size
                blocks.append(LogData(part, photons, weighted=True, noisy=noisy, loss=loss))
        return blocks

    def preconditioner(self, sigma: np.ndarray, constant: np.ndarray) -> Diagonal:
        """T, with T⁻¹ ≥ PᵀΣP + Dᵀ`sigma`D + `constant`."""
        problem = self.problem
        data = problem.zeros() + 0.02 * self.width
        for group, coverage in zip(problem.groups, self.statistics.coverage, strict=True):
            sums = column_sums(problem, ((part, self.loads.get(part, self.width)) for part in group.parts))
            data = np.maximum(data, sums / coverage)
        return Diagonal(problem, self.size * self.statistics.total(), sigma, constant, data, 4 * problem.grid.dims)


def _thick_counts(part: Part) -> np.ndarray:
    """Sums [2, bin] of counts and of one, over the rays through the thick of the object."""
    signal, weights = part.signal, part.weights
    emphasis = thickness_weights(-np.log(signal.mean(0) + 1e-9)) * (weights > 0)
    return to_host(np.stack([(emphasis * signal * weights).sum((1, 2)), emphasis.sum((1, 2))])).astype(float)
