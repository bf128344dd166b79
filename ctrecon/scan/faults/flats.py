"""Frames of a flat that are unlike the others, as when the object was still in the beam."""

import numpy as np

from ctrecon.errors import about
from ctrecon.io.arrays import open_array
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.faults.corrections import listed

_LEAST_FRAMES = 3  # for there to be a usual one
_STRIPS = 16  # of columns, in which frames are compared
_LIT = 0.2  # of the usual column: darker ones are gaps, or lie behind a collimator
_LEAST_SHADOW = 0.05  # of the beam
_NOISE = 15  # median deviations, which is ten of a Gaussian
_AT_ONCE = 10**7  # values that are read


def stray_frames(acquisition: Acquisition) -> list[str]:
    """A warning, if some frames have another shape across the detector. Their brightness alone may differ."""
    layout = acquisition.layout
    if acquisition.flat is None or layout.columns < _STRIPS:
        return []
    with about("flat"):
        flat = layout.companion(open_array(acquisition.keys.flat, acquisition.folder), any_views=True)
        frames, step = range(flat.length("view")), max(1, _AT_ONCE // (layout.bins * layout.pixels))
        if len(frames) < _LEAST_FRAMES:
            return []
        parts = (flat.read(view=frames[first : first + step], row=layout.rows) for first in frames[::step])
        profiles = np.concatenate([part.sum((0, 2), dtype=float) for part in parts])
    if not len(stray := _unlike(profiles)):
        return []
    return [
        f"the flat has frames that are unlike the rest ({listed(stray)}, counted from 0), as if the object were in "
        "them. Densities will be wrong until they are taken out of the flat."
    ]


def _unlike(profiles: np.ndarray) -> np.ndarray:
    """The numbers of those among the profiles [frame, column]."""
    profiles = profiles[:, np.isfinite(profiles).all(0)]
    if profiles.shape[1] < _STRIPS:
        return np.zeros(0, int)
    usual = np.median(profiles, 0)
    lit = usual > max(_LIT * np.median(usual), 0)
    if lit.sum() < _STRIPS:
        return np.zeros(0, int)
    strips = np.stack([part.mean(1) for part in np.array_split(profiles[:, lit] / usual[lit], _STRIPS, 1)], 1)
    noise = np.median(np.abs(np.diff(strips, axis=1)))
    return np.flatnonzero(np.ptp(strips, axis=1) > _LEAST_SHADOW * strips.max(1) + _NOISE * noise)
