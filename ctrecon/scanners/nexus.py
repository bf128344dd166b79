"""NXtomo, and other NeXus files whose `image_key` says what each frame of one stack is."""

import re
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.arrays import is_hdf5
from ctrecon.io.combined import runs
from ctrecon.io.formats import open_hdf5
from ctrecon.scanners import fields
from ctrecon.scanners.draft import REVERSED, STACK, Draft

_IMAGE_KEYS = {"counts": 0, "flat": 1, "dark": 2}  # 3 is an invalid frame
_ALIGNMENT = -1  # in the ESRF's image_key_control: a view taken again after the scan
_ANGLE = re.compile(r"theta|angle|rot|omega|phi", re.IGNORECASE)
_CAMERA = re.compile(r"detector|imag|cam|pco|tomo", re.IGNORECASE)
_ENERGY = [f"{group}/incident_energy" for group in ("instrument/beam", "beam", "sample/beam")]
_ENERGY += ["instrument/monochromator/energy"]
_WAVELENGTH = ["instrument/beam/incident_wavelength", "instrument/monochromator/wavelength"]
_HC_KEV_MM = 1.23984198e-6
_PARALLEL_PIXELS = 0.25  # a beam whose rays stray less from parallel across the field is taken as parallel


def recognises(path: Path, head: bytes) -> bool:
    if not is_hdf5(head):
        return False
    with open_hdf5(path) as file:
        return any(name.endswith("/image_key") for name, _ in fields.walk(file))


def read(path: Path) -> list[Draft]:
    drafts = []
    with open_hdf5(path) as file:
        for name in file:
            if isinstance(group := fields.item(file, name), h5py.Group):
                items = dict(fields.walk(group, name))
                stacks = _stacks(items)
                for key, data in stacks:
                    drafts.append(
                        _draft(Draft(path, "NeXus", name if len(stacks) == 1 else data), items, group, key, data)
                    )
    if not drafts:
        raise InputError(f"{path} has an image_key, but no stack of frames of the same length")
    return drafts


def _stacks(items: dict[str, Any]) -> list[tuple[str, str]]:
    """The paths of each image_key and its frames. If links lead to no frames at all, those of the likeliest."""
    keys = [name for name, found in items.items() if name.endswith("/image_key") and fields.is_list(found)]
    keys.sort(key=lambda name: ("/instrument/" not in name, not _CAMERA.search(name.split("/")[-2]), name))

    def fits(data: str, key: str) -> bool:
        return fields.is_numbers(found := items.get(data)) and found.ndim in (3, 4) and len(found) == items[key].size

    beside = [(key, key.removesuffix("image_key") + "data") for key in keys]
    pairs = [(key, data) for key, data in beside if fits(data, key)]
    pairs = pairs or [(key, data) for key in keys[:1] for data in items if fits(data, key)]
    distinct = [pair for n, pair in enumerate(pairs) if all(items[pair[1]] != items[data] for _, data in pairs[:n])]
    return distinct or [(key, data) for key, data in beside if data in items and items[data] is None][:1]


def _draft(draft: Draft, items: dict[str, Any], entry: Any, key: str, data: str) -> Draft:
    kinds, frames = np.ravel(items[key]).astype(int), items[data]
    if fields.is_numbers(control := items.get(f"{key}_control")) and control.size == kinds.size:
        kinds[np.ravel(control) == _ALIGNMENT] = _ALIGNMENT
    views = kinds == _IMAGE_KEYS["counts"]
    if not views.any():
        raise InputError(f"{draft.source}:{key} marks no frame as a projection")
    for name, kind in _IMAGE_KEYS.items():
        if (chosen := kinds == kind).any():
            draft.state(name, _reference(draft, data, chosen), f"the {chosen.sum()} frames whose image_key is {kind}")
    if frames is None:
        draft.miss("counts", _reference(draft, data, views), "this is a link to a file that is not there")
    if "flat" not in draft.entries:
        draft.doubts.append(
            "no frame is a flat, so the brightest rays will be taken for air. Add a flat if you have one."
        )
    draft.state("axes", STACK)
    if frames is not None and frames.ndim == 4:
        draft.bins = frames.shape[1]
        draft.assume("axes", ["view", "bin", "row", "column"], f"that the shape {frames.shape} has {draft.bins} bins")
    # A subentry holds an NXtomo of its own, within an entry of the beamline's layout.
    root = items.get(key.rpartition("/instrument/")[0], entry)
    draft.leave_axis_open(_set_angles(draft, items, data, views))
    _place(draft, root, items.get(key.rpartition("/")[0], entry), 0 if frames is None else frames.shape[-1])
    _check_stage(draft, root, views)
    energy, wavelength = fields.quantity(root, _ENERGY, fields.KEV), fields.quantity(root, _WAVELENGTH, fields.MM)
    if wavelength.value and not energy.value:
        energy = fields.Quantity(_HC_KEV_MM / wavelength.value, wavelength.origin)
    fields.set_beam(draft, energy)
    return draft


