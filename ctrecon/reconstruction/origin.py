"""What a saved piece of work was made from, so that only the same run goes on from it."""

from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from ctrecon.model.problem import Problem
from ctrecon.projectors.geometry import Beams

ROUNDING = 2e-6  # the relative difference in a scan's summaries between machines


@dataclass(frozen=True)
class Origin:
    """`checksums` stand for the stored data exactly, and `summaries` for all else of the scan, by weighted sums."""

    settings: dict[str, Any]
    checksums: list[int]
    summaries: list[float]

    @classmethod
    def of(cls, problem: Problem, settings: dict[str, Any]) -> "Origin":
        summaries = [*problem.grid.box, problem.grid.pixel]
        for loaded in problem.loaded:
            response, rays = loaded.acquisition.response, loaded.geometry
            spectra, mu = response.spectra.through(problem.materials)
            arrays = [rays.source, rays.centre, rays.across, rays.up] if isinstance(rays, Beams) else [rays.matrix.data]
            arrays += [*(mu * spectra.average().shares().sum(1, keepdims=True)).T, spectra.shares(), response.scatter]
            summaries += [*map(_summary, arrays), *loaded.totals, loaded.axis, response.glare]
        return cls(settings, [int(loaded.checksum) for loaded in problem.loaded], np.array(summaries, float).tolist())

    def stored(self) -> dict[str, Any]:
        return asdict(self)

    def has_data_of(self, other: "Origin") -> bool:
        return self.checksums == other.checksums and len(self.summaries) == len(other.summaries)

    def has_scan_of(self, other: "Origin", rounding: float = ROUNDING) -> bool:
        return self.has_data_of(other) and np.allclose(other.summaries, self.summaries, rounding, 0)

    def matches(self, stored: dict[str, Any] | None) -> bool:
        return stored is not None and stored["settings"] == self.settings and self.has_scan_of(Origin(**stored))


def _summary(values: np.ndarray) -> float:
    return float(np.abs(values.ravel()) @ (2 + np.sin(np.arange(values.size))))
