"""Each solver set up for a scan, with steps and weights that it finds for itself. docs/methods.md explains them."""

from dataclasses import replace

import numpy as np

from ctrecon.arrays import Array, mix, to_host
from ctrecon.model import regularisation
from ctrecon.model.likelihood import GaussNewton, LogData
from ctrecon.model.preconditioners import Diagonal, Fourier, column_sums, row_sums
from ctrecon.model.priors import EdgeBlock, EdgePrior
from ctrecon.model.problem import Part, Problem
from ctrecon.model.start import Statistics
from ctrecon.options import Options
from ctrecon.penalties.base import REGISTRY
from ctrecon.solvers import ADMM, EPD, LBFGS, MOCCA, FixedStep, LineSearch
from ctrecon.solvers.blocks import Block
from ctrecon.solvers.loop import Solver
from ctrecon.solvers.splitting import Splitting
from ctrecon.solvers.swept import SweptADMM, denoise

K = dict(b=1.5,sw=4, d=1.0, pb=0.3, pd=0.4, nn=1.0, soft=0.3, ncd=1.0)


class Methods:
    """Solvers made one after another share their multipliers, until `forget`."""

    def __init__(self, problem: Problem, statistics: Statistics) -> None:
        self.problem, self.statistics = problem, statistics
        self.edge_state: dict[str, Array] = {}

    def forget(self) -> None:
        self.edge_state.clear()
        for _, part in self.problem.each_part():
            for key in list(part.state):
                del part.state[key]

    def denoised(self, x: Array, options: Options) -> Array:
        """The start image under TV, with the preconditioner's quadratic for the data. It costs no projection."""
        statistics, prior = self.statistics, regularisation.edge_prior(self.problem, options, self.statistics, convex=True)
        if prior is None or self.edge_state:
            return x
        sigma = regularisation.even_out(prior, statistics.noise * statistics.relief())
        preconditioner = Fourier(self.problem, 1.5 * statistics.total(), statistics.step, sigma, 1, 0)
        return denoise(x, [EdgeBlock(prior, sigma, self.edge_state)], preconditioner, 16 if self.problem.grid.dims == 2 else 6)

    def solver(self, x: Array, options: Options, *, convex: bool = False, cautious: bool = False) -> Solver:
        """`convex` puts TV in the prior's place. `cautious` takes short diagonal steps, after a divergence."""
        problem, statistics = self.problem, self.statistics
        prior = regularisation.edge_prior(problem, options, statistics, convex)
        if options.solver == "mocca" and len(statistics.fisher) > 1:
            # The mirrored point would stray along mixtures that its own acquisition cannot see.
            statistics = replace(statistics, fisher=[f + 0.15 * np.mean(statistics.fisher, 0) for f in statistics.fisher])
        loss = REGISTRY[options.loss]() if options.loss != "poisson" else None
        if options.solver == "lbfgs":
            return self._lbfgs(x, options, prior)

        fourier = options.solver == "admm" and not cautious
        size = (options.sigma or 1) * (4 if cautious else 1)
        data_size, edge_size = (size * K["b"], size * K["d"]) if fourier else (size * K["pb"], size * K["pd"])
        if not convex and options.penalty_name != "l1":
            edge_size *= K["ncd"]
        sigma = regularisation.even_out(prior, edge_size * statistics.noise * statistics.relief())
        regulariser = regularisation.split(prior, options, sigma, self.edge_state)
        constant = K["nn"] * options.nonnegative
        others = regulariser.blocks + ([regularisation.positivity(problem, constant * sigma)] if constant else [])

        blocks: list[Block] = []
        if options.solver == "epd":
            step: FixedStep = self._epd_step(x, options, data_size, sigma, 4 * problem.grid.dims * bool(prior) + constant, blocks)
            for block in blocks:
                block.loss = loss  # type: ignore[attr-defined]
        else:
            for n, part in problem.each_part():
                blocks.append(GaussNewton(part, data_size * statistics.fisher[n], loss, not fourier, options.solver == "mocca"))
            if fourier:
                step = LineSearch(Fourier(problem, 0.75 * data_size * statistics.total(), statistics.step, sigma, bool(prior), constant))
            else:
                for _, part in problem.each_part():
                    part.data["scale"] = self._balance(part)
                step = self._diagonal_step(data_size * statistics.total(), sigma, 4 * problem.grid.dims * bool(prior) + constant)
        arguments = (x, blocks + others, step, regulariser.f)
        solver: Splitting
        if isinstance(step, LineSearch):
            solver = SweptADMM(x, blocks + others, step, regulariser.f, K["sw"] if problem.grid.dims == 2 else 2, problem.ranks.add_up)
        elif options.solver == "admm":
            solver = ADMM(*arguments, add_up=problem.ranks.add_up)
        elif options.solver == "mocca":
            solver = MOCCA(*arguments, inner=options.inner or (4 if cautious else 1), add_up=problem.ranks.add_up)
        else:
            solver = EPD(*arguments, scheme=options.scheme or 1, add_up=problem.ranks.add_up)
        solver.prime()
        return solver

    @property
    def width(self) -> float:
        return self.statistics.step * max(self.problem.grid.shape[-2:])

    def _balance(self, part: Part) -> Array:
        """Pock and Chambolle's 1/(row sum), as a number near one."""
        return self.width / np.maximum(row_sums(self.problem, part), 0.05 * self.width)

    def _diagonal_step(self, matrix: np.ndarray, sigma: np.ndarray, prior: float, loads: dict[Part, Array] | None = None) -> FixedStep:
        """T⁻¹ ≥ PᵀΣP + DᵀΣ_D D, where each ray's Σ times its row sum is at most `loads` times its group's matrix."""
        problem, statistics = self.problem, self.statistics
        data = problem.backend.zeros(*problem.grid.shape) + 0.02 * self.width
        for group, coverage in zip(problem.groups, statistics.coverage, strict=True):
            sums = column_sums(problem, ((part, loads[part] if loads else self.width) for part in group.parts))
            data = np.maximum(data, sums / coverage)
        return FixedStep(Diagonal(problem, matrix, sigma, data, prior))

    def _epd_step(self, x: Array, options: Options, size: float, sigma: np.ndarray, prior: float, blocks: list[Block]) -> FixedStep:
        """A ray's dual step is shortened by as much as its Jacobian outweighs the group's Fisher matrix."""
        problem, backend, loads = self.problem, self.problem.backend, {}
        for group, fisher in zip(problem.groups, self.statistics.fisher, strict=True):
            counts = problem.ranks.total(sum(_thick_counts(part) for part in group.parts))
            photons, whiten = counts[0] / counts[1].clip(1e-30) + 1e-3, backend.array(np.linalg.inv(np.linalg.cholesky(fisher)))
            for part in group.parts:
                lines = part.projector.forward(x)
                jacobian = part.log_model(lines * (options.scheme != "ncpd"), 1)[1]
                weights = backend.array(photons[:, None, None])
                if options.scheme == "admm":
                    weights = part.data["weights"] * part.data["signal"]
                rows = np.stack([mix(whiten, row) for row in jacobian * weights[:, None] ** 0.5], 1)
                excess = sum(((one * other).sum(0)) ** 2 for one in rows for other in rows) ** 0.5
                part.data["scale"] = size * self._balance(part) / np.maximum(excess, 1)
                loads[part] = excess * row_sums(problem, part) / size if options.scheme == "admm" else self.width
                blocks.append(LogData(part, photons, weighted=True))
        return self._diagonal_step(size * self.statistics.total(), sigma, prior, loads)

    def _lbfgs(self, x: Array, options: Options, prior: EdgePrior | None) -> LBFGS:
        problem, statistics = self.problem, self.statistics
        loss = REGISTRY[options.loss]() if options.loss != "poisson" else None
        softness = K["soft"] / np.sqrt(statistics.noise) * bool(prior and not prior.penalty.smooth)

        def objective(x: Array) -> tuple[float, Array]:
            value, gradient = 0.0, np.zeros_like(x)
            for _, part in problem.each_part():
                own, slope, _ = part.likelihood(part.projector.forward(x), 1, loss)
                value += own
                part.projector.adjoint(slope, gradient)
            value, gradient = float(problem.ranks.total([value])[0]), problem.ranks.add_up(gradient)
            if prior:
                own, slope = prior.smoothed(prior.differences.forward(x), softness)
                value += own
                prior.differences.adjoint(slope, gradient)
            return value, gradient

        preconditioner = Fourier(problem, 3 * statistics.total(), statistics.step, 3 * statistics.noise, bool(prior), 0)
        return LBFGS(x, objective, preconditioner, nonnegative=options.nonnegative)


def _thick_counts(part: Part) -> np.ndarray:
    """Sums [2, bin] of counts and of one, over rays weighted towards the thick of the object."""
    signal, weights = part.data["signal"], part.data["weights"]
    emphasis = np.clip(-np.log(signal.mean(0) + 1e-9), 1e-3, 6) ** 4 * (weights > 0)
    return to_host(np.stack([(emphasis * signal * weights).sum((1, 2)), emphasis.sum((1, 2))])).astype(float)
