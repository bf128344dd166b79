"""φ(t) = t^p. The shape is p."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.penalties.base import Penalty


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
