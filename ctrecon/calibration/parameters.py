"""The physical parameters of a calibration, and the responses that they give."""

from dataclasses import replace
from typing import Any

import numpy as np

from ctrecon.calibration.fitting import Parameter
from ctrecon.calibration.shading import shading_mm
from ctrecon.physics.materials import known_material
from ctrecon.physics.spectra import Spectra
from ctrecon.projectors.geometry import Beams
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.description import DetectorKeys
from ctrecon.scan.hardware import bowtie_profile, completed_detector, detect, tube_photons
from ctrecon.scan.response import Response

SMOOTH_TERMS = 3
_FILTERS = {"Al": 3.0, "Cu": 0.05}  # mm that would be no surprise
_GAP_PARTS = 2.05  # a threshold moves by under half the gap to its neighbour, so that the two never cross
_MOST_FREE_BINS = 16  # more are the channels of one converter: they move together, and have no gains of their own
_DOUBT_OF_WAFER, _DOUBT_OF_SCREEN = 0.1, 0.7  # of their thickness; that of a scintillator is often a guess
_KERNEL_ROWS = 8  # that a cone needs, for its scatter to be fitted
_NOTICEABLE = 0.02  # a load, or a strength of scatter
KERNEL_WIDTHS = np.array([0.04, 0.12, 0.36])  # of the detector's width: the narrowest, the likeliest and the widest


def smooth_basis(spectra: Spectra) -> np.ndarray:
    """[term, energy, bin]: bounded waves across each bin's own range of energies."""
    shares = spectra.average().shares()
    place = shares.cumsum(0) - shares / 2
    return np.cos(np.pi * np.arange(1, SMOOTH_TERMS + 1)[:, None, None] * place)


def kernel_widths_mm(acquisition: Acquisition) -> np.ndarray | None:
    """The widths among which the kernel of the object's scatter is sought, or None if it is not."""
    keys, layout = acquisition.keys, acquisition.layout
    if keys.object_scatter_mm and keys.pitch_mm:
        return keys.object_scatter_mm * KERNEL_WIDTHS / KERNEL_WIDTHS[1]
    wide = (
        keys.geometry == "cone"
        and isinstance(acquisition.placement.geometry, Beams)
        and len(layout.rows) >= _KERNEL_ROWS
    )
    if not (wide and keys.pitch_mm) or acquisition.scatter_array:
        return None
    return KERNEL_WIDTHS * layout.columns * keys.pitch_mm[-1]


