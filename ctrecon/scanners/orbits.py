"""The keys of a circular orbit, from the places of its source and detector."""

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ctrecon.scanners.draft import Draft

# A gantry that flexes less than this is rigid: by a hundredth of a 50 µm pixel, and by as much at 500 mm.
_RIGID_MM, _RIGID_RADIANS = 5e-4, 1e-6
_MOST_TILT_DEG = 60  # that tilt_deg takes
_DECIMALS = 7  # of mm and degrees, past which there is only rounding


@dataclass(frozen=True)
class Orbit:
    degrees: np.ndarray  # [view]
    distances: tuple[float, float] | None  # from the source to the axis and to the detector
    offset: np.ndarray  # of the detector's middle from the central ray, along (up, across)
    tilt_deg: np.ndarray
    height: float

    def write(self, draft: Draft, pixels: tuple[np.ndarray, np.ndarray] | None, origin: str) -> None:
        """All but the angles. `pixels` is the detector's size and pitch, each as (row, column), if they are known."""
        if self.distances:
            draft.state("source_axis_mm", self.distances[0])
            draft.state("source_detector_mm", self.distances[1])
        if pixels:
            row, column = (pixels[0] - 1) / 2 - self.offset / pixels[1]
            draft.state("centre_row", row, origin)
            draft.state("axis_column", column, origin)
        elif self.offset.any():
            draft.state("offset_mm", self.offset.tolist(), origin)
        if self.tilt_deg.any():
            draft.state("tilt_deg", np.trim_zeros(self.tilt_deg, "b").tolist(), origin)
        if self.height:
            draft.state("heights_mm", {"start": self.height, "step": 0}, origin)


def as_orbit(vectors: np.ndarray, parallel: bool = False) -> Orbit | None:
    """From [view, 4, xyz] in mm as in `vectors_mm`, with steps of length 1. None if they do not turn as one body."""
    heading = vectors[:, 0] if parallel else -vectors[:, 0]
    angles = np.arctan2(-heading[:, 0], heading[:, 1])
    back = Rotation.from_rotvec(np.outer(-angles, [0, 0, 1]))
    still = np.stack([back.apply(vectors[:, n]) for n in range(4)], 1)
    source, centre, across, up = mean = still.mean(0)
    limits = [_RIGID_RADIANS if parallel else _RIGID_MM, _RIGID_MM, _RIGID_RADIANS, _RIGID_RADIANS]
    normal = np.cross(up, across)
    if (np.abs(still - mean).max((0, 2)) > limits).any() or normal[1] < np.cos(np.radians(_MOST_TILT_DEG)):
        return None
    tilt = Rotation.from_matrix(np.column_stack([across, normal, up])).as_euler("yxz", degrees=True)
    if np.abs(tilt).max() >= _MOST_TILT_DEG or (parallel and abs(source[2]) > _RIGID_RADIANS):
        return None
    start = np.zeros(3) if parallel else source
    reach = (centre - start) @ normal / normal[1]
    beside = centre - start - [0, reach, 0]
    return Orbit(
        np.degrees(angles).round(_DECIMALS + 2) % 360,
        None if parallel else (float(-source[1]), float(reach)),
        np.round([beside @ up, beside @ across], _DECIMALS),
        tilt.round(_DECIMALS),
        round(float(start[2]), _DECIMALS),
    )
