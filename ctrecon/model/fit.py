"""How well maps explain the data, and how well the bins can tell the materials apart."""

from dataclasses import dataclass

import numpy as np

from ctrecon.analysis.residuals import EDGES, Residual
from ctrecon.arrays import Array, to_host
from ctrecon.backend.threads import in_threads
from ctrecon.io.progress import steps
from ctrecon.model.problem import Problem
from ctrecon.model.rays import Part
from ctrecon.physics.spectra import expected
from ctrecon.scan.faults.causes import Diagnosis
from ctrecon.scan.loading import Loaded
from ctrecon.scan.scan import Scan
from ctrecon.solvers.blocks import Block

_POOR_FIT = 1.5  # times the noise; sound scans, simulated or calibrated, stay under 1.2
_POOR_CONDITION = 3000  # water, bone and iodine in five ordinary bins have about 500
_RAYS = 100_000  # looked at in each part


def residuals(problem: Problem, x: Array, projected: bool = False) -> tuple[list[Residual], float]:
    """Those of each bin, and Gao, Pan and Chen's relative misfit |K(x) − g|²/|g|² of the logarithms.

    With `projected`, x is the last iterate of a solver that has kept its line integrals, which spares a projection.
    """
    found, logs = [], np.zeros(2)
    for group in problem.groups:
        sums = np.zeros((len(group.labels), 6 + len(EDGES) - 1))
        for part in steps(group.parts, "Residuals"):
            lines = part.solver_store.get(Block.ax.key) if projected else None
            squares, sample = _compare(part, part.projector.forward(x) if lines is None else lines)
            del lines  # before the next part's are made
            logs += squares
            sums += in_threads(lambda of_bin: _sums(*of_bin), sample)
        found += [_residual(label, row) for label, row in zip(group.labels, problem.ranks.add_up(sums), strict=True)]
    misfit, size = problem.ranks.add_up(logs)
    return found, float(misfit / size) if size else np.nan


def _compare(part: Part, lines: Array) -> tuple[list[float], np.ndarray]:
    """|K(x) − g|² and |g|²; and [bin, (model, signal, photons), ray] for a sample of the rays through the object."""
    expected = part.empty(part.spectra.shape[1])
    squares = [float(total) for total in part.launch("ray_misfit", {}, y=lines, expected=expected)]
    stride = max(1, expected[0].size // _RAYS) | 1

    def some(values: Array) -> np.ndarray:
        return to_host(values.reshape(len(values), -1)[:, ::stride])

    model, trust = some(expected), part.trust
    photons = some(part.weights) if trust is None else some(part.weights) / some(trust)
    return squares, np.stack([model, some(part.signal), photons], 1).compress(model.mean(0, dtype=float) < 0.9, 2)


def _sums(model: np.ndarray, signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """What `_residual` needs, in a form that adds up over parts and ranks."""
    model, signal, weights = (values[weights > 0].astype(float) for values in (model, signal, weights))
    deviance = 2 * weights * (model - signal + signal * np.log(signal.clip(1e-300) / model))
    z = np.sign(model - signal) * np.sqrt(deviance.clip(0))
    middle = np.median(np.abs(z)) / 0.6745 if len(z) else 0
    noise, histogram = np.sum(1 / np.sqrt(weights * model + 1)), np.histogram(z.clip(-6, 6), EDGES)[0]
    return np.r_[len(z), z @ z, len(z) * middle, noise, (model - signal) @ weights, model @ weights, histogram]


def _residual(label: str, sums: np.ndarray) -> Residual:
    count, squares, middle, noise, bias, total, *histogram = sums.tolist()
    count = max(count, 1)
    return Residual(
        label, (squares / count) ** 0.5, middle / count, noise / count, bias / max(total, 1), [*map(int, histogram)]
    )


def misfit_warnings(found: list[Residual], diagnosis: Diagnosis, separable: bool) -> list[str]:
    worst = max(found, key=lambda residual: residual.typical)
    if worst.typical < _POOR_FIT:
        return []
    times = f"{worst.typical:.1f}"
    return [
        f"the misfit over noise is {times} ({worst.label}): the maps miss the data by {times} times the noise. "
        + diagnosis.advice(separable)
    ]


@dataclass(frozen=True)
class Separation:
    condition: float  # of the Fisher matrix, scaled to a unit diagonal
    pair: tuple[str, str]  # the materials that are most alike
    deviations: np.ndarray  # of each line integral on one typical ray, g/cm²

    def warnings(self) -> list[str]:
        if self.condition < _POOR_CONDITION:
            return []
        return [
            f"the bins can hardly tell {self.pair[0]} from {self.pair[1]} (condition number {self.condition:.2g}). "
            "Their maps will trade off against each other; use fewer materials."
        ]


def separation(scan: Scan, acquisitions: list[Loaded]) -> Separation:
    """Behind as much of the lightest material as gives half the darkest attenuation."""
    fisher = np.zeros((len(scan.materials),) * 2)
    for loaded in acquisitions:
        spectra, mu = loaded.acquisition.response.spectra.average().through(scan.materials)
        shares = spectra.shares()
        typical = shares.mean(1) @ mu
        lines = np.where(typical == typical.min(), min(loaded.depth, 8) / 2 / typical, 0)
        signal = expected(shares, mu, lines).clip(1e-300)
        slopes = np.stack([expected(shares * column[:, None], mu, lines) for column in mu.T]) / signal
        fisher += slopes * (loaded.photons * signal) @ slopes.T
    size = np.sqrt(np.diag(fisher))
    values, vectors = np.linalg.eigh(fisher / np.outer(size, size))
    values = values.clip(1e-16)
    alike = np.sort(np.argsort(-np.abs(vectors[:, 0]))[:2])
    pair = (scan.materials[alike[0]].name, scan.materials[alike[-1]].name)
    return Separation(float(values[-1] / values[0]), pair, np.sqrt(vectors**2 @ (1 / values)) / size)
