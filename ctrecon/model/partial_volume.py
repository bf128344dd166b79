"""A detector pixel averages intensities, and the model averages line integrals. This accounts for the difference.

It is Gao, Pan and Chen's nonlinear partial-volume model with two rays to a pixel along each axis, at the Gauss points.
If the line integral p changes by Δ across the pixel, the mean of exp(−p) is cosh(Δ/√12) times its value in the middle.
Δ is read from the neighbouring pixels, so that factor is a fixed gain on each ray, and costs no projection.
"""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model.problem import Part, Problem

# The most Δ, over all bins together. Past it the profile is a step, which the neighbours cannot place within the pixel.
# It was chosen on a skull, a rod of bone and the five-bin benchmark, whose rays have no width.
_STEEPEST = 0.5


def account_for_partial_volume(problem: Problem) -> None:
    rows_touch = all(loaded.acquisition.layout.rows.step == 1 for loaded in problem.loaded)
    for group in problem.groups:
        detector = (group.geometry.rows, group.geometry.columns)
        axes = [axis for axis in ((-2, -1) if rows_touch else (-1,)) if detector[axis] > 2]
        for part in group.parts if axes else ():
            _apply_gains(part, detector, axes)


def _apply_gains(part: Part, detector: tuple[int, int], axes: list[int]) -> None:
    signal, weights, scatter = part.signal, part.weights, part.scatter

    def squared_change(b: int) -> Array:
        logs = np.log(signal[b] + 0.5 / np.maximum(weights[b], 1e-20)).reshape(-1, *detector)
        used = (weights[b] > 0).reshape(logs.shape)
        return np.reshape(sum(_squared_slope(logs, used, axis) for axis in axes), signal[b].shape)

    counts = sum(weights[b] * signal[b] for b in range(len(signal)))
    mean = sum(weights[b] * signal[b] * squared_change(b) for b in range(len(signal))) / np.maximum(counts, 1e-20)
    limited = 1 / np.maximum(mean / _STEEPEST**2, 1)
    for b in range(len(signal)):
        gain = np.cosh(np.sqrt(limited * squared_change(b) / 12))
        signal[b] /= gain
        weights[b] *= gain
        if scatter is not None:
            scatter[b] /= gain
    part.signal, part.weights, part.scatter = signal, weights, scatter


def _squared_slope(logs: Array, used: Array, axis: int) -> Array:
    """The product of the steps to either side: zero at a ridge, at the foot of an edge, and beside a masked pixel."""
    squares = np.zeros_like(logs)
    logs, used, inner = (np.moveaxis(array, axis, 0) for array in (logs, used, squares))
    products = (logs[1:-1] - logs[:-2]) * (logs[2:] - logs[1:-1])
    inner[1:-1] = np.where(used[:-2] & used[1:-1] & used[2:], np.maximum(products, 0), 0)
    return squares
