"""φ(t) = 2t²/(t² + 4)."""

from ctrecon.arrays import Array
from ctrecon.penalties.base import Penalty


class GemanMcClure(Penalty):
    name = "geman-mcclure"
    kernel = "penalties/geman_mcclure.cuh"
    smooth = True

    def profile(self, t: Array) -> Array:
        return 2 * t * t / (t * t + 4)

    def slope(self, t: Array) -> Array:
        return t * (4 / (t * t + 4)) ** 2

    def curvature(self, t: Array) -> Array:
        r = 4 / (t * t + 4)
        return r * r * (4 * r - 3)

    def bend(self) -> float:
        return 2.0
