"""φ(t) = t^p. The shape is p."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.penalties.base import Penalty
from ctrecon.penalties.square_root import root_ratio


class Lp(Penalty):
    name = "lp"
    kernel = "penalties/lp.cuh"
    shapes = (0, 1)
    shape = 0.5

    def profile(self, t: Array) -> Array:
        return t**self.shape

    def slope(self, t: Array) -> Array:
        return self.shape * np.maximum(t, 1e-18) ** (self.shape - 1)

    def curvature(self, t: Array) -> Array:
        return (self.shape - 1) * self.slope(t) / np.maximum(t, 1e-12)

    def shrink(self, t: Array, tau: Array) -> Array:
        if self.shape != 0.5:
            return super().shrink(t, tau)
        with np.errstate(all="ignore"):  # far below the threshold the candidate overflows, and loses to zero
            s = t * root_ratio(tau / (4 * t * np.sqrt(t)), 0.0) ** 2
            return np.where(tau * self.profile(s) < s * (t - s / 2), s, 0)
