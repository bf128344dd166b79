"""Twins of `kernels/aligned_*.cu`. Edges are [material, axis, ...], and lines [material, ...]."""

import numpy as np
from scipy.ndimage import uniform_filter

from ctrecon.arrays import Array
from ctrecon.backend.base import Defines

_POWER_STEPS, _RIVALRY, _FAINTEST = 3, 2, -25


def _length(edges: Array) -> Array:
    return np.maximum(np.sqrt((edges**2).sum((0, 1))), np.finfo(edges.dtype).tiny ** 0.5)


def _parted(edges: Array, line: Array) -> tuple[Array, Array]:
    on = line[:, None] * (line[:, None] * edges).sum(0)
    return on, edges - on


def aligned_split(
    defines: Defines, sigma: float, along: float, line: Array, across: Array, target: Array, u: Array, reflected: Array
) -> list[float]:
    on, off = _parted(target, line)
    value = float((along * _length(on) + across * _length(off)).sum(dtype=float))
    if not defines["UPDATE"]:
        return [value, 0.0]
    on, off = _parted(u + sigma * target, line)
    change = np.minimum(along / _length(on), 1) * on + np.minimum(across / _length(off), 1) * off - u
    u += change
    reflected[...] = u + change
    return [value, float((change**2).sum(dtype=float)) / sigma]


def _moments(edges: Array, reach: int, slices: int) -> Array:
    window = (2 * slices + 1, 2 * reach + 1, 2 * reach + 1)[-edges.shape[1] :]
    products = np.einsum("ma...,ka...->mk...", edges, edges)
    return uniform_filter(products, (1, 1, *window), mode="constant")


def _quadratic(matrix: Array, vector: Array) -> Array:
    return np.einsum("m...,mk...,k...->...", vector, matrix, vector)


def _unit(vector: Array) -> Array:
    return vector / _length(vector[:, None])


def aligned_line(
    defines: Defines,
    height: int,
    lean: float,
    snap: float,
    snap_width: float,
    weight: float,
    knee: float,
    pure: Array,
    edges: Array,
    line: Array,
    across: Array,
) -> None:
    moments = _moments(edges, defines["REACH"], defines["SLICES"])
    moments[0, 0] += lean
    leading = line
    for _ in range(_POWER_STEPS):
        leading = _unit(np.einsum("mk...,k...->m...", moments, leading + 1e-3))
    most, snapped = _quadratic(moments, leading), leading.copy()
    axes = pure.reshape(*pure.shape, *[1] * defines["DIMS"])
    fits = np.exp(np.clip([(_quadratic(moments, axis) - most) / snap_width for axis in axes], _FAINTEST, 0))
    edged = np.maximum(1 - lean / np.maximum(most, lean), 0)
    for axis, fit in zip(axes, fits, strict=True):
        share = snap * np.maximum(fit - _RIVALRY * edged * (fits.sum(0) - fit), 0)
        snapped += np.where((axis * leading).sum(0) < 0, -share, share) * axis
    line[...] = _unit(snapped)
    nearest = _moments(edges, 1, min(defines["SLICES"], 1))
    off = np.sqrt(np.maximum(np.trace(nearest) - _quadratic(nearest, line), 0))
    across[...] = weight / (1 + off / knee)
