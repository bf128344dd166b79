"""φ(t) = t − t²/(2θ) up to θ, and θ/2 after it. The shape is θ.

Zhang, "Nearly unbiased variable selection under minimax concave penalty".
"""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.penalties.base import Penalty


class MCP(Penalty):
    name = "mcp"
    kernel = "penalties/mcp.cuh"
    shapes = (0, np.inf)
    shape = 3.0

    def profile(self, t: Array) -> Array:
        s = np.minimum(t, self.shape)
        return s - s * s / (2 * self.shape)

    def slope(self, t: Array) -> Array:
        return np.maximum(1 - t / self.shape, 0)

    def shrink(self, t: Array, tau: Array) -> Array:
        """A firm threshold while τ < θ, and a hard one from there on."""
        theta, tau = self.shape, tau + np.zeros_like(t)
        firm = np.minimum(np.maximum(t - tau, 0) * theta / np.maximum(theta - tau, 1e-18), t)
        return np.where(tau < theta, firm, t * (t * t > tau * theta))
