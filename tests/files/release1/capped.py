from pathlib import Path

import numpy as np

import ctrecon
from ctrecon.penalties import Penalty


class Capped(Penalty):
    name = "capped"
    kernel = Path(__file__).resolve().with_name("capped.cuh")

    def profile(self, t):
        return np.minimum(t, 1)

    def slope(self, t):
        return 1.0 * (t < 1)

    def shrink(self, t, tau):
        s = np.maximum(t - tau, 0)
        return np.where(tau * self.profile(s) + (s - t) ** 2 / 2 < tau * self.profile(t), s, t)


result = ctrecon.reconstruct(ctrecon.simulate("phantom.toml", "k_edge").scan, prior="capped", iterations=30)
print(1000 * result.region(circle_mm=(18, 12, 7))["iodine"].mean)
