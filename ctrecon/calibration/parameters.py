"""The physical parameters of a calibration, and the responses that they give."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.optimize import least_squares

from ctrecon.physics.materials import known_material
from ctrecon.physics.spectra import Spectra
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.hardware import build_spectra
from ctrecon.scan.response import Response

SMOOTH_TERMS = 3
_FILTERS = {"Al": 3.0, "Cu": 0.05}  # mm that would be no surprise
_GAP_PARTS = 2.05  # a threshold moves by under half the gap to its neighbour, so that the two never cross
_ROBUST = 2.0  # deviations past which a residual counts only linearly


@dataclass(frozen=True)
class Parameter:
    words: str  # with {} for the value
    scale: float  # the deviation of its Gaussian prior
    start: float = 0.0
    low: float = -np.inf
    high: float = np.inf


def smooth_basis(spectra: Spectra) -> np.ndarray:
    """[term, energy, bin]: bounded waves across each bin's own range of energies."""
    shares = spectra.average().shares()
    place = shares.cumsum(0) - shares / 2
    return np.cos(np.pi * np.arange(1, SMOOTH_TERMS + 1)[:, None, None] * place)


class Unknowns:
    """`kinds` chooses among "scan" (gain, scatter and glare), "dead time" and "smooth", beside the hardware.

    Acquisitions with the same detector share its parameters.
    """

    def __init__(self, acquisitions: list[Acquisition], kinds: set[str]) -> None:
        self.acquisitions = acquisitions
        self.listed: dict[tuple, Parameter] = {}
        self.owners = []
        for n, acquisition in enumerate(acquisitions):
            keys, response, bins = acquisition.keys, acquisition.response, range(acquisition.layout.bins)
            add, at = self.listed.setdefault, acquisition.label
            same = (m for m, other in enumerate(acquisitions) if repr(other.keys.detector) == repr(keys.detector))
            self.owners.append(owner := next(same))
            for name, scale in _FILTERS.items():
                stated = keys.tube.filters_mm.get(name, 0) if keys.tube and keys.tube.kvp else scale / 3
                add((n, name), Parameter(f"{at}: {{:+.3f}} mm of {name}", scale, low=-stated - 1e-6))
            if keys.tube and keys.detector and owner == n:
                if keys.detector.thickness_mm:
                    add((n, "sensor"), Parameter(f"{at}: the sensor is {{:.2f}} times as thick", 0.7, 1, 0.05, 20))
                thresholds = keys.detector.thresholds_keV or []
                room = np.diff([0, *thresholds, 0.98 * response.spectra.energies[-1]]) / _GAP_PARTS
                for b in range(len(thresholds)):
                    add(
                        (n, "threshold", b),
                        Parameter(
                            f"{at}: threshold {b} moves by {{:+.2f}} keV", 4, 0, -room[b] - 1e-6, max(room[b + 1], 1e-6)
                        ),
                    )
            if "scan" in kinds:
                for b in bins:
                    add((n, "gain", b), Parameter(f"{at}: bin {b} has a gain of {{:.4f}}", 0.1, 1, 0.05, 20))
                add(
                    (n, "scatter"),
                    Parameter(
                        f"{at}: scatter is {{:.2%}} of the open beam", 0.01, float(response.scatter.mean()), 0, 1
                    ),
                )
                add((n, "glare"), Parameter(f"{at}: glare is {{:.2%}} of the signal", 0.05, response.glare, 0, 1))
            if "dead time" in kinds and acquisition.key == "counts" and not acquisition.integrating:
                add((n, "load"), Parameter(f"{at}: the counter's load in air is {{:.3f}}", 0.3, 0, -1e-6, 0.9))
                add((n, "pileup"), Parameter(f"{at}: pile-up is {{:.2f}}", 0.3, response.pileup, 0, 1))
            if "smooth" in kinds:
                for b, k in np.ndindex(len(bins), SMOOTH_TERMS):
                    add((n, "smooth", b, k), Parameter("", 0.03 if keys.tube else 0.3))
        self.values = self.starts = np.array([parameter.start for parameter in self.listed.values()], float)

    def response(self, n: int, values: np.ndarray, brightest: float = 1.0) -> Response:
        """`brightest` is the total count that a load refers to."""
        acquisition, given = self.acquisitions[n], dict(zip(self.listed, values.tolist(), strict=True))
        keys, nominal = acquisition.keys, acquisition.response
        owner, bins = self.owners[n], range(acquisition.layout.bins)
        spectra = nominal.spectra
        if keys.tube and keys.detector:
            moved = [
                t + given.get((owner, "threshold", b), 0) for b, t in enumerate(keys.detector.thresholds_keV or [])
            ]
            thickness = keys.detector.thickness_mm and keys.detector.thickness_mm * given.get((owner, "sensor"), 1)
            detector = keys.detector.model_copy(update={"thickness_mm": thickness, "thresholds_keV": moved or None})
            spectra = build_spectra(
                keys.model_copy(update={"detector": detector}), acquisition.layout, acquisition.folder
            )
        for name in _FILTERS:
            # Taking a filter away cannot bring back photons that the table has none of, so the gain is bounded.
            spectra = spectra.filtered(
                known_material(name).transmission(spectra.energies.clip(1), given[n, name]).clip(max=100)
            )
        if (n, "smooth", 0, 0) in given:
            terms = np.array([[given[n, "smooth", b, k] for b in bins] for k in range(SMOOTH_TERMS)])
            spectra = spectra.filtered(np.exp((terms[:, None] * smooth_basis(nominal.spectra)).sum(0)))
        response = replace(nominal, spectra=spectra)
        if (n, "glare") in given:
            scatter = (nominal.scatter + given[n, "scatter"] - nominal.scatter.mean()).clip(0)
            response = replace(
                response, gain=np.array([given[n, "gain", b] for b in bins]), scatter=scatter, glare=given[n, "glare"]
            )
        if (n, "load") in given:
            response = replace(response, dead_time=max(given[n, "load"], 0) / brightest, pileup=given[n, "pileup"])
        return response

    def fit(self, residuals: Callable[[np.ndarray], np.ndarray], evidence: float = np.inf) -> None:
        """`residuals` are in deviations. Errors that many rays share do not average out, so all together they count
        as at most `evidence` independent ones against the priors."""
        scale, low, high = (
            np.array([getattr(p, key) for p in self.listed.values()]) for key in ("scale", "low", "high")
        )

        def stacked(values: np.ndarray) -> np.ndarray:
            misfit = np.nan_to_num(residuals(values), nan=1e3, posinf=1e3, neginf=-1e3)
            tamed = misfit * np.sqrt(2 / (1 + np.sqrt(1 + (misfit / _ROBUST) ** 2)))
            return np.append(tamed * min(1, evidence / len(misfit)) ** 0.5, (values - self.starts) / scale)

        first = np.clip(self.values, low + 1e-3 * scale, high - 1e-3 * scale).clip(low, high)
        self.values = least_squares(stacked, first, bounds=(low, high), x_scale=scale, max_nfev=40, ftol=1e-5).x

    def notes(self) -> list[str]:
        pairs = zip(self.listed.values(), self.values, strict=True)
        notes = [f"  {parameter.words.format(value)}" for parameter, value in pairs if parameter.words]
        if any(not parameter.words for parameter in self.listed.values()):
            notes.append("  and a smooth correction to each bin")
        return ["Fitted, as effective values that stand in for whatever else is wrong:", *notes]


@dataclass(frozen=True)
class Curve:
    """One acquisition's −log signals [bin, ray]: as measured, their deviation, and the model's before and after."""

    measured: np.ndarray
    noise: np.ndarray
    before: np.ndarray
    after: np.ndarray
