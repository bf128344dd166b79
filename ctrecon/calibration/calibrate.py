"""Chooses how to calibrate, and writes what was found."""

import copy
import logging
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, Never

from ctrecon.backend.base import limited_threads
from ctrecon.calibration.contents import Anchor, Contents
from ctrecon.calibration.draft import Draft
from ctrecon.calibration.fitted import Calibration
from ctrecon.calibration.kept import keeping_steps
from ctrecon.calibration.known import fit_known
from ctrecon.calibration.own import OwnFit
from ctrecon.calibration.rays import Sample
from ctrecon.calibration.slabs import fit_slabs
from ctrecon.calibration.verdict import Outcome
from ctrecon.calibration.vials import Vial, read_vials
from ctrecon.calibration.wedge import WedgeCalibration, fit_wedge
from ctrecon.errors import InputError, about, suggest
from ctrecon.io.arguments import ArraySource, as_flag, as_number, as_path, refuse_unknown, wrong
from ctrecon.reconstruction.inspection import read_over
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.faults.causes import Cause
from ctrecon.scan.hardware import build_spectra
from ctrecon.scan.phantom import Phantom
from ctrecon.scan.portable import files_named_in
from ctrecon.scan.reading import Reading
from ctrecon.scan.scan import Scan, described, load_scan

KEYWORDS = ("slabs", "known", "anchor", "density", "per_pixel", "vial", "wedge", "material", "kvp", "predict")
_STRAINED = 1.0  # a surprise as of two values that each moved by their prior deviation
log = logging.getLogger("ctrecon")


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
    threads: int | None = None,
    checkpoint: str | Path | None = None,
    resume: bool = False,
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
        threads: The most CPU threads to use. Default: every core that the process may use.
        checkpoint: A folder in which each step of the work is saved as it ends. A wedge, which takes seconds, saves
            none. Default: none.
        resume: Whether to go on from the steps in that folder. Default: False.
    """
    refuse_unknown(unknown, (*KEYWORDS, "threads", "checkpoint", "resume"))
    checkpoint, resume = _optional_path("checkpoint", checkpoint), as_flag("resume", resume)
    if resume and not checkpoint:
        raise InputError("resume needs a checkpoint")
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
        with limited_threads(threads):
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
    with limited_threads(threads), keeping_steps(checkpoint, resume, scan):
        if slabs:
            return replace(_on_slabs(scan, slabs, per_pixel), _other_inputs=frozenset(files_named_in(slabs)))
        if not known:
            return _on_object(scan, _anchor(scan, anchor, density), vials)
        with about("known"):
            phantom = Phantom(known)
        return replace(_on_object(scan, phantom, vials), _other_inputs=frozenset(files_named_in(phantom.path)))


def _on_slabs(scan: Scan, path: Path, per_pixel: bool) -> Calibration:
    given, nominal = [acquisition.response for acquisition in scan.acquisitions], _nominal(scan)
    with about("slabs"):
        return _judged(scan, _either_sensor(nominal, lambda start, _: fit_slabs(start, given, path, per_pixel)), [])


def _on_object(scan: Scan, known: Phantom | Anchor, vials: list[Vial]) -> Calibration:
    given, nominal = [acquisition.response for acquisition in scan.acquisitions], _nominal(scan)
    for acquisition, response in zip(nominal.acquisitions, given, strict=True):  # a scan cannot tell the dead time
        acquisition.response = replace(acquisition.response, dead_time=response.dead_time, pileup=response.pileup)
    reading = read_over(nominal)
    causes = reading.diagnosis.causes
    faults = [warning for warning in reading.warnings if warning not in {cause.message for cause in causes}]
    for warning in faults:
        log.warning(warning)
    samples = [Sample.of(*pair) for pair in zip(reading.loaded, given, strict=True)]
    if isinstance(known, Phantom):
        outcome = _either_sensor(nominal, lambda start, _: fit_known(start, samples, given, known))
    else:
        outcome = _either_sensor(nominal, OwnFit(Contents(Draft(nominal, reading, samples), known, vials), given).fit)
    left = [cause.message for cause in causes if not _mended(cause, outcome, reading)]
    return _judged(scan, replace(outcome, warnings=left + outcome.warnings), faults)


def _mended(cause: Cause, outcome: Outcome, reading: Reading) -> bool:
    """Whether the fit has taken up a suspected fault, or shown that it was only a sign of wrong spectra."""
    if cause.name == "the order of the bins":
        return outcome.better and not outcome.bounds and not any(curve.warnings("") for curve in outcome.curves)
    flats = all(loaded.acquisition.flat is not None for loaded in reading.loaded)
    return outcome.better and (cause.name.startswith("scatter") or (cause.name == "a bowtie" and flats))


def _either_sensor(scan: Scan, fitted: Callable[[Scan, float], Outcome]) -> Outcome:
    """Where fluorescence is on only by default, and the fit has to strain, the plain response is tried too.

    `fitted` takes a scan and the score to beat.
    """
    outcome, plain = fitted(scan, math.inf), copy.copy(scan)
    plain.acquisitions = [_without_fluorescence(acquisition) for acquisition in scan.acquisitions]
    if plain.acquisitions == scan.acquisitions or (outcome.surprise < _STRAINED and not outcome.bounds):
        return outcome
    log.info("Trying a detector without fluorescence.")
    other = fitted(plain, outcome.score)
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


def _anchor(scan: Scan, name: str | None, density: float | None) -> Anchor:
    names, stated = [material.name for material in scan.materials], name is not None or density is not None
    if (name := name or names[0]) not in names:
        raise InputError(f"anchor: {name!r} is not one of the scan's materials. {suggest(name, names)}")
    material = scan.materials[names.index(name)]
    if density is None and material.density is None:
        raise InputError(f"anchor: the usual density of {name} is not known; give --density")
    return Anchor(names.index(name), density or material.usual_density(), stated)


def _judged(scan: Scan, outcome: Outcome, earlier_warnings: list[str]) -> Calibration:
    """The fit, or what was given if the fit is no better."""
    if not outcome.better:
        outcome = replace(
            outcome,
            responses=[acquisition.response for acquisition in scan.acquisitions],
            curves=[replace(curve, after=curve.before) for curve in outcome.curves],
            fitted=[f"Kept the spectra as they were given: {outcome.objection}."],
            bounds=[],
        )
    pairs = list(zip(scan.acquisitions, outcome.curves, strict=True))
    warnings = [*outcome.warnings, *outcome.bounds, *(text for a, curve in pairs for text in curve.warnings(a.label))]
    for warning in warnings:
        log.warning(warning)
    notes = outcome.assumed + outcome.fitted + [curve.note(a.label) for a, curve in pairs]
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
