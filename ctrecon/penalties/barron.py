"""Barron's adaptive loss: φ(t) = (b/α) ((1 + t²/b)^(α/2) − 1), with b = 2 − α. The shape is α."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.penalties.base import Penalty


class Barron(Penalty):
    name = "barron"
    kernel = "penalties/barron.cuh"
    smooth = True
    shapes = (-np.inf, 2)
    shape = 0.5

    def profile(self, t: Array) -> Array:
        alpha = self.shape
        level = np.log1p(t * t / (2 - alpha))
        return (2 - alpha) / alpha * np.expm1(alpha / 2 * level) if alpha else level

    def slope(self, t: Array) -> Array:
        return t * (1 + t * t / (2 - self.shape)) ** (self.shape / 2 - 1)

    def curvature(self, t: Array) -> Array:
        ratio = t * t / (2 - self.shape)
        return (1 + ratio) ** (self.shape / 2 - 2) * (1 + (self.shape - 1) * ratio)

    def bend(self) -> float:
        return (3 * (2 - self.shape) / (1 - self.shape)) ** 0.5 if self.shape < 1 else 1e30
