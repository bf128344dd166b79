"""Measured rays on a back end, with the spectral model and its likelihood."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrecon.arrays import Array, Scalar, Stored
from ctrecon.backend.base import Backend
from ctrecon.penalties import Penalty
from ctrecon.projectors.base import Projector
from ctrecon.scan.loading import Store

_LOSS_WIDTH = 3.0  # deviations at which a robust loss starts to give way


@dataclass(eq=False)
class Rays:
    """Their arrays are [bin, view, pixel], or [view, pixel]."""

    backend: Backend
    shape: tuple[int, int]  # views and pixels
    mu: Array
    spectra: Array
    store: Store

    signal = Stored()  # as a fraction of the open beam
    weights = Stored()  # the open beam's count, zero where a ray is masked, and times `trust` if there is one
    scatter = Stored()  # in the unit of the signal, if there is any
    trust = Stored()  # see tempering.py

    def empty(self, *leading: int) -> Array:
        return self.backend.empty(*leading, *self.shape)

    def photons(self) -> Array:
        """The open beam's count on each ray and bin, or zero where it is masked."""
        return self.weights if (trust := self.trust) is None else self.weights / trust

    def sample(self, chosen: Array) -> "Rays":
        """Those with these flat indices, as the pixels of one view."""
        spectra = self.spectra
        if spectra.ndim == 3:
            spectra = np.take(spectra, chosen % spectra.shape[2], 2)
        present = ((key, self.store[key]) for key in ("signal", "weights", "scatter", "trust") if key in self.store)
        store = {key: np.take(values.reshape(len(values), 1, -1), chosen, 2) for key, values in present}
        return Rays(self.backend, (1, len(chosen)), self.mu, spectra, store)

    def launch(self, kernel: str, defines: dict[str, Any], **arguments: Any) -> Sequence[Scalar]:
        """Run a ray kernel on their data."""
        if kernel != "ray_log_model":
            arguments |= {"signal": self.signal, "weights": self.weights, "scatter": self.scatter}
        sizes = {"MATERIALS": self.mu.shape[1], "BINS": self.spectra.shape[1], "PER_PIXEL": self.spectra.ndim == 3}
        defines = sizes | {"SCATTER": arguments.get("scatter") is not None, "PENALTY": None} | defines
        return self.backend.enqueue(
            kernel, self.shape, defines, mu=self.mu, spectra=self.spectra, energies=len(self.mu), **arguments
        )

    def likelihood(self, y: Array, order: int, loss: Penalty | None = None) -> tuple[float, Array, Array]:
        """The loss, with its gradient from order 1, and its Fisher information (2) or Hessian (3)."""
        gradient, curvature = self.empty(len(y)) if order else None, self.empty(len(y), len(y)) if order > 1 else None
        defines = {"ORDER": order, "PENALTY": loss}
        (value,) = self.launch("ray_likelihood", defines, y=y, gradient=gradient, curvature=curvature, **robust(loss))
        return float(value), gradient, curvature

    def log_model(self, y: Array, order: int) -> tuple[Array, Array]:
        """The logarithm of the signal without scatter, and from order 1 its Jacobian [bin, material, ...]."""
        bins = self.spectra.shape[1]
        value, jacobian = self.empty(bins), self.empty(bins, len(y)) if order else None
        self.launch("ray_log_model", {"ORDER": order}, y=y, value=value, jacobian=jacobian)
        return value, jacobian

    def expected(self, y: Array) -> Array:
        signal = self.log_model(y, 0)[0]
        np.exp(signal.clip(-60, 20, out=signal), out=signal)
        if (scatter := self.scatter) is not None:
            signal += scatter
        return signal


@dataclass(eq=False)
class Part(Rays):
    """Some views of a group."""

    views: range
    projector: Projector
    solver_store: Store  # for the block that a solver makes of this part

    scale = Stored()  # of a solver's penalty on each ray, if it has one
    fitted = Stored()  # the signal that a result expects, while scans are drawn from it


def robust(loss: Penalty | None) -> dict[str, float]:
    return {"width": _LOSS_WIDTH, "shape": loss.shape if loss else 0.0}
