"""φ(t) = log(1 + t^p). The shape is p."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.penalties.base import Penalty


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
