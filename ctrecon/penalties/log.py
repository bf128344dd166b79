"""φ(t) = log(1 + t)."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.penalties.base import Penalty


class Log(Penalty):
    name = "log"
    kernel = "penalties/log.cuh"

    def profile(self, t: Array) -> Array:
        return np.log1p(t)

    def slope(self, t: Array) -> Array:
        return 1 / (1 + t)

    def shrink(self, t: Array, tau: Array) -> Array:
        """The larger root of a quadratic, which still has to beat zero."""
        gap = np.sqrt(np.maximum((t + 1) ** 2 - 4 * tau, 0))
        below = 2 * (t - tau) / np.maximum(gap + 1 - t, 1e-18)  # the same root, without cancellation
        s = np.minimum(np.maximum(np.where(t < 1, below, (t - 1 + gap) / 2), 0), t)
        return s * (tau * np.log1p(s) < s * (t - s / 2))