def _reference(draft: Draft, inside: str, chosen: np.ndarray) -> Any:
    if chosen.all():
        return f"{draft.source}:{inside}"
    spans = (
        ", ".join(map(str, run))
        if len(run) < 3
        else f"{run.start}:{run.stop}" + (f":{run.step}" if run.step > 1 else "")
        for run in runs(np.flatnonzero(chosen).tolist())
    )
    return {"file": f"{draft.source}:{inside}", "frames": ", ".join(spans)}


def _set_angles(draft: Draft, items: dict[str, Any], data: str, views: np.ndarray) -> np.ndarray | None:
    """NXtomo's rotation_angle, or else a list that is named like an angle and changes from view to view."""
    lists = {}
    for name, found in items.items():
        named = _ANGLE.search("/".join(name.split("/")[-2:]))
        if named and fields.is_numbers(found) and found.shape in ((len(views),), (views.sum(),)):
            chosen = views if len(found) == len(views) else np.ones(len(found), bool)
            if np.isfinite(values := found[()][chosen].astype(float)).all() and np.ptp(values):
                lists[name] = chosen, values
    if not lists:
        draft.want("angles_deg", f"the angles of the {views.sum()} projections, as in {{ start = 0, stop = 180 }}")
        return None
    with_frames = {
        name.rpartition("/")[0] for name, found in items.items() if found is not None and found == items[data]
    }

    def likelihood(name: str) -> tuple[Any, ...]:
        span = round(float(np.log2(np.ptp(lists[name][1]))))  # other motors only jitter
        return name.endswith("/rotation_angle"), span, not name.endswith("set"), name.rpartition("/")[0] in with_frames

    name = max(lists, key=likelihood)
    doubt = "" if name.endswith("/rotation_angle") else "that these are the rotation's angles"
    return fields.set_angles(
        draft, _reference(draft, name, lists[name][0]), lists[name][1], fields.units(items[name]), doubt
    )


def _place(draft: Draft, root: Any, detector: Any, columns: int) -> None:
    at_object, at_detector = (
        fields.pixel_size(root, ["sample/{}_pixel_size"]),
        fields.pixel_size(detector, ["{}_pixel_size"]),
    )
    before = fields.quantity(root, ["instrument/source/distance"], fields.MM).value
    behind = fields.quantity(detector, ["distance"], fields.MM).value
    zoom = (before + behind) / before if before and behind else 1
    magnified = fields.pixel_size(detector, ["{}_magnified_pixel_size"])
    at_object = at_object if at_object[1].value else magnified
    # A pixel size at the object allows for lenses, which the detector's own does not.
    sizes, scale = (at_object, 1) if at_object[1].value else (at_detector, 1 / zoom)
    stray = columns**2 * (sizes[1].value or 0) * scale / (4 * before) if before else 0
    if before and behind and stray > _PARALLEL_PIXELS:
        draft.assume(
            "geometry", "cone", f"from the source's distance; NeXus leaves the sense of rotation open: {REVERSED}"
        )
        draft.state("source_axis_mm", before)
        draft.state("source_detector_mm", before + behind)
        scale *= zoom
    elif before and behind and sizes[1].value and columns:
        draft.state("geometry", "parallel", f"the source is {before / 1000:g} m away")
    else:
        draft.assume("geometry", "parallel", "the file does not give the source's and the detector's distances")
    fields.set_pitch(draft, *(fields.Quantity(size.value and size.value * scale, size.origin) for size in sizes))


def _check_stage(draft: Draft, root: Any, views: np.ndarray) -> None:
    """An object that is moved by more than a pixel during the projections is not on a circle."""
    pitch = draft.entries["pitch_mm"].value
    for name in (f"sample/{axis}_translation" for axis in "xyz"):
        if fields.is_numbers(found := fields.item(root, name)) and found.shape == views.shape:
            travel, unit = float(np.ptp(found[()][views])), fields.units(found)
            if travel * fields.MM.get(unit.lower(), 1) > (pitch if isinstance(pitch, float) else 0.01):
                comment = f"the source's z in each view, as {name} changes by {travel:g} {unit}; or delete this line"
                draft.want("heights_mm", comment)
