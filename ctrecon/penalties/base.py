"""What a penalty must say about itself, and the prox that follows from it."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import ClassVar

import numpy as np

from ctrecon.arrays import Array
from ctrecon.errors import InputError

REGISTRY: dict[str, type["Penalty"]] = {}


class Penalty(ABC):
    """φ(t) for t = |w| ≥ 0, rising from φ(0) = 0. `shape` is its one parameter, if it has any."""

    name: ClassVar[str]
    kernel: ClassVar[str | Path]  # the same formulas in C++: a path within kernels/, or an absolute one
    smooth: ClassVar[bool] = False  # quadratic at zero, which makes it fit for a data loss or for L-BFGS
    shapes: ClassVar[tuple[float, float]] = (-np.inf, np.inf)  # the open interval that `shape` lies in
    shape: float = 0.0

    def __init_subclass__(cls) -> None:
        if "name" in vars(cls):
            REGISTRY[cls.name] = cls

    def __init__(self, shape: float | None = None) -> None:
        if shape is not None:
            low, high = self.shapes
            if self.shapes == Penalty.shapes:
                raise InputError(f"the {self.name} penalty has no shape to set")
            if not low < shape < high:
                raise InputError(f"the shape of the {self.name} penalty must lie between {low} and {high}, not {shape}")
            self.shape = float(shape)

    @abstractmethod
    def profile(self, t: Array) -> Array:
        """φ(t)."""

    @abstractmethod
    def slope(self, t: Array) -> Array:
        """φ'(t)."""

    def curvature(self, t: Array) -> Array:
        """φ''(t). A penalty that overrides `shrink` and is not smooth can do without."""
        raise NotImplementedError

    def has_cusp(self) -> bool:
        """Whether φ' has no bound near zero. The prox then jumps, however short its step."""
        nearer, near = self.slope(np.array([1e-15, 1e-6]))
        return bool(nearer > 1.1 * near)

    def bend(self) -> float:
        """The t up to which φ' is concave, and after which it is convex."""
        return 0.0

    def shrink(self, t: Array, tau: Array) -> Array:
        """The global minimiser over s ≥ 0 of τ φ(s) + (s − t)²/2. The method is set out in `kernels/prox.cuh`."""

        def newton(s: Array) -> Array:
            return s - (s + tau * self.slope(s) - t) / np.maximum(1 + tau * self.curvature(s), 1e-9)

        bend = np.minimum(t, self.bend())
        low, high = np.zeros_like(t), t
        with np.errstate(over="ignore"):
            for _ in range(10 if t.dtype == np.float32 else 24):
                if self.bend() > 0:
                    low = np.minimum(np.maximum(newton(low), 0), bend)
                high = np.minimum(np.maximum(newton(high), bend), t)
        gain = tau * (self.profile(low) - self.profile(high)) + (low - high) * ((low + high) / 2 - t)
        return np.where((high > bend) & ((gain > 0) | ((low >= bend) & (bend > 0))), high, low)

    def value(self, w: Array) -> float:
        """The sum of φ(|w|)."""
        return float(self.profile(np.abs(w)).sum())

    def prox(self, w: Array, tau: Array) -> Array:
        """Entry by entry, the global minimiser of τ φ(|s|) + (s − w)²/2."""
        return np.sign(w) * self.shrink(np.abs(w), tau)
