"""Twins of `kernels/aligned_*.cu` and `whitened_*.cu`. Edges are [material, axis, ...], and lines [material, ...]."""

import numpy as np
from scipy.ndimage import uniform_filter

from ctrecon.arrays import Array, inner, mix
from ctrecon.backend.base import Defines
from ctrecon.backend.twins.images import differences, rows_of

_POWER_STEPS, _RIVALRY, _FAINTEST = 3, 2, -25


def _edges(x: Array, whitening: Array) -> Array:
    edges = np.empty_like(x, shape=(len(x), x.ndim - 1, *x.shape[1:]))
    differences({"DIMS": x.ndim - 1, "ADJOINT": False}, mix(whitening, x), edges)
    return edges


def whitened_edges(
    defines: Defines, height: int, first: int, last: int, share: float, whitening: Array, x: Array, edges: Array
) -> list[float]:
    found = _edges(x, whitening)
    if defines["SUMS"]:
        counted = rows_of(found, defines["DIMS"], first, last)
        return [share * inner(counted, counted)]
    edges[...] = found
    return []


def whitened_adjoint(defines: Defines, height: int, whitening: Array, edges: Array, base: Array, out: Array) -> None:
    image = np.zeros_like(out)
    differences({"DIMS": defines["DIMS"], "ADJOINT": True}, image, edges)
    out[...] = base + mix(whitening.T, image)


def _length(edges: Array) -> Array:
    return np.maximum(np.sqrt((edges**2).sum((0, 1))), np.finfo(edges.dtype).tiny ** 0.5)


def _parted(edges: Array, line: Array) -> tuple[Array, Array]:
    on = line[:, None] * (line[:, None] * edges).sum(0)
    return on, edges - on


def _projected(dual: Array, line: Array, along: float, across: Array) -> Array:
    on, off = _parted(dual, line)
    return np.minimum(along / _length(on), 1) * on + np.minimum(across / _length(off), 1) * off


def aligned_split(
    defines: Defines, sigma: float, along: float, line: Array, across: Array, target: Array, u: Array, reflected: Array
) -> list[float]:
    on, off = _parted(target, line)
    value = float((along * _length(on) + across * _length(off)).sum(dtype=float))
    if not defines["UPDATE"]:
        return [value, 0.0]
    change = _projected(u + sigma * target, line, along, across) - u
    u += change
    reflected[...] = u + change
    return [value, float((change**2).sum(dtype=float)) / sigma]


def aligned_sweep(
    defines: Defines,
    height: int,
    first: int,
    last: int,
    sigma: float,
    along: float,
    whitening: Array,
    line: Array,
    across: Array,
    x: Array,
    step: Array,
    base: Array | None,
    u: Array,
    out: Array,
) -> list[float]:
    at_x, ahead = _edges(x, whitening), _edges(step, whitening) if defines["AHEAD"] else 0
    change = _projected(u + sigma * (at_x + ahead), line, along, across) - u
    if not defines["UPDATE"]:
        reflected = u + 2 * change - sigma * ahead
        whitened_adjoint(defines, height, whitening, reflected, 0 if base is None else base, out)
        return []
    u += change
    if not defines["SUMS"]:
        return []
    on, off = _parted(at_x, line)
    terms = along * _length(on) + across * _length(off), change**2 / sigma
    return [float(rows_of(term, defines["DIMS"], first, last).sum(dtype=float)) for term in terms]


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
    first: int,
    last: int,
    hidden: float,
    lean: float,
    snap: float,
    snap_width: float,
    weight: float,
    knee: float,
    whitening: Array,
    pure: Array,
    x: Array,
    u: Array,
    line: Array,
    across: Array,
) -> None:
    edges = _edges(x, whitening) + hidden * u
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
    learnt = _unit(snapped)
    nearest = _moments(edges, 1, min(defines["SLICES"], 1))
    off = np.sqrt(np.maximum(np.trace(nearest) - _quadratic(nearest, learnt), 0))
    for kept, found in ((line, learnt), (across, weight / (1 + off / knee))):
        rows_of(kept, defines["DIMS"], first, last)[...] = rows_of(found, defines["DIMS"], first, last)
