"""Twins of the ray kernels that run once, before the first iteration or after the last."""

from typing import Any

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.base import Defines
from ctrecon.backend.twins import rays


def ray_start(defines: Defines, overall: Array, y: Array, **data: Any) -> list[float]:
    rays.decompose(y=y, **data)
    fisher = np.empty((len(y), *y.shape), y.dtype)
    rays.ray_likelihood({"ORDER": 2, "PENALTY": None}, y, np.empty_like(y), fisher, width=0, **data)
    depth = np.tensordot(overall, y, 1).clip(1e-3)
    entries = [*(fisher[pair] for pair in zip(*np.tril_indices(len(y)), strict=True)), 1]
    return [float(np.sum(share * entry, dtype=float)) for share in (depth, depth.clip(max=9) ** 8) for entry in entries]


def ray_misfit(
    defines: Defines, signal: Array, weights: Array, scatter: Array, y: Array, expected: Array, **beam: Any
) -> list[float]:
    rays.ray_log_model({"ORDER": 0}, y=y, value=expected, jacobian=None, **beam)
    np.exp(expected.clip(max=20, out=expected), out=expected)
    expected += 0 if scatter is None else scatter
    expected.clip(1e-12 if expected.dtype == np.float32 else 1e-100, out=expected)
    sums = np.zeros(2)
    for model, values, photons in zip(expected, signal, weights, strict=True):
        usable = (photons > 0) & (values > 0)
        measured = np.log(values[usable])
        sums += np.sum((np.log(model[usable]) - measured) ** 2, dtype=float), np.sum(measured**2, dtype=float)
    return list(sums)


def ray_partial_volume(
    defines: Defines, applying: int, logs: Array, signal: Array, weights: Array, scatter: Array, **detector: Any
) -> None:
    """Arrays are [bin, view and row, column]."""
    if not applying:
        for found, values, photons in zip(logs, signal, weights, strict=True):
            np.log(values + 0.5 / np.maximum(photons, 1e-20), out=found)
            found[found == 0] = 1e-18
            found[~(photons > 0)] = 0
        return
    axes = [axis for axis, wanted in ((1, detector["up"]), (2, detector["across"])) if wanted]
    changes = np.zeros_like(logs)
    for change, found in zip(changes, logs, strict=True):
        views = found.reshape(-1, detector["height"], found.shape[1])
        change += np.reshape(sum(_squared_slope(views, axis) for axis in axes), found.shape)
    mean = np.einsum("bvp,bvp,bvp->vp", weights, signal, changes)
    mean /= np.maximum(np.einsum("bvp,bvp->vp", weights, signal), 1e-20)
    limited = 1 / np.maximum(mean / detector["steepest"] ** 2, 1)
    for b, change in enumerate(changes):
        gain = np.cosh(np.sqrt(limited * change / 12).clip(max=40))
        signal[b] /= gain
        weights[b] *= gain
        if scatter is not None:
            scatter[b] /= gain


def _squared_slope(logs: Array, axis: int) -> Array:
    squares = np.zeros_like(logs)
    logs, inner = np.moveaxis(logs, axis, 0), np.moveaxis(squares, axis, 0)
    used, products = logs != 0, (logs[1:-1] - logs[:-2]) * (logs[2:] - logs[1:-1])
    inner[1:-1] = np.where(used[:-2] & used[1:-1] & used[2:], np.maximum(products, 0), 0)
    return squares


def ray_temper(defines: Defines, brightest: float, by_bin: Array, signal: Array, weights: Array, trust: Array) -> None:
    in_all = np.einsum("bvp,bvp->vp", weights, signal) / brightest
    for b, most in enumerate(by_bin):
        trust[b] = 1 / np.hypot(1, np.maximum(weights[b] * signal[b] / most, in_all))
    weights *= trust
