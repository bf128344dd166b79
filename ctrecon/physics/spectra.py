"""What each bin of a detector is expected to see in the open beam."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ctrecon.errors import InputError
from ctrecon.physics.materials import Material

_NEGLIGIBLE = 1e-4  # the share of a bin that may lie beyond a material's table


@dataclass(frozen=True, eq=False)
class Spectra:
    energies: np.ndarray
    counts: np.ndarray  # [energy, bin], or [energy, bin, pixel]

    @property
    def bins(self) -> int:
        return self.counts.shape[1]

    def open_beam(self) -> np.ndarray:
        """[bin, pixel or 1]"""
        return self.counts.sum(0).reshape(self.bins, -1)

    def shares(self) -> np.ndarray:
        """`counts`, with each bin's sum made one."""
        return self.counts / self.counts.sum(0).clip(1e-300)

    def average(self) -> Self:
        return self if self.counts.ndim == 2 else replace(self, counts=self.counts.mean(2))

    def mean_energies(self) -> np.ndarray:
        return self.energies @ self.average().shares()

    def ranges(self) -> dict[str, Any]:
        """The highest energy, and for each bin the range that holds nine tenths of it."""
        within = self.average().shares().cumsum(0)
        bins = [self.energies[np.searchsorted(column, [0.05, 0.95])].tolist() for column in within.T]
        return {"top_keV": float(np.ceil(self.energies[self.average().counts.any(1)][-1])), "bins_keV": bins}

    def filtered(self, factor: np.ndarray) -> Self:
        """Times a factor [energy], [energy, bin] or [energy, bin or 1, pixel]."""
        axes = max(self.counts.ndim, factor.ndim)
        counts, factor = (v.reshape(v.shape + (1,) * (axes - v.ndim)) for v in (self.counts, factor))
        return replace(self, counts=counts * factor)

    def through(self, materials: list[Material]) -> tuple[Self, np.ndarray]:
        """These spectra at the energies that hold photons, and the attenuation there [energy, material]."""
        shares = self.average().shares()
        keep = shares.any(1) & (self.energies > 0)
        for material in materials:
            covered = material.covers(self.energies)
            if shares[~covered].sum(0).max() > _NEGLIGIBLE:
                lit = self.energies[shares.max(1) > 1e-7]
                raise InputError(
                    f"the table of {material.name} covers {material.energies[0]:g} to {material.energies[-1]:g} keV, "
                    f"but the spectrum runs from {lit[0]:g} to {lit[-1]:g} keV"
                )
            keep &= covered
        mu = np.stack([material.over_steps(self.energies.clip(1e-3))[keep] for material in materials], 1)
        return replace(self, energies=self.energies[keep], counts=self.counts[keep]), mu


def expected(shares: np.ndarray, mu: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The transmitted fraction [bin, ..., pixel] for line integrals [material, ..., pixel] in g/cm²."""
    passed = np.exp(-np.tensordot(mu, lines, 1).clip(-50, 300))
    if shares.ndim == 3:
        return np.einsum("ebp,e...p->b...p", shares, passed, optimize=True)
    return np.tensordot(shares.T, passed, 1)
