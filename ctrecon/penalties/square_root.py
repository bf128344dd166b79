"""The prox of t^p and of log(1 + t^p) at p = ½, in a fixed number of steps.

The method is set out in `kernels/penalties/square_root.cuh`.
"""

import numpy as np

from ctrecon.arrays import Array

CUBIC_TERM = 3  # of the series for d. Taylor's is under 2; this one stands in for the later terms too
MOST_DROP = 0.25  # no d above 1 − √(2/3) beats zero


def root_ratio(h: Array, w: Array) -> Array:
    """√(s/t) = 1 − d, where d (1 − d/2)(1 − d)(1 − wd) = h. If zero is the minimiser, it is only some number."""
    c2, c3, c4 = 1.5 + w, 0.5 + 1.5 * w, 0.5 * w  # the equation is d − c₂d² + c₃d³ − c₄d⁴ = h
    z = c2 * h
    d = h + h * z * (1 + CUBIC_TERM * z)
    halley_steps = 1 if d.dtype == np.float32 else 2
    for _ in range(halley_steps):
        square = d * d
        excess = d - h + square * (c3 * d - c2 - c4 * square)
        slope = 1 - 2 * c2 * d + square * (3 * c3 - 4 * c4 * d)
        half_curvature = 3 * c3 * d - c2 - 6 * c4 * square
        d = d - excess * slope / (slope * slope - excess * half_curvature)
    return 1 - np.fmin(np.fmax(d, 0), MOST_DROP)  # these two also replace a NaN
