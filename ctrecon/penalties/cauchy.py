"""φ(t) = log(1 + t²)."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.penalties.base import Penalty


class Cauchy(Penalty):
    name = "cauchy"
    kernel = "penalties/cauchy.cuh"
    smooth = True

    def profile(self, t: Array) -> Array:
        return np.log1p(t * t)

    def slope(self, t: Array) -> Array:
        return 2 * t / (1 + t * t)

    def curvature(self, t: Array) -> Array:
        r = 1 / (1 + t * t)
        return 2 * r * (2 * r - 1)

    def bend(self) -> float:
        return 3**0.5
