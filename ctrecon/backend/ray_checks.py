"""The self-check's cases for the ray kernels that run once, before the first iteration or after the last."""

from collections.abc import Iterator
from typing import Any

import numpy as np

Arguments = dict[str, Any]


def cases(
    sizes: Arguments, data: Arguments, damping: Arguments, y: np.ndarray
) -> Iterator[tuple[str, tuple[int, int], Arguments, Arguments]]:
    """Kernel, work, defines and arguments, on the made-up rays of `selfcheck.ray_cases`."""
    materials, rows, columns = y.shape
    start = damping | {"overall": 2 * damping["typical"], "lightest": 0, "steps": 3, "y": 0 * y}
    yield "ray_start", (rows, columns), sizes | {"SUMS": materials * (materials + 1) + 2}, data | start
    signal, weights = data["signal"], data["weights"] * (data["weights"] > 5)
    yield "ray_misfit", (rows, columns), sizes, data | {"weights": weights, "y": y, "expected": 0 * signal}
    arrays = {"signal": signal, "weights": weights}
    limits = {"brightest": 20, "by_bin": 5.0 + np.arange(len(signal))}
    yield "ray_temper", (rows, columns), {"BINS": len(signal)}, arrays | limits | {"trust": 0 * signal}
    arrays |= {"scatter": data["scatter"], "logs": np.log(signal + 0.01) * (weights > 0)}
    for applying in (0, 1):
        detector = {"applying": applying, "height": rows, "across": 1, "up": 1, "steepest": 0.5}
        yield "ray_partial_volume", (rows, columns), {key: sizes[key] for key in ("BINS", "SCATTER")}, arrays | detector
