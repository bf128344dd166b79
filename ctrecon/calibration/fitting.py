"""Robust least squares within bounds, for a few dozen parameters and many residuals."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.optimize import lsq_linear

from ctrecon.calibration import kept
from ctrecon.io.progress import steps as counted

_ROBUST = 2.0  # deviations past which a residual counts only linearly
_NUDGE = 1e-4  # the finite difference, in prior deviations
_SETTLED = 2e-4  # the relative gain of a step that ends the fit
_DAMPINGS = np.geomspace(1e-10, 10, 23)  # Levenberg's, as shares of the greatest curvature
_FIRST_DAMPING, _EASING = 14, 3  # places in that list: where to begin, and how far to go back after a good step
_AT_BOUND = 2e-3  # prior deviations

Residuals = Callable[[np.ndarray], np.ndarray]


@dataclass(frozen=True)
class Parameter:
    words: str  # with {} for the value
    scale: float  # the deviation of its Gaussian prior
    start: float = 0.0
    low: float = -np.inf
    high: float = np.inf
    may_vanish: bool = False  # its lower bound means that the effect is absent, which is no fault

    def at_bound(self, value: float) -> bool:
        near = _AT_BOUND * self.scale
        return value > self.high - near or (value < self.low + near and not self.may_vanish)


def robust_cost(residuals: np.ndarray) -> float:
    """Half the sum of squares for small residuals, and linear in large ones."""
    return float(_ROBUST**2 * np.sum(np.sqrt(1 + (residuals / _ROBUST) ** 2) - 1))


def fit(
    residuals: Residuals,
    parameters: list[Parameter],
    values: np.ndarray,
    evidence: float = np.inf,
    last_slopes: Residuals | None = None,
    steps: int = 40,
) -> np.ndarray:
    """Gauss-Newton from `values`. `residuals` are in deviations.

    Errors that many rays share do not average out, so all together they count as at most `evidence` independent ones
    against the priors. `last_slopes` gives the derivatives [parameter, residual] for the last parameters of the list.
    """
    beginning = [residuals(values), parameters, values, evidence, steps]
    return kept.step(beginning, lambda: _descend(residuals, parameters, values, evidence, last_slopes, steps))


def _descend(
    residuals: Residuals,
    parameters: list[Parameter],
    values: np.ndarray,
    evidence: float,
    last_slopes: Residuals | None,
    steps: int,
) -> np.ndarray:
    rows = [(p.scale, p.start, p.low, p.high) for p in parameters]
    scale, start, low, high = np.array(rows, float).T

    def finite(at: np.ndarray) -> np.ndarray:
        return np.nan_to_num(residuals(at), nan=1e3, posinf=1e3, neginf=-1e3)

    def cost(misfit: np.ndarray, at: np.ndarray) -> float:
        return min(1, evidence / len(misfit)) * robust_cost(misfit) + float(np.sum(((at - start) / scale) ** 2)) / 2

    values = values.clip(low, high)
    misfit, gentlest = finite(values), _FIRST_DAMPING
    for _ in counted(range(steps), "Fitting"):
        known = last_slopes(values) if last_slopes else np.zeros((0, len(misfit)))
        nudges = np.where(values + _NUDGE * scale > high, -_NUDGE, _NUDGE) * scale
        slopes = [(finite(values + step) - misfit) / step.sum() for step in np.diag(nudges)[: len(values) - len(known)]]
        weights = (min(1, evidence / len(misfit)) / np.sqrt(1 + (misfit / _ROBUST) ** 2)) ** 0.5
        jacobian = np.vstack([*slopes, known]) * scale[:, None] * weights
        curvature = jacobian @ jacobian.T + np.eye(len(values))
        gradient = jacobian @ (weights * misfit) + (values - start) / scale
        before, eased = cost(misfit, values), gentlest
        for level in range(gentlest, len(_DAMPINGS)):
            root = np.linalg.cholesky(curvature + _DAMPINGS[level] * curvature.max() * np.eye(len(values)))
            room = ((low - values) / scale, (high - values) / scale)
            step = lsq_linear(root.T, -solve_triangular(root, gradient, lower=True), room, "bvls").x
            trial = (values + scale * step).clip(low, high)
            if (after := cost(tried := finite(trial), trial)) < before:
                values, misfit, gentlest = trial, tried, max(level - _EASING, 0)
                break
        held_back = _DAMPINGS[level] * curvature.max() > 1 and level == eased > 0  # a freer step may yet gain more
        if not after < before or (after > before * (1 - _SETTLED) and not held_back):
            break
    return values
