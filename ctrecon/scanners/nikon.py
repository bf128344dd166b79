"""Nikon (X-Tek) .xtekct files.

Nikon publishes no description. The signs are those of CIL's reader, whose frame is ours turned half way about the beam:
so slice 0 is the top of the object, and the angles change sign.
"""

import re
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ctrecon.errors import InputError
from ctrecon.io.text import read_text
from ctrecon.scanners.draft import REVERSED, Draft, Standing, as_pitch, as_steps
from ctrecon.scanners.orbits import as_orbit
from ctrecon.scanners.settings import Settings, find_frames, head_text

_MM = {"mm": 1.0, "um": 1e-3, "µm": 1e-3, "cm": 10.0, "m": 1e3, "in": 25.4, "inch": 25.4, "inches": 25.4}
_PANEL_CSI_MM = 0.6  # usual in the flat panels that these scanners carry
_SIDEWAYS = ("DetectorOffsetX", "ObjectOffsetX", "CentreOfRotationTop", "CentreOfRotationBottom")


def recognises(path: Path, head: bytes) -> bool:
    return "[xtekct]" in head_text(head)


def read(path: Path) -> list[Draft]:
    settings, draft = Settings(path), Draft(path, "Nikon")
    if (mm := _MM.get(settings.text("Units").lower() or "mm")) is None:
        raise InputError(f"{path}: Units is {settings.text('Units')!r}, which is not a known length")
    size = settings.positive("DetectorPixelsY"), settings.positive("DetectorPixelsX")
    row, column = settings.positive("DetectorPixelSizeY", mm), settings.positive("DetectorPixelSizeX", mm)
    draft.state("geometry", "cone")
    draft.state_or_want("pitch_mm", as_pitch(row, column) if row and column else None, "", "the detector's pitch")
    name = settings.text("Name") or path.stem
    folder = path.parent / settings.text("InputFolderName").replace("\\", "/")
    numbers = find_frames(draft, folder if folder.is_dir() else path.parent, name + _separator(settings), size)
    draft.state_or_want("flat", settings.positive("WhiteLevel"), "WhiteLevel", "the value of a pixel in air")
    degrees = _set_angles(draft, settings, name, numbers)
    _place(draft, settings, mm, np.array([*size, row, column], float))
    if not any(map(settings.number, _SIDEWAYS)):
        draft.leave_axis_open(degrees)
    _set_beam(draft, settings)
    return [draft]


def _separator(settings: Settings) -> str:
    return settings.text("InputSeparator") or "_"


def _set_angles(draft: Draft, settings: Settings, name: str, numbers: np.ndarray | None) -> np.ndarray | None:
    views, step = settings.frames("Projections"), settings.number("AngularStep")
    start = settings.number("InitialAngle") or 0.0
    if not (views and step):
        draft.want("angles_deg", "the views' angles, as in { start = 0, step = -0.1 }; Nikon's change sign here")
        return None
    places = np.arange(views) if numbers is None else numbers - min(numbers[0], 1)
    if numbers is None or places[-1] >= views:  # the scanner may add a frame that closes the turn
        draft.state("views", {"stop": int((places < views).sum())}, "Projections")
    if lost := views - int((places < views).sum()):
        draft.doubts.append(f"{lost} of the {views} frames are absent. The others keep their angles.")
    degrees = -(start + step * places)
    comment = f"InitialAngle and AngularStep, for {views} views, with the signs of CIL's reader; {REVERSED}"
    if logged := _uneven_angles(draft.source.parent, name, step, int(places[-1]) + 1, views):
        degrees, comment = (
            -logged[1][places],
            f"the angles in {logged[0].name}, which are not AngularStep apart; {REVERSED}",
        )
    draft.assume("angles_deg", as_steps(degrees), comment)
    return degrees


def _uneven_angles(folder: Path, name: str, step: float, frames: int, views: int) -> tuple[Path, np.ndarray] | None:
    """The stage's own log, if it contradicts the even steps. Its rounding is coarser than theirs."""
    for file, sign in ((f"{name}_ctdata.txt", 1), ("_ctdata.txt", 1), (f"{name}.ang", -1)):
        if not (folder / file).is_file():
            continue
        text = re.split(r"(?im)^(?=.*angle).*\n", read_text(folder / file))[-1]
        found = re.findall(r"(?m)^[^\S\n]*\d+:?[ \t]+([-+]?\d+[.,]\d*)", text)
        logged = sign * np.array([float(number.replace(",", ".")) for number in found])
        if len(logged) >= views:
            drift = np.abs(np.unwrap(logged[:views], period=360) - logged[0]) - abs(step) * np.arange(views)
            if np.abs(drift).max() > abs(step) / 2:
                return folder / file, np.pad(logged, (0, max(0, frames - len(logged))), "edge")
    return None


def _place(draft: Draft, settings: Settings, mm: float, detector: np.ndarray) -> None:
    """`detector` is its rows, its columns and their pitches, with NaN for what is not stated."""

    def length(key: str) -> float:
        return (settings.number(key) or 0.0) * mm

    to_axis, to_detector = settings.positive("SrcToObject", mm), settings.positive("SrcToDetector", mm)
    draft.state_or_want("source_axis_mm", to_axis, "", "from the source to the rotation axis")
    draft.state_or_want("source_detector_mm", to_detector, "", "from the source to the detector")
    if not (to_axis and to_detector and np.isfinite(detector).all()):
        draft.want("axis_column", 'the column, from 0, where the axis lands, or "auto"')
        return
    if draft.entries["pitch_mm"].standing == Standing.STATED:
        draft.facts.append(f"A pixel at the axis is {1000 * detector[3] * to_axis / to_detector:.6g} µm wide.")
    # Older files place the axis by where it crosses the detector's top and bottom.
    top, bottom = length("CentreOfRotationTop"), length("CentreOfRotationBottom")
    shift = length("ObjectOffsetX") or (top + bottom) / 2 * to_axis / to_detector
    roll = np.radians(settings.number("ObjectRoll") or 0) or -np.arctan2(top - bottom, detector[0] * detector[2])
    tilt = np.radians(settings.number("ObjectTilt") or 0)
    upright = Rotation.from_euler("yx", [roll, tilt]).inv()
    source = [-shift, -to_axis, 0]
    centre = [length("DetectorOffsetX") - shift, to_detector - to_axis, -length("DetectorOffsetY")]
    orbit = as_orbit(upright.apply([source, centre, [1, 0, 0], [0, 0, 1]])[None])
    if orbit is None:
        raise InputError(f"{draft.source}: ObjectRoll or ObjectTilt turns the axis by 60° or more, which is not read")
    moved = orbit.offset.any() or orbit.tilt_deg.any()
    orbit.write(draft, (detector[:2], detector[2:]) if moved else None, "from the detector's and the object's offsets")


def _set_beam(draft: Draft, settings: Settings) -> None:
    material, thickness = settings.text("Filter_Material"), settings.number("Filter_ThicknessMM")
    filters = {material: thickness} if material and thickness else None
    if thickness == 0 or material.lower() == "none":
        filters = {}
    draft.set_tube(settings.positive("XraykV"), filters, material)
    draft.assume_scintillator("CsI", _PANEL_CSI_MM)
    if current := settings.positive("XrayuA"):
        draft.facts.append(f"The tube's current was {current:g} µA.")
