"""The .mat files of the University of Helsinki's scanners, as its HelTomo toolbox writes them.

Each holds a struct with a `sinogram` of −log data and its `parameters`. HelTomo hands both to ASTRA unchanged, and
ASTRA's angles are ours.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.arrays import is_hdf5, open_array
from ctrecon.io.formats import open_hdf5
from ctrecon.scanners.draft import Draft, as_steps

_MM = {"mm": 1.0, "cm": 10.0, "m": 1e3}
_PANEL_CSI_MM = 0.2  # a guess for the laboratory's Hamamatsu panels


def recognises(path: Path, head: bytes) -> bool:
    return head.startswith(b"MATLAB") and bool(_projects(path, head))


def read(path: Path) -> list[Draft]:
    with path.open("rb") as file:
        projects = _projects(path, file.read(2056))
    return [_draft(path, name, arrays, parameters) for name, (arrays, parameters) in projects.items()]


def _projects(path: Path, head: bytes) -> dict[str, tuple[list[str], dict[str, Any]]]:
    """Each struct's fields, and its parameters under names in lower case."""
    structs: dict[str, Any]
    if is_hdf5(head):
        with open_hdf5(path) as file:
            structs = {
                name: {key: _values(item) if key == "parameters" else None for key, item in struct.items()}
                for name, struct in file.items()
                if hasattr(struct, "items")
            }
    else:
        from scipy.io import loadmat

        structs = {name: item for name, item in loadmat(path, simplify_cells=True).items() if isinstance(item, dict)}
    return {
        name: (list(struct), {key.lower(): value for key, value in struct["parameters"].items()})
        for name, struct in structs.items()
        if isinstance(struct.get("parameters"), dict) and ("sinogram" in struct or "sinogramLow" in struct)
    }


def _values(group: Any) -> dict[str, Any]:
    """MATLAB 7.3 keeps text as character codes."""
    return {
        name: "".join(map(chr, item[()].ravel())) if item.attrs.get("MATLAB_class") == b"char" else item[()].squeeze()
        for name, item in group.items()
        if hasattr(item, "shape") and not item.attrs.get("MATLAB_empty")
    }


def _number(parameters: dict[str, Any], name: str, scale: float = 1) -> float | None:
    """Many are stored as text, and some as "n/a"."""
    try:
        value = float(str(parameters[name.lower()]).lower().replace(",", ".").rstrip("kevm "))
    except (KeyError, ValueError):
        return None
    return value * scale if math.isfinite(value) and value >= 0 else None


def _draft(path: Path, name: str, arrays: list[str], parameters: dict[str, Any]) -> Draft:
    draft, counting = Draft(path, "Helsinki", name), "sinogramLow" in arrays and "sinogramHigh" in arrays
    data = [f"{path}:{name}/sinogram{end}" for end in (("Low", "High") if counting else ("",))]
    volume = len(open_array(data[0], Path()).shape) == 3
    draft.bins = len(data)
    draft.state("minus_log", data if counting else data[0])
    draft.state("axes", (["bin"] if counting else []) + (["column", "view", "row"] if volume else ["view", "column"]))
    draft.state("geometry", "cone" if volume else "fan")
    _place(draft, parameters)
    material, thickness = str(parameters.get("xrayfilter", "")), _number(parameters, "xRayFilterThickness")
    filters = {material: thickness} if material and thickness else None
    if thickness == 0 or material.lower() == "none":
        filters = {}
    draft.set_tube(_number(parameters, "voltage"), filters, material, str(parameters.get("target", "")))
    if counting or str(parameters.get("detectortype", "")).upper() == "PCD":
        thresholds = [_number(parameters, f"threshold{end}") or 0.0 for end in ("Low", "High")][: draft.bins]
        draft.set_counter(thresholds if all(thresholds) else None)
    else:
        draft.assume_scintillator("CsI", _PANEL_CSI_MM)
    return draft


def _place(draft: Draft, parameters: dict[str, Any]) -> None:
    unit = str(parameters.get("distanceunit", "mm"))
    if (mm := _MM.get(unit.lower())) is None:
        raise InputError(f"{draft.name}: distanceUnit is {unit!r}, which is not a known length")
    to_axis, to_detector = (_number(parameters, f"distanceSource{end}", mm) for end in ("Origin", "Detector"))
    draft.state_or_want("source_axis_mm", to_axis, "", "from the source to the rotation axis")
    draft.state_or_want("source_detector_mm", to_detector, "", "from the source to the detector")
    # Whether pixelSize is before or after binning depends on the toolbox's version.
    pitch, at_axis = _number(parameters, "pixelSizePost", mm), _number(parameters, "effectivePixelSize", mm)
    if not pitch and at_axis and to_axis and to_detector:
        pitch = at_axis * to_detector / to_axis
    if not pitch and (_number(parameters, "binningPost") or 1) == 1:
        pitch = _number(parameters, "pixelSize", mm)
    draft.state_or_want("pitch_mm", pitch, "", "the detector's pitch, after binning")
    degrees = np.ravel(parameters["angles"]).astype(float) if "angles" in parameters else None
    draft.state_or_want("angles_deg", None if degrees is None else as_steps(degrees), "", "the views' angles")
    draft.leave_axis_open(degrees)
