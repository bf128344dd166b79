"""A detector pixel averages intensities, and the model averages line integrals. This accounts for the difference.

It is Gao, Pan and Chen's nonlinear partial-volume model with two rays to a pixel along each axis, at the Gauss points.
If the line integral p changes by Δ across the pixel, the mean of exp(−p) is cosh(Δ/√12) times its value in the middle.
Δ is read from the neighbouring pixels, so that factor is a fixed gain on each ray, and costs no projection.
"""

import numpy as np

from ctrecon.model.problem import Problem
from ctrecon.model.rays import Part

# The most Δ, over all bins together. Past it the profile is a step, which the neighbours cannot place within the pixel.
# It was chosen on a skull, a rod of bone and the five-bin benchmark, whose rays have no width.
_STEEPEST = 0.5


def account_for_partial_volume(problem: Problem) -> None:
    rows_touch = all(loaded.acquisition.layout.rows.step == 1 for loaded in problem.loaded)
    for group in problem.groups:
        rows, columns = group.geometry.rows, group.geometry.columns
        up, across = rows_touch and rows > 2, columns > 2
        for part in group.parts if up or across else ():
            _apply_gains(part, rows, columns, up, across)


def _apply_gains(part: Part, rows: int, columns: int, up: bool, across: bool) -> None:
    signal, weights, scatter = part.signal, part.weights, part.scatter
    arrays = {"logs": np.empty_like(signal), "signal": signal, "weights": weights, "scatter": scatter}
    shape = (len(signal), signal.shape[1] * rows, columns)
    for applying in (False, True):
        part.backend.enqueue(
            "ray_partial_volume", shape[1:], {"BINS": len(signal), "SCATTER": scatter is not None},
            applying=applying, height=rows, across=across, up=up, steepest=_STEEPEST,
            **{name: None if array is None else array.reshape(shape) for name, array in arrays.items()},
        )  # fmt: skip
    part.signal, part.weights, part.scatter = signal, weights, scatter
