"""Holds a fit to the stated concentration of a vial.

Few of the sampled rays cross a vial, and its rim can make up for its core, so those rays alone hold it weakly. A draft
map reads it from all the rays. That reading gives the attenuation that each bin sees there, and so tells what other
spectra would read. The estimate is exact once the spectra stop changing between drafts.
"""

from dataclasses import dataclass

import numpy as np

from ctrecon.calibration.rays import Beam, Sample, Transmission
from ctrecon.physics.materials import Material

_RAYS = 48  # of those through a vial, on which its attenuation is worked out


@dataclass(frozen=True)
class Assay:
    """What the maps read in one vial. Densities are in g/cm³."""

    read: np.ndarray  # of each of the scan's own materials
    solute: int
    stated: float
    error: float
    paths: list[np.ndarray]  # for each acquisition [ray], through the vial

    @property
    def miss(self) -> float:
        """In deviations."""
        return abs(self.read[self.solute] - self.stated) / self.error


class Forecast:
    """The miss of an assay under other spectra than the `beams` that it was read with."""

    def __init__(
        self, assay: Assay, samples: list[Sample], materials: list[Material], lines: list[np.ndarray], beams: list[Beam]
    ) -> None:
        self.assay, self.rays = assay, [np.argsort(-path, kind="stable")[:_RAYS] for path in assay.paths]
        self.lines = [of_all[:, rays] for of_all, rays in zip(lines, self.rays, strict=True)]
        self.transmissions = [
            Transmission(sample.take(rays), response.spectra.energies, materials)
            for sample, rays, (response, _) in zip(samples, self.rays, beams, strict=True)
        ]
        self.seen = self._attenuations(beams) @ assay.read

    def _attenuations(self, beams: list[Beam]) -> np.ndarray:
        """[bin, material] behind the object, with each bin weighed by its noise."""
        rows = []
        for through, rays, lines, (response, across) in zip(
            self.transmissions, self.rays, self.lines, beams, strict=True
        ):
            slopes = through.slopes(response, None if across is None else across[:, rays], lines)
            rows.append(slopes[: len(self.assay.read)].mean(2).T / through.sample.noise.mean(1, keepdims=True))
        return np.vstack(rows)

    def miss(self, beams: list[Beam]) -> float:
        attenuations = np.nan_to_num(self._attenuations(beams), posinf=0, neginf=0)
        read = np.linalg.lstsq(attenuations, self.seen)[0]
        return (read[self.assay.solute] - self.assay.stated) / self.assay.error
