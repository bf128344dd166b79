"""φ(t) = log(1 + t²) − t²/(2t² + 2)."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.penalties.base import Penalty


class LogRational(Penalty):
    name = "log-rational"
    kernel = "penalties/log_rational.cuh"
    smooth = True

    def profile(self, t: Array) -> Array:
        return np.log1p(t * t) - t * t / (2 * t * t + 2)

    def slope(self, t: Array) -> Array:
        r = 1 / (1 + t * t)
        return t * r * (2 - r)

    def curvature(self, t: Array) -> Array:
        r = 1 / (1 + t * t)
        return r * (r * (7 - 4 * r) - 2)

    def bend(self) -> float:
        return 5**0.5
