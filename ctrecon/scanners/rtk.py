"""RTK's geometry files.

RTK turns about its y axis. Its (x, y, z) are our (x, z, −y), and its gantry angle is our angle.
"""

from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

import numpy as np
from scipy.spatial.transform import Rotation

from ctrecon.errors import InputError
from ctrecon.io import metaimage
from ctrecon.io.arrays import open_array
from ctrecon.io.text import read_text
from ctrecon.scanners.draft import STACK, Draft, as_pitch, as_steps
from ctrecon.scanners.orbits import as_orbit
from ctrecon.scanners.settings import head_text

_TO_OURS = np.array([[1, 0, 0], [0, 0, -1], [0, 1, 0]])
_FIELDS = (
    *("SourceToIsocenterDistance", "SourceToDetectorDistance", "GantryAngle", "OutOfPlaneAngle", "InPlaneAngle"),
    *("SourceOffsetX", "SourceOffsetY", "ProjectionOffsetX", "ProjectionOffsetY", "RadiusCylindricalDetector"),
)
_VERSIONS = ("2", "3")  # that RTK itself reads
_SAME_MM = 1e-3


@dataclass(frozen=True)
class Panel:
    """Where the projections' pixels lie in RTK's (u, v)."""

    middle: np.ndarray
    directions: np.ndarray  # of the columns' and the rows' step, one in each row
    pixels: tuple[np.ndarray, np.ndarray] | None  # the size and pitch, each as (row, column)


def recognises(path: Path, head: bytes) -> bool:
    return "<rtkthreedcirculargeometry" in head_text(head)


def read(path: Path) -> list[Draft]:
    fields, draft = _read_fields(path), Draft(path, "RTK")
    to_detector, radius = fields["SourceToDetectorDistance"], fields["RadiusCylindricalDetector"]
    parallel, curved = not to_detector.any(), bool(radius.any())
    if curved and max(np.abs(radius - to_detector).max(), np.abs(fields["SourceOffsetX"]).max()) > _SAME_MM:
        raise InputError(f"{path}: the detector's cylinder is not centred on the source, which ctrecon cannot model")
    panel = _find_projections(draft, len(radius))
    draft.state("geometry", "parallel" if parallel else "cone")
    if curved and not np.allclose(np.abs(panel.directions), np.eye(2)):
        raise InputError(f"{path}: the projections' rows do not run around the detector's cylinder, which is not read")
    if curved:
        draft.state("curved", True, f"a cylinder of radius {radius[0]:g} mm")
    orbit = as_orbit(_vectors(fields, panel, parallel, bent=False), parallel)
    if orbit and not (curved and orbit.tilt_deg[1:].any()):
        draft.state("angles_deg", as_steps(orbit.degrees), f"{len(radius)} views")
        orbit.write(draft, panel.pixels, "from RTK's offsets and angles")
    else:
        vectors = _vectors(fields, panel, parallel, bent=curved).reshape(-1, 12)
        draft.state("vectors_mm", vectors.tolist(), "no one orbit fits every view; pitch_mm scales the steps")
    draft.set_energy(None)
    return [draft]


def _read_fields(path: Path) -> dict[str, np.ndarray]:
    """Each field [view]. As in RTK, a value holds until it is given again, and starts at 0."""
    root = ElementTree.fromstring(read_text(path).partition("?>")[2] or read_text(path))
    if root.get("version") not in _VERSIONS:
        raise InputError(f"{path} is of version {root.get('version')}; only {' and '.join(_VERSIONS)} are read")
    now, views = dict.fromkeys(_FIELDS, 0.0), []
    for element in root:
        for field in element if element.tag == "Projection" else [element]:
            if field.tag in now:
                now[field.tag] = _number(path, field)
        if element.tag == "Projection":
            views.append(list(now.values()))
    if not views:
        raise InputError(f"{path} has no Projection")
    fields = dict(zip(_FIELDS, np.transpose(views), strict=True))
    if fields["SourceToDetectorDistance"].any() and not (np.array(views)[:, :2] > 0).all():
        raise InputError(
            f"{path}: SourceToIsocenterDistance and SourceToDetectorDistance should be above 0 in each view"
        )
    return fields


