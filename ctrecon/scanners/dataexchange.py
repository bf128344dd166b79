"""Scientific Data Exchange files, as the Advanced Photon Source and TomoPy write them."""

from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.arrays import is_hdf5
from ctrecon.io.formats import open_hdf5
from ctrecon.scanners import fields
from ctrecon.scanners.draft import STACK, Draft

_AXES = {"theta": "view", "y": "row", "x": "column"}
# Under measurement/instrument, as the standard and the beamlines have named them.
_AT_OBJECT = [
    *("detector/actual_pixel_size_{}", "detector/{}_actual_pixel_size", "detector/actual_pixel_size"),
    *("objective/resolution", "detection_system/objective/resolution", "detector/resolution"),
]
_AT_CAMERA = ["detector/pixel_size_{}", "detector/{}_pixel_size", "detector/pixel_size", "detector/physical_pixel_size"]
_ENERGY = ["monochromator/energy", "monochromator/mono_energy", "beam/energy"]


def recognises(path: Path, head: bytes) -> bool:
    if not is_hdf5(head):
        return False
    with open_hdf5(path) as file:
        return bool(_exchanges(file))


def _exchanges(file: Any) -> list[str]:
    return [name for name in file if name.startswith("exchange") and "data" in (fields.item(file, name) or ())]


def read(path: Path) -> list[Draft]:
    with open_hdf5(path) as file:
        return [_draft(path, file, name) for name in _exchanges(file)]


def _draft(path: Path, file: Any, name: str) -> Draft:
    draft, group = Draft(path, "DataExchange", name), file[name]
    data, views = fields.item(group, "data"), None
    if data is None:
        draft.miss("counts", f"{path}:{name}/data", "this is a link to a file that is not there")
        draft.assume("axes", STACK, "the standard's order")
    else:
        draft.state("counts", f"{path}:{name}/data", f"of the shape {data.shape}")
        views = data.shape[_set_axes(draft, data).index("view")]
    for key, array in (("flat", "data_white"), ("dark", "data_dark")):
        if fields.is_numbers(fields.item(group, array)):
            draft.state(key, f"{path}:{name}/{array}")
        elif key == "flat":
            draft.doubts.append("there is no data_white, so the brightest rays will be taken for air.")
    draft.assume("geometry", "parallel", "the format is for synchrotrons, and does not say")
    draft.leave_axis_open(_set_angles(draft, group, views))
    instrument = fields.item(file, "measurement/instrument") or {}
    row, column = fields.pixel_size(instrument, _AT_OBJECT)
    if not column.origin and (camera := fields.pixel_size(instrument, _AT_CAMERA)[1]).value:
        column = fields.Quantity(None, f"the camera's is {camera.value:g} mm, before any lens or binning")
    fields.set_pitch(draft, row, column)
    fields.set_beam(draft, fields.quantity(instrument, _ENERGY, fields.KEV))
    return draft


def _set_axes(draft: Draft, data: Any) -> list[str]:
    if data.ndim not in (2, 3):
        raise InputError(f"{draft.name}/data has the shape {data.shape}, which is not that of projections")
    axes = [_AXES.get(axis.strip().lower(), "") for axis in fields.text(data.attrs.get("axes", "")).split(":")]
    usual = STACK if data.ndim == 3 else ["view", "column"]
    if sorted(axes) == sorted(usual):
        draft.state("axes", axes)
        return axes
    draft.assume("axes", usual, "the standard's order")
    return usual


def _set_angles(draft: Draft, group: Any, views: int | None) -> np.ndarray | None:
    theta, said = fields.item(group, "theta"), "the file has no theta"
    if fields.is_list(theta):
        values = np.ravel(theta).astype(float)
        if views in (None, len(values)) and np.isfinite(values).all() and np.ptp(values):
            return fields.set_angles(draft, f"{draft.name}/theta", values, fields.units(theta))
        said = f"theta has {len(values)} values from {values[0]:g} to {values[-1]:g}, for {views} views"
    draft.want("angles_deg", f"the views' angles, as in {{ start = 0, stop = 180 }}; {said}")
    return None
