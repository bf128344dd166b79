"""Twins of `kernels/mode_*.cu`."""

import numpy as np

from ctrecon.arrays import Array, mix
from ctrecon.backend.base import Defines


def mode_gains(defines: Defines, before: Array, gains: Array, after: Array, modes: Array) -> None:
    modes[...] = mix(after, gains * mix(before, modes))


def mode_recurrence(
    defines: Defines,
    slices: int,
    solve: bool,
    whole: bool,
    before: Array,
    decay: Array,
    gains: Array,
    after: Array,
    ends: Array,
    powers: Array,
    modes: Array,
) -> None:
    (up, down), planes = ends, np.moveaxis(modes, 1, 0)
    if whole or not solve:
        ends[...], powers[...] = 0, 1
        for plane in planes:
            plane[...] = mix(before, plane)
            up[...] = plane + decay * up
            down += powers * plane
            powers *= decay
    if whole:
        below = (down + powers * up) / (1 - powers**2)
        down[...] = up + powers * below
        up[...] = below
    if solve:
        for plane in planes:
            plane += decay * up
            up[...] = plane
        down[...] = gains * (1 - decay) / (1 + decay) * (down + decay * up)
        gain = gains * (1 - decay) ** 2
        for plane in planes[::-1]:
            down[...] = gain * plane + decay * down
            plane[...] = mix(after, down)