def _number(path: Path, field: ElementTree.Element) -> float:
    try:
        if np.isfinite(value := float(field.text or "")):
            return value
    except ValueError:
        pass
    raise InputError(f"{path}: {field.tag} should be a number, not {field.text!r}")


def _find_projections(draft: Draft, views: int) -> Panel:
    """The one MetaImage beside the geometry that has as many frames as that has views."""
    draft.state("axes", STACK)
    beside = sorted(path for path in draft.source.parent.iterdir() if path.suffix.lower() in metaimage.SUFFIXES)
    found = [path for path in beside if metaimage.header_of(path)[0].get("DimSize", "").split()[2:] == [str(views)]]
    found = [path for path in found if path.stem == draft.source.stem] or found
    if len(found) > 1:
        names = ", ".join(path.name for path in found)
        raise InputError(
            f"{draft.source}: the projections could be any of {names}. Give the geometry's file the name of the right "
            "one, with .xml at its end"
        )
    if not found:
        draft.want("minus_log", f"the {views} projections; no .mha or .mhd file beside the geometry has that many")
        draft.want("pitch_mm", "the projections' spacing, which RTK keeps in them and not in the geometry")
        draft.doubts.append(
            "RTK's (u, v) = (0, 0) is taken as the projections' middle. Rename minus_log if they are counts."
        )
        return Panel(np.zeros(2), np.eye(2), None)
    header, stored = metaimage.header_of(found[0])[0], open_array(found[0], Path())

    def numbers(default: str, *names: str) -> np.ndarray:
        return np.array(next((header[name] for name in names if name in header), default).split(), float)

    key, kind = ("minus_log", "line integrals") if stored.dtype.kind == "f" else ("counts", "counts")
    draft.assume(key, str(found[0]), f"that this file of {views} frames holds the projections, as {kind}")
    pitch, size = numbers("1 1 1", "ElementSpacing", "ElementSize")[:2], np.array(stored.shape[:0:-1])
    directions = numbers("1 0 0 0 1 0 0 0 1", "TransformMatrix", "Rotation", "Orientation").reshape(3, 3)[:2, :2]
    middle = numbers("0 0 0", "Offset", "Origin", "Position")[:2] + (pitch * (size - 1) / 2) @ directions
    draft.state("pitch_mm", as_pitch(pitch[1], pitch[0]))
    return Panel(middle, directions, (size[::-1], pitch[::-1]))


def _vectors(fields: dict[str, np.ndarray], panel: Panel, parallel: bool, bent: bool) -> np.ndarray:
    """[view, 4, xyz] as in `vectors_mm`. Unless it is `bent`, a cylinder is left unrolled."""
    to_axis, to_detector = fields["SourceToIsocenterDistance"], fields["SourceToDetectorDistance"]
    u, v = fields["ProjectionOffsetX"] + panel.middle[0], fields["ProjectionOffsetY"] + panel.middle[1]
    local = np.zeros((len(u), 4, 3))
    local[:, 0] = [0, 0, -1] if parallel else np.c_[fields["SourceOffsetX"], fields["SourceOffsetY"], to_axis]
    local[:, 1] = np.c_[u, v, 0 * u if parallel else to_axis - to_detector]
    local[:, 2:, :2] = panel.directions
    if bent:
        arc = u / to_detector
        local[:, 1] = np.c_[to_detector * np.sin(arc), v, to_axis - to_detector * np.cos(arc)]
        local[:, 2] = panel.directions[0, 0] * np.c_[np.cos(arc), 0 * arc, np.sin(arc)]
    angles = np.c_[fields["GantryAngle"], fields["OutOfPlaneAngle"], fields["InPlaneAngle"]]
    turns = _TO_OURS @ Rotation.from_euler("YXZ", angles, degrees=True).as_matrix()
    return local @ turns.swapaxes(1, 2)
