"""φ(t) = t. On an image gradient this is total variation."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.penalties.base import Penalty


class L1(Penalty):
    name = "l1"
    kernel = "penalties/l1.cuh"

    def profile(self, t: Array) -> Array:
        return t

    def slope(self, t: Array) -> Array:
        return np.ones_like(t)

    def shrink(self, t: Array, tau: Array) -> Array:
        return np.maximum(t - tau, 0)