class Unknowns:
    """`kinds` chooses among "gain", "background" (scatter and glare), "floor", "dead time" and "smooth".

    The hardware is always there. Acquisitions with the same detector share its parameters.
    """

    def __init__(self, acquisitions: list[Acquisition], kinds: set[str]) -> None:
        self.acquisitions = acquisitions
        self.listed: dict[tuple, Parameter] = {}
        self.owners = []
        self.shadings = [shading_mm(acquisition) for acquisition in acquisitions]
        self._tubes = [a.keys.tube and tube_photons(a.keys.tube, a.folder) for a in acquisitions]
        self._detected: dict[tuple, np.ndarray] = {}
        for n, acquisition in enumerate(acquisitions):
            keys = acquisition.keys
            same = (m for m, other in enumerate(acquisitions) if repr(other.keys.detector) == repr(keys.detector))
            self.owners.append(next(same))
            self._list_beam(n)
            if keys.tube and keys.detector and self.owners[n] == n:
                self._list_detector(n, completed_detector(keys))
            if "gain" in kinds and acquisition.layout.bins <= _MOST_FREE_BINS:
                for b in range(acquisition.layout.bins):
                    self._add((n, "gain", b), f"bin {b} has a gain of {{:.4f}}", 0.1, 1, 0.05, 20)
            if "background" in kinds:
                self._list_background(n)
            if "floor" in kinds:
                self._list_floor(n)
            if "dead time" in kinds and acquisition.key == "counts" and not acquisition.integrating:
                self._add((n, "load"), "the counter's load in air is {:.3f}", 0.3, 0, -1e-6, 0.9, True)
                self.listed[n, "pileup"] = Parameter(
                    f"{acquisition.label}: pile-up is {{:.2f}}", 0.3, acquisition.response.pileup, 0, 1, True
                )
            if "smooth" in kinds and acquisition.layout.bins <= _MOST_FREE_BINS:
                for b, k in np.ndindex(acquisition.layout.bins, SMOOTH_TERMS):
                    self.listed[n, "smooth", b, k] = Parameter("", 0.03 if keys.tube else 0.3)
        self.values = self.starts = np.array([parameter.start for parameter in self.listed.values()], float)

    def _add(self, key: tuple, words: str, *numbers: Any) -> None:
        self.listed[key] = Parameter(f"{self.acquisitions[key[0]].label}: {words}", *numbers)

    def _list_beam(self, n: int) -> None:
        tube = self.acquisitions[n].keys.tube
        for name, scale in _FILTERS.items():
            stated = tube.filters_mm.get(name, 0) if tube else 0
            removable = stated if tube and tube.kvp else max(stated, scale / 3)
            self._add(
                (n, name),
                f"the filter changes by {{:+.3f}} mm of {name}",
                scale,
                0,
                -removable - 1e-6,
                np.inf,
                name != "Al" or not stated,
            )
        if (mm := self.shadings[n]) is not None:
            words = f"the flat shows a bowtie or heel, as hard as {{:.2f}} times up to {mm.max():.3g} mm of Al"
            self._add((n, "shading"), words, 0.7, 1, 0, 4, True)

    def _list_detector(self, n: int, keys: DetectorKeys) -> None:
        if keys.thickness_mm:
            mm = keys.thickness_mm
            spread = _DOUBT_OF_WAFER if keys.thresholds_keV else _DOUBT_OF_SCREEN
            self._add((n, "thickness_mm"), "the sensor is {:.3g} mm thick", spread * mm, mm, mm / 20, 20 * mm)
        if not (thresholds := keys.thresholds_keV):
            return
        room = np.diff([0, *thresholds, 0.98 * self.acquisitions[n].response.spectra.energies[-1]]) / _GAP_PARTS
        if len(thresholds) > _MOST_FREE_BINS:
            self._add((n, "offset"), "the thresholds move by {:+.2f} keV", 4, 0, -room[0] - 1e-6, max(room[-1], 1e-6))
        for b in range(len(thresholds)) if len(thresholds) <= _MOST_FREE_BINS else ():
            words = f"threshold {b} moves by {{:+.2f}} keV"
            self._add((n, "threshold", b), words, 4, 0, -room[b] - 1e-6, max(room[b + 1], 1e-6))
        if keys.blur_keV is None or keys.tail is None or keys.response is not None:
            return
        self._add(
            (n, "blur_keV"), "the electronic noise is {:.2f} keV", 1.5, keys.blur_keV, 0, 15 + keys.blur_keV, True
        )
        self._add((n, "tail"), "the tail holds {:.1%} of the pulses", 0.1, keys.tail, 0, max(0.8, keys.tail), True)
        if keys.pixel_mm and keys.cloud_um is not None:
            width = keys.pixel_mm  # which binning makes smaller than the pitch, and summing of charge larger
            self._add((n, "pixel_mm"), "charge is collected over {:.3g} mm", 0.2 + width, width, 0.01, 10 + width)
            # The sharing depends on the cloud over the pixel, which keeps this apart from the reach of fluorescence.
            cloud = keys.cloud_um / 1000 / keys.pixel_mm
            self._add(
                (n, "cloud"), "a cloud of charge is {:.3f} of a pixel wide", 0.05 + cloud, cloud, 0, 1 + cloud, True
            )

    def _list_background(self, n: int) -> None:
        acquisition = self.acquisitions[n]
        response = acquisition.response
        self._add((n, "scatter"), "scatter is {:.2%} of the open beam", 0.01, response.scatter.mean(), 0, 1, True)
        self._add((n, "glare"), "glare is {:.2%} of the signal", 0.05, response.glare, 0, 1, True)
        if (widths := kernel_widths_mm(acquisition)) is not None:
            words = "the object's scatter has a strength of {:.3f}"
            self._add((n, "object_scatter"), words, 0.1, response.object_scatter, 0, 2, True)
            self._add(
                (n, "object_scatter_mm"),
                "that scatter spreads by {:.3g} mm",
                widths[1],
                widths[1],
                widths[0],
                widths[2],
            )

    def _list_floor(self, n: int) -> None:
        response, bins = self.acquisitions[n].response, self.acquisitions[n].layout.bins
        self._add(
            (n, "scatter"), "the floor of scatter is {:.2%} of the open beam", 0.03, response.scatter.mean(), 0, 1, True
        )
        for b in range(bins) if 1 < bins <= _MOST_FREE_BINS else ():
            self.listed[n, "floor", b] = Parameter("", 0.3)
        self.listed[n, "floor in air"] = Parameter("", 0.5, 0 if response.scatter.any() else 0.5, 0, 1)

    def response(self, n: int, values: np.ndarray, brightest: float = 1.0) -> Response:
        """`brightest` is the total count that a load refers to."""
        response = self.central_response(n, values, brightest)
        spectra, nominal = response.spectra, self.acquisitions[n].response.spectra
        if (passed := self.across(n, values, slice(None))) is not None:
            spectra = spectra.filtered(passed[:, None])
        if (n, "gain", 0) in self.listed:
            # `photons` is shared among bins and pixels as the spectra are, and the gains refer to the nominal shares.
            factors = nominal.open_beam() / spectra.open_beam().clip(1e-300)
            spectra = spectra.filtered(factors[None] if spectra.counts.ndim == 3 else factors.T)
        return replace(response, spectra=spectra)

    def responses(self) -> list[Response]:
        """At the present values."""
        return [self.response(n, self.values) for n in range(len(self.acquisitions))]

    def across(self, n: int, values: np.ndarray, pixels: Any) -> np.ndarray | None:
        """What a bowtie or heel lets through [energy, pixel], beyond what `central_response` has."""
        acquisition = self.acquisitions[n]
        keys, energies = acquisition.keys, acquisition.response.spectra.energies
        if keys.bowtie and self._tubes[n]:
            passed, mm = bowtie_profile(keys.bowtie, energies, acquisition.layout, acquisition.folder)
        elif (shading := self.shadings[n]) is not None:
            passed = known_material("Al").transmission(energies.clip(1), 1)
            mm = shading * values[list(self.listed).index((n, "shading"))]
        else:
            return None
        return np.exp(np.outer(np.log(passed.clip(1e-300)), mm[pixels]))

    def central_response(self, n: int, values: np.ndarray, brightest: float = 1.0) -> Response:
        acquisition, given = self.acquisitions[n], dict(zip(self.listed, values.tolist(), strict=True))
        nominal, bins = acquisition.response, range(acquisition.layout.bins)
        spectra = nominal.spectra
        if tube := self._tubes[n]:
            spectra = Spectra(tube[0], tube[1][:, None] * self._detect(n, given))
        for name in _FILTERS:
            # Taking a filter away cannot bring back photons that the table has none of, so the gain is bounded.
            spectra = spectra.filtered(
                known_material(name).transmission(spectra.energies.clip(1), given[n, name]).clip(max=100)
            )
        if (n, "smooth", 0, 0) in given:
            terms = np.array([[given[n, "smooth", b, k] for b in bins] for k in range(SMOOTH_TERMS)])
            spectra = spectra.filtered(np.exp((terms[:, None] * smooth_basis(spectra)).sum(0)))
        response = replace(nominal, spectra=spectra)
        if (n, "scatter") in given:
            scatter = (nominal.scatter + given[n, "scatter"] - nominal.scatter.mean()).clip(0)
            response = replace(response, scatter=scatter * np.exp([given.get((n, "floor", b), 0) for b in bins]))
        if (n, "floor in air") in given:  # the open beam then holds that much scatter, and less of the primary beam
            response = replace(response, gain=1 / (1 + given[n, "floor in air"] * response.scatter))
        if (n, "gain", 0) in given:
            response = replace(response, gain=np.array([given[n, "gain", b] for b in bins]))
        if (n, "glare") in given:
            response = replace(response, glare=given[n, "glare"])
        if (n, "object_scatter") in given:
            strength, width = given[n, "object_scatter"], given[n, "object_scatter_mm"]
            response = replace(response, object_scatter=strength, object_scatter_mm=width)
        if (n, "load") in given:
            response = replace(response, dead_time=max(given[n, "load"], 0) / brightest, pileup=given[n, "pileup"])
        return response

    def _detect(self, n: int, given: dict[tuple, float]) -> np.ndarray:
        acquisition, owner = self.acquisitions[n], self.owners[n]
        keys = completed_detector(self.acquisitions[owner].keys)
        names = ("thickness_mm", "blur_keV", "tail", "pixel_mm")
        changes: dict[str, Any] = {name: given[owner, name] for name in names if (owner, name) in given}
        if (owner, "cloud") in given:
            changes["cloud_um"] = 1000 * given[owner, "cloud"] * given[owner, "pixel_mm"]
        if keys.thresholds_keV:
            moves = [
                given.get((owner, "threshold", b), given.get((owner, "offset"), 0))
                for b in range(acquisition.layout.bins)
            ]
            changes["thresholds_keV"] = np.add(keys.thresholds_keV, moves).tolist()
        if (state := (n, repr(changes))) not in self._detected:
            energies = acquisition.response.spectra.energies
            self._detected[state] = detect(keys.model_copy(update=changes), energies, acquisition.folder)
        return self._detected[state]

    def surprise(self) -> float:
        """Half the sum of squares of how far the values have moved, in prior deviations."""
        return float(np.sum(((self.values - self.starts) / [p.scale for p in self.listed.values()]) ** 2)) / 2

    def notes(self) -> list[str]:
        pairs = zip(self.listed.values(), self.values, strict=True)
        notes = [f"  {parameter.words.format(value)}" for parameter, value in pairs if parameter.words]
        if any(key[1] == "smooth" for key in self.listed):
            notes.append("  a smooth correction to each bin's spectrum")
        return ["Fitted, as effective values that stand in for whatever else is wrong:", *notes]

    def warnings(self) -> list[str]:
        given = dict(zip(self.listed, self.values.tolist(), strict=True))
        # The shape of an effect that is next to absent is left to chance.
        shapes = {"pileup": "load", "object_scatter_mm": "object_scatter"}
        return [
            f"{parameter.words.format(given[key])}, which is at its bound. The description may be far off, or "
            "something that is not modelled is at work."
            for key, parameter in self.listed.items()
            if parameter.words and parameter.at_bound(given[key])
            if key[1] not in shapes or given[key[0], shapes[key[1]]] > _NOTICEABLE
        ]
