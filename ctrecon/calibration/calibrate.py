"""Chooses how to calibrate, and writes what was found."""

import copy
import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, Never

import numpy as np
import tomli_w

from ctrecon.calibration import objects
from ctrecon.calibration.slabs import fit_slabs
from ctrecon.calibration.verdict import Curve, Outcome
from ctrecon.calibration.vials import read_vials
from ctrecon.calibration.wedge import WedgeCalibration, fit_wedge
from ctrecon.errors import InputError, about, suggest
from ctrecon.io.arguments import ArraySource, as_flag, as_number, as_path, refuse_unknown, wrong
from ctrecon.io.output import claim, write_text
from ctrecon.reconstruction.inspection import look_over
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.description import FORMAT
from ctrecon.scan.hardware import build_spectra
from ctrecon.scan.phantom import Phantom
from ctrecon.scan.portable import rebased
from ctrecon.scan.response import Response, save_calibration
from ctrecon.scan.scan import Scan, described, load_scan

KEYWORDS = ("slabs", "known", "anchor", "density", "per_pixel", "vial", "wedge", "material", "kvp", "predict")
_STRAINED = 1.0  # a surprise as of two values that each moved by their prior deviation
log = logging.getLogger("ctrecon")


@dataclass(frozen=True, eq=False, repr=False)
class Calibration:
    notes: list[str]  # what was assumed, and what was fitted
    _scan: Scan
    _responses: list[Response]
    _curves: list[Curve]
    warnings: list[str] = field(default_factory=list)

    def __repr__(self) -> str:
        rows = (
            f"{name}: {before:.3g} → {after:.3g} (noise {noise:.3g})" for name, before, after, noise in self.misfits
        )
        return "\n  ".join(["Calibration, with the held-out rms error in −log signal before and after", *rows])

    @property
    def misfits(self) -> list[tuple[str, float, float, float]]:
        """For each bin: its name, and on held-out data the rms in −log signal of the error before and after, and of the
        noise."""
        rows = []
        for acquisition, curve in zip(self._scan.acquisitions, self._curves, strict=True):
            arrays = (curve.before - curve.measured, curve.after - curve.measured, curve.noise)
            for b, (before, after, noise) in enumerate(np.sqrt(np.mean(np.square(arrays), 2)).T.tolist()):
                rows.append((f"{acquisition.label}, bin {b}", before, after, noise))
        return rows

    @property
    def misfits_over_noise(self) -> list[tuple[str, float, float]]:
        """For each bin: its name, and the misfit over noise on held-out data, before and after."""
        return [
            (f"{acquisition.label}, bin {b}", float(before), float(after))
            for acquisition, c in zip(self._scan.acquisitions, self._curves, strict=True)
            for b, (before, after) in enumerate(zip(c.over_noise(c.before), c.over_noise(c.after), strict=True))
        ]

    def save(self, path: str | Path, *, overwrite: bool = True) -> None:
        """Write NEW.toml, ready to reconstruct, with NEW.calibration.h5 and NEW.png beside it.

        For a scan of arrays in memory, only the last two: pass the first of them as the key `calibration`.
        """
        path = as_path("path", path)
        claim(path, as_flag("overwrite", overwrite))
        stored = path.with_suffix(".calibration.h5")
        notes = self.notes + [f"Warning: {warning}" for warning in self.warnings]
        save_calibration(stored, self._responses, notes)
        self._draw(path.with_suffix(".png"))
        if self._scan.path is None:
            return
        description = rebased(self._scan.description, self._scan.folder, path.parent)
        given = description["acquisition"]
        listed = given if isinstance(given, list) else [given]
        description["acquisition"] = [keys | {"calibration": f"{stored.name}:{n}"} for n, keys in enumerate(listed)]
        comments = "".join(f"# {note}\n" for note in notes)
        write_text(path, f"{comments}\n{tomli_w.dumps({'ctrecon_format': FORMAT} | description)}")

    def _draw(self, path: Path) -> None:
        from ctrecon.analysis import pictures

        figure, axes = pictures.panels(len(self._curves), 3)
        for n, ((left, middle, right), curve) in enumerate(zip(axes, self._curves, strict=True)):
            acquisition, few = self._scan.acquisitions[n], slice(None, None, max(1, curve.measured.size // 4000))
            for response, style in ((acquisition.response, "--"), (self._responses[n], "-")):
                left.set_prop_cycle(None)
                left.plot(response.spectra.energies, response.spectra.average().shares(), style, linewidth=1)
            left.set(title=f"{acquisition.label}: nominal (dashed) and fitted", xlabel="keV", ylabel="share of the bin")
            measured = curve.measured[:, few].ravel()
            for name, model, colour in (("nominal", curve.before, "0.65"), ("fitted", curve.after, "C0")):
                middle.plot(measured, model[:, few].ravel(), ".", markersize=2, color=colour, label=name)
            middle.axline((0, 0), slope=1, color="k", linewidth=0.6)
            middle.set(title="Fit", xlabel="measured −log signal", ylabel="model")
            middle.legend(markerscale=4)
            right.plot(curve.after[:, few].T, (curve.measured - curve.after)[:, few].T, ".", markersize=2)
            right.axhline(0, color="k", linewidth=0.6)
            right.set(title="Residuals after the fit, by bin", xlabel="model −log signal", ylabel="measured less model")
        pictures.save(figure, path)


def calibrate(
    scan: Scan | str | Path | None = None,
    *,
    slabs: str | Path | None = None,
    known: str | Path | None = None,
    anchor: str | None = None,
    density: float | None = None,
    per_pixel: bool = False,
    vial: Sequence[Any] | str | None = None,
    wedge: ArraySource = None,
    material: str | None = None,
    kvp: float | None = None,
    predict: ArraySource = None,
    **unknown: Never,
) -> Calibration | WedgeCalibration:
    """Fit the spectra to a `wedge`, to a file of `slabs`, to a `known` phantom, or else to the scan itself.

    In the last case, the commonest content of the object is taken to be `anchor` at `density`. The result has
    the held-out error and any `warnings`, and holds the spectra as they were given if a fit does no better.

    Args:
        scan: A Scan, or the path of its description. Required, except with `wedge`.
        slabs: A TOML file that lists scans of slabs or step wedges, with their thicknesses in mm. Default: none.
        known: The phantom that was scanned, as a preset's name or a TOML file. Default: none.
        anchor: The name of the scan's material that most of the object is made of. Default: the first.
        density: The density of the anchor or the wedge in g/cm³, between 0 and 25. Default: its usual density.
        per_pixel: With `slabs`, whether to fit each detector pixel's spectra as well as its gain. Default: False.
        vial: Circles of known concentration in water, each as (x, y, radius, material, mg/cm³) with lengths in mm, or
            as the same in a text with commas. One, or a list. Default: none.
        wedge: In place of a scan, a table or an array [thickness, 1 + bin] of mm and then each bin's transmission
            I/I₀. Default: none.
        material: What the wedge is made of, as a name or a formula. Required with `wedge`.
        kvp: The tube's voltage in kV. Required with `wedge`.
        predict: With `wedge`, other thicknesses in mm, as a list or a text file. The result's `predicted` then has a
            row for each, in the form of `wedge`. Default: none.
    """
    refuse_unknown(unknown, KEYWORDS)
    slabs, known = _optional_path("slabs", slabs), _optional_path("known", known)
    if anchor is not None and not isinstance(anchor, str):
        raise wrong("anchor", "the name of a material", anchor)
    density = None if density is None else as_number("density", density)
    per_pixel = as_flag("per_pixel", per_pixel)
    if density is not None and not 0 < density < 25:
        raise InputError(f"density: should be between 0 and 25 g/cm³, not {density}")
    if wedge is not None:
        if scan is not None or slabs or known or anchor or vial or per_pixel:
            raise InputError("wedge: it stands alone, with material and kvp; give no scan and no other source")
        return fit_wedge(wedge, material, density, kvp, predict)
    for name, value in (("material", material), ("kvp", kvp), ("predict", predict)):
        if value is not None:
            raise InputError(f"{name}: it goes with wedge")
    if scan is None:
        raise InputError("scan: give a scan to calibrate, or a wedge")
    scan = scan if isinstance(scan, Scan) else load_scan(as_path("scan", scan, "a Scan or a path"))
    vials = read_vials(vial, scan.materials, scan.grid)
    if [bool(slabs), bool(known), anchor is not None or density is not None or bool(vials)].count(True) > 1:
        raise InputError("give just one of slabs, known, and anchor with density or vials")
    if per_pixel and not slabs:
        raise InputError("per_pixel goes with slabs")
    given, nominal = [acquisition.response for acquisition in scan.acquisitions], _nominal(scan)
    if slabs:
        with about("slabs"):
            return _judged(scan, _either_sensor(nominal, lambda start: fit_slabs(start, given, slabs, per_pixel)), [])
    with about("known"):
        phantom = Phantom(known) if known else None
    content = None if known else _anchor(scan, anchor, density)
    for acquisition, response in zip(nominal.acquisitions, given, strict=True):  # a scan cannot tell the dead time
        acquisition.response = replace(acquisition.response, dead_time=response.dead_time, pileup=response.pileup)
    loaded = look_over(nominal)
    found = [warning for measured in loaded for warning in measured.warnings]
    for warning in found:
        log.warning(warning)

    def fitted(start: Scan) -> Outcome:
        if phantom:
            return objects.fit_known(loaded, given, start, phantom)
        assert content is not None
        return objects.fit_own(loaded, given, start, content, vials)

    return _judged(scan, _either_sensor(nominal, fitted), found)


def _either_sensor(scan: Scan, fitted: Callable[[Scan], Outcome]) -> Outcome:
    """Where fluorescence is on only by default, and the fit has to strain, the plain response is tried too."""
    outcome, plain = fitted(scan), copy.copy(scan)
    plain.acquisitions = [_without_fluorescence(acquisition) for acquisition in scan.acquisitions]
    if plain.acquisitions == scan.acquisitions or (outcome.surprise < _STRAINED and not outcome.bounds):
        return outcome
    log.info("Trying a detector without fluorescence.")
    other = fitted(plain)
    if not (other.better and other.score < outcome.score):
        return outcome
    return replace(other, assumed=[*other.assumed, "Assumed: the detector shows no fluorescence, as that fits better."])


def _without_fluorescence(acquisition: Acquisition) -> Acquisition:
    detector = acquisition.keys.detector
    if not (acquisition.keys.tube and detector and detector.thresholds_keV):
        return acquisition
    if not detector.fluoresces or detector.fluorescence:
        return acquisition
    plain = copy.copy(acquisition)
    plain.keys = acquisition.keys.model_copy(update={"detector": detector.model_copy(update={"fluorescence": False})})
    plain.response = replace(plain.response, spectra=build_spectra(plain.keys, plain.layout, plain.folder))
    return plain


def _anchor(scan: Scan, name: str | None, density: float | None) -> objects.Anchor:
    names, stated = [material.name for material in scan.materials], name is not None or density is not None
    if (name := name or names[0]) not in names:
        raise InputError(f"anchor: {name!r} is not one of the scan's materials. {suggest(name, names)}")
    material = scan.materials[names.index(name)]
    if density is None and material.density is None:
        raise InputError(f"anchor: the usual density of {name} is not known; give --density")
    return objects.Anchor(names.index(name), density or material.usual_density(), stated)


def _judged(scan: Scan, outcome: Outcome, earlier_warnings: list[str]) -> Calibration:
    """The fit, or what was given if the fit is no better."""
    if not outcome.better:
        outcome = replace(
            outcome,
            responses=[acquisition.response for acquisition in scan.acquisitions],
            curves=[replace(curve, after=curve.before) for curve in outcome.curves],
            fitted=["Kept the spectra as they were given: a fit did no better on held-out data."],
            bounds=[],
        )
    pairs = zip(scan.acquisitions, outcome.curves, strict=True)
    warnings = [*outcome.warnings, *outcome.bounds, *(text for a, curve in pairs for text in curve.warnings(a.label))]
    for warning in warnings:
        log.warning(warning)
    notes = outcome.assumed + outcome.fitted
    return Calibration(notes, scan, outcome.responses, outcome.curves, earlier_warnings + warnings)


def _optional_path(name: str, value: str | Path | None) -> Path | None:
    return None if value is None or (isinstance(value, str) and not value) else as_path(name, value)


def _nominal(scan: Scan) -> Scan:
    """The scan without an earlier calibration, wherever it has other spectra to start from."""
    if not any(acquisition.keys.sets("calibration") for acquisition in scan.acquisitions):
        return scan
    listed = scan.description["acquisition"]
    listed = [
        {k: v for k, v in keys.items() if k != "calibration" or not keys.keys() & {"spectra", "tube", "energy_keV"}}
        for keys in (listed if isinstance(listed, list) else [listed])
    ]
    fresh = described(scan.description | {"acquisition": listed}, scan.path or scan.folder / "the scan")
    fresh.path = scan.path
    return fresh
