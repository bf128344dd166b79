"""Bruker SkyScan logs.

Bruker publishes no description. The sense of rotation and the line of the optical axis follow the readers of TIGRE and
Tomviz.
"""

import re
from pathlib import Path

import numpy as np

from ctrecon.scanners.draft import REVERSED, Draft, as_steps
from ctrecon.scanners.settings import Settings, find_frames, head_text

_SCREEN_GOS_MM = 0.03  # of the order of the screens on these scanners' cameras
_SAME_PITCH = 1e-4  # the relative difference that the log's rounding can make
_THICKNESS = re.compile(r"(\d+(?:[.,]\d*)?|[.,]\d+)\s*(mm|um|µm)?", re.IGNORECASE)


def recognises(path: Path, head: bytes) -> bool:
    text = head_text(head)
    return "[acquisition]" in text and ("skyscan" in text or "object to source" in text) and path.suffix != ".toml"


def read(path: Path) -> list[Draft]:
    log, draft = Settings(path), Draft(path, "Bruker SkyScan")
    size = log.positive("Number Of Rows"), log.positive("Number Of Columns")
    _place(draft, log, size[0])
    numbers = find_frames(draft, path.parent, log.text("Filename Prefix") or path.stem, size)
    draft.leave_axis_open(_set_angles(draft, log, numbers))
    if log.text("Flat Field Correction").upper().startswith("OFF"):
        draft.want("flat", "frames with no object, as the scanner did not correct these")
    elif level := log.positive("Reference Intensity"):
        draft.state("flat", level, "Reference Intensity, as the frames are flat-corrected")
    else:
        draft.doubts.append("the log has no Reference Intensity, so the brightest rays will be taken for air.")
    draft.set_tube(log.positive("Source Voltage (kV)"), _filters(log.text("Filter")), log.text("Filter"))
    draft.assume_scintillator("GOS", _SCREEN_GOS_MM)
    _remark(draft, log)
    return [draft]


def _place(draft: Draft, log: Settings, rows: float | None) -> None:
    to_axis, to_camera = log.positive("Object to Source (mm)"), log.positive("Camera to Source (mm)")
    at_axis = log.positive("Image Pixel Size (um)", 1e-3)
    draft.state("geometry", "cone")
    draft.state_or_want("source_axis_mm", to_axis, "", "from the source to the rotation axis")
    draft.state_or_want("source_detector_mm", to_camera, "", "from the source to the camera")
    camera, binning = log.positive("Camera Pixel Size (um)", 1e-3), re.match(r"\d{1,9}", log.text("Camera binning"))
    pitch, origin = camera * int(binning[0]) if camera and binning else None, "Camera Pixel Size, binned"
    if at_axis and to_axis:
        draft.facts.append(f"A pixel at the axis is {1000 * at_axis:.7g} µm wide.")
        if not to_camera:
            draft.state("source_detector_mm", to_axis, "the log has no camera distance; this gives the same rays")
        magnified = at_axis * (to_camera or to_axis) / to_axis
        if not (pitch and abs(pitch / magnified - 1) < _SAME_PITCH):
            pitch, origin = magnified, "Image Pixel Size, magnified"
    draft.state_or_want("pitch_mm", pitch, origin, "the camera's pitch, after binning")
    if rows and (line := log.number("Optical Axis (line)")) is not None:
        draft.assume("centre_row", rows - 1 - line, f"that the optical axis's line {line:g} counts from the bottom")
    if not log.text("Scanning Trajectory").upper().startswith("ROUND") and log.text("Scanning Trajectory"):
        draft.want("feed_mm_per_turn", f"the rise in a turn, as the trajectory is {log.text('Scanning Trajectory')}")


def _set_angles(draft: Draft, log: Settings, numbers: np.ndarray | None) -> np.ndarray | None:
    files, step = log.frames("Number Of Files"), log.number("Rotation Step (deg)")
    if not step or (numbers is None and not files):
        draft.want("angles_deg", "the views' angles, as in { start = 0, step = 0.4 }")
        return None
    if numbers is not None and len(numbers) < files - 1:  # some versions count a preview among the files
        draft.doubts.append(f"only {len(numbers)} of the {files} frames are there. They keep their angles.")
    direction = log.text("Rotation Direction").upper() or "CC"
    degrees = (np.arange(files) if numbers is None else numbers) * step * (1 if direction.startswith("CC") else -1)
    comment = f"the sense of the direction {direction}, for {len(degrees)} views; {REVERSED}"
    draft.assume("angles_deg", as_steps(degrees), comment)
    return degrees


def _filters(said: str) -> dict[str, float] | None:
    """From words such as "Al 1mm", "0.5 mm Al" or "Al 0.5 + Cu 0.038". None if a material lacks its thickness."""
    if re.fullmatch(r"no|none|no filter|open", said, re.IGNORECASE):
        return {}
    filters: dict[str, float] = {}
    for layer in said.split("+"):
        found = _THICKNESS.search(layer)
        material = _THICKNESS.sub("", layer, 1).strip(" _")
        if not (found and material.isalpha()):
            return None
        thickness, unit = float(found[1].replace(",", ".")), (found[2] or "").lower()
        if not unit and thickness > 2:  # too thick for the mm that a bare number means in these logs
            return None
        filters[material] = filters.get(material, 0) + thickness * (1 if unit in ("", "mm") else 1e-3)
    return filters


def _remark(draft: Draft, log: Settings) -> None:
    draft.stage_mm = log.number("Scanning position")
    if current := log.positive("Source Current (uA)"):
        draft.facts.append(f"The tube's current was {current:g} µA.")
    if (scans := log.positive("Number of connected scans") or 1) > 1:
        number = log.text("Current scan number") or "one"
        draft.facts.append(f"This is scan {number} of {scans:g} connected scans, each at its own height.")
    if turn := log.number("Image Rotation"):
        draft.doubts.append(
            f"the Image Rotation of {turn:g}° is taken as already corrected in the frames. If edges double towards the "
            f"top and bottom, try tilt_deg = {turn:g} or {-turn:g}."
        )
    if (draft.source.parent / f"{log.text('Filename Prefix')}_TS.csv").is_file():
        draft.doubts.append("the thermal shifts in the _TS.csv file are not applied.")
