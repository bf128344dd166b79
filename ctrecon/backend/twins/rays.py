"""Twins of `kernels/ray_*.cu`. Arrays are [bin or material, view, pixel], taken a block of rays at a time."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.base import Defines

_BLOCK = 4096
_MOST_ROUGH_STEPS, _RADIUS, _SETTLED = 24, 1.5, 30.0


def _blocks(views: int, pixels: int) -> Iterator[tuple[slice, slice, slice]]:
    step = max(1, _BLOCK // pixels)
    for view in range(0, views, step):
        for pixel in range(0, pixels, _BLOCK):
            yield slice(None), slice(view, view + step), slice(pixel, pixel + _BLOCK)


def _solve(matrix: Array, vector: Array) -> Array:
    """[m, k, ...] and [m, ...] to [m, ...]."""
    matrix = np.moveaxis(matrix, (0, 1), (-2, -1)).astype(float)
    matrix *= 1 + 1e-15 * np.eye(len(vector))
    return np.moveaxis(np.linalg.solve(matrix, np.moveaxis(vector, 0, -1)[..., None])[..., 0], -1, 0)


@dataclass
class _Rays:
    signal: Array
    weight: Array
    scatter: Array
    mu: Array
    spectra: Array

    @classmethod
    def each(cls, data: dict[str, Any]) -> Iterator[tuple[Any, "_Rays"]]:
        signal, spectra, scatter = data["signal"], data["spectra"], data["scatter"]
        for at in _blocks(*signal.shape[1:]):
            seen = spectra[:, :, at[2]] if spectra.ndim == 3 else spectra
            yield at, cls(signal[at], data["weights"][at], 0 if scatter is None else scatter[at], data["mu"], seen)

    @property
    def darkest(self) -> float:
        return 1e-12 if self.mu.dtype == np.float32 else 1e-100

    def qexp(self, y: Array) -> tuple[Array, Array, Array]:
        t = -np.tensordot(self.mu, y.astype(self.mu.dtype), 1)
        above = np.maximum(t, 0)
        curvature = np.exp(np.clip(t, -50 if t.dtype == np.float32 else -300, 0))
        return curvature + above + above**2 / 2, curvature + above, curvature

    def detect(self, values: Array, factor: Array) -> Array:
        """The sum over energies of spectra × factor × values, for each bin."""
        if self.spectra.ndim == 3:
            return np.einsum("ebp,e,evp->bvp", self.spectra, factor, values)
        return np.tensordot(self.spectra.T * factor, values, 1)

    def predict(self, y: Array) -> None:
        value, slope, _ = self.qexp(y)
        self.expected = np.maximum(self.scatter + self.detect(value, np.ones_like(self.mu[:, 0])), self.darkest)
        self.slope = np.stack([self.detect(slope, column) for column in self.mu.T], 1) / self.expected[:, None]

    def half_deviance(self) -> Array:
        ratio = self.expected / np.maximum(self.signal, self.darkest)
        lit = np.maximum(self.signal * (ratio - 1 - np.log(ratio)), 0)
        return self.weight * np.where(self.signal > self.darkest, lit, self.expected)

    def loss(self, penalty: Any, width: float) -> float:
        loss = self.half_deviance()
        if penalty is not None:
            t = np.sqrt(2 * loss) / width + 1e-6
            unit = 1 / float(penalty.curvature(np.zeros(1))[0])
            loss = width**2 * unit * penalty.profile(t)
            self.weight = self.weight * unit * penalty.slope(t) / t
        return float(loss.sum(dtype=float))

    def normal(self, residual: Array, information: Array) -> tuple[Array, Array]:
        gradient = ((self.weight * residual)[:, None] * self.slope).sum(0)
        return gradient, np.einsum("bmvp,bkvp->mkvp", (self.weight * information)[:, None] * self.slope, self.slope)

    def scoring(self) -> tuple[Array, Array]:
        return self.normal(self.signal - self.expected, np.maximum(self.expected, self.signal))

    def convex_part(self, factor: Array, y: Array) -> tuple[Array, Array]:
        _, slope, curvature = self.qexp(y)
        share = np.einsum("ebp,bvp->evp" if self.spectra.ndim == 3 else "eb,bvp->evp", self.spectra, factor)
        pairs = self.mu.T[:, None] * self.mu.T
        return -np.tensordot(self.mu.T, share * slope, 1), np.tensordot(pairs, share * curvature, 1)


def ray_likelihood(defines: Defines, y: Array, gradient: Array, curvature: Array, **data: Any) -> list[float]:
    total, order = 0.0, defines["ORDER"]
    for at, rays in _Rays.each(data):
        rays.predict(y[at])
        total += rays.loss(defines["PENALTY"], data["width"])
        if order > 0:
            gradient[at], matrix = rays.normal(
                rays.signal - rays.expected, rays.signal if order == 3 else rays.expected
            )
        if order == 3:
            matrix += rays.convex_part(rays.weight * (1 - rays.signal / rays.expected), y[at])[1]
        if order > 1:
            curvature[:, *at] = matrix
    return [total]


def ray_split(
    defines: Defines, matrix: Array, scale: Array, target: Array, about: Array, u: Array, reflected: Array, **data: Any
) -> list[float]:
    total = gap = 0.0
    for at, rays in _Rays.each(data):
        here = (about if defines["MIRROR"] else target)[at]
        rays.predict(here)
        total += rays.loss(defines["PENALTY"], data["width"])
        gradient, fisher = rays.scoring()
        size = scale[at[1:]] if defines["SCALED"] else 1
        pulled = size * np.tensordot(matrix, target[at] - here, 1)
        step = _solve(fisher + size * matrix[..., None, None], u[at] - gradient + pulled)
        offset = target[at] - here - step
        change = size * np.tensordot(matrix, offset, 1)
        gap += float(np.vdot(change, offset))
        u[at] += change
        reflected[at] = u[at] + change
        if defines["MIRROR"]:
            about[at] += step
    return [total, gap]


def ray_newton(defines: Defines, steps: int, sigma: Array, target: Array, y: Array, **data: Any) -> None:
    for at, rays in _Rays.each(data):
        rays.predict(y[at])
        concave, _ = rays.normal(rays.signal, 0)
        stiffness = sigma[at[1:]]
        for _ in range(steps):
            gradient, hessian = rays.convex_part(rays.weight, y[at])
            hessian = hessian + np.eye(len(y))[..., None, None] * stiffness
            y[at] -= _solve(hessian, gradient + concave + stiffness * (y[at] - target[at]))


class _Descent:
    """The lowest point so far of each ray, and the step from it that is being tried."""

    def __init__(self, start: Array, typical: Array, ridge: Array) -> None:
        self.typical, self.ridge = typical[:, None, None], ridge[:, None, None]
        self.here, self.best, self.step = start, start, np.zeros_like(start)
        self.lowest = self.fall = np.full(start.shape[1:], np.inf)

    def judge(self, working: Array, misfit: Array, gradient: Array, matrix: Array) -> None:
        value, gradient = misfit + (self.ridge * self.here**2).sum(0), gradient + self.ridge * self.here
        wanted = _solve(matrix + np.eye(len(gradient))[..., None, None] * self.ridge, gradient)
        wanted *= _RADIUS / np.maximum(np.linalg.norm(self.typical * wanted, axis=0), _RADIUS)
        better, shorter = working & (value < self.lowest), np.where(working, 0.25, 1)
        self.best, self.lowest = np.where(better, self.here, self.best), np.where(better, value, self.lowest)
        self.step = np.where(better, wanted, shorter * self.step)
        self.fall = np.where(better, (wanted * gradient).sum(0), shorter * self.fall)
        self.here = self.best - self.step


def decompose(lightest: int, steps: int, typical: Array, ridge: Array, y: Array, **data: Any) -> None:
    for at, rays in _Rays.each(data):
        lit, start = np.maximum(rays.signal, 0.5 / np.maximum(rays.weight, 1)), np.zeros_like(y[at])
        open_beam, counted = rays.weight.sum(0) + 1e-18, (rays.weight * lit).sum(0) + 1e-18
        start[lightest] = np.log(open_beam / counted) / typical[lightest]
        descent = _Descent(start, typical, ridge)
        for _ in range(_MOST_ROUGH_STEPS):
            if not (working := descent.fall > _SETTLED).any():
                break
            rays.predict(descent.here)
            misfit = np.log(lit / rays.expected)
            descent.judge(working, (rays.weight * lit * misfit**2).sum(0), *rays.normal(lit * misfit, lit))
        descent = _Descent(descent.best, typical, ridge)
        for _ in range(steps + 1):
            rays.predict(descent.here)
            descent.judge(True, 2 * rays.half_deviance().sum(0), *rays.scoring())
        y[at] = descent.best


def ray_log_model(
    defines: Defines, mu: Array, spectra: Array, energies: int, y: Array, value: Array, jacobian: Array
) -> None:
    for at in _blocks(*y.shape[1:]):
        exponent = -np.tensordot(mu, y[at], 1)
        for b in range(len(value)):
            share = spectra[:, b, None, at[2]] if spectra.ndim == 3 else spectra[:, b, None, None]
            peak = np.where(share != 0, exponent, -1e30).max(0)
            parts = share * np.exp(np.clip(exponent - peak, -50 if y.dtype == np.float32 else -300, 0))
            total = np.maximum(parts.sum(0), np.finfo(y.dtype).tiny)
            value[b, *at[1:]] = peak + np.log(total)
            if defines["ORDER"]:
                jacobian[b, *at] = -np.tensordot(mu.T, parts, 1) / total
