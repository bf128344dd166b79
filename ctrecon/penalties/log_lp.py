"""φ(t) = log(1 + t^p). The shape is p."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.penalties.base import Penalty
from ctrecon.penalties.square_root import root_ratio


class LogLp(Penalty):
    name = "log-lp"
    kernel = "penalties/log_lp.cuh"
    shapes = (0, 1)
    shape = 0.5

    def profile(self, t: Array) -> Array:
        return np.log1p(t**self.shape)

    def slope(self, t: Array) -> Array:
        t = np.maximum(t, 1e-18)
        return self.shape / (t ** (1 - self.shape) + t)

    def curvature(self, t: Array) -> Array:
        return self.slope(t) * (self.shape / (1 + t**self.shape) - 1) / np.maximum(t, 1e-12)

    def shrink(self, t: Array, tau: Array) -> Array:
        if self.shape != 0.5:
            return super().shrink(t, tau)
        with np.errstate(all="ignore"):  # far below the threshold the candidate overflows, and loses to zero
            root_t = np.sqrt(t)
            s = t * root_ratio(tau / (4 * t * (root_t + t)), t / (root_t + t)) ** 2
            return np.where(tau * self.profile(s) < s * (t - s / 2), s, 0)
