"""Plans for scans that are too large to make, on ranks that are only counted."""

from typing import Any

import numpy as np

import ctrecon
from ctrecon.backend.ranks import Ranks
from ctrecon.io import assets
from ctrecon.projectors.shadows import shadows
from ctrecon.reconstruction.priors.aligned import volume_sweeps

_WIDTH_MM, _DISTANCES_MM = 128, (540, 950)  # as the `balls` phantom has them in the `cone` scanner
_TRACED_VIEWS = 8  # on a circle, all have the same shadows
# Slices of three materials that a rank sends to its two neighbours: for the prior and the preconditioner in each sweep,
# and besides in each pass, to learn the lines and to size the step.
_SLICES_IN_A_SWEEP, _SLICES_BESIDES = 56 / 3, 76 / 3


class Cluster(Ranks):
    """The first of so many ranks, each on a node of its own."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size

    def gather(self, value: Any) -> list[Any]:
        return [value] * self.size


def unread_cone(side: int, views: int, slices: int | None = None) -> ctrecon.Scan:
    """Three materials and five bins, with a detector pixel for each voxel. Its counts take no memory."""
    slices, pixel, (to_axis, to_detector) = slices or side, _WIDTH_MM / side, _DISTANCES_MM
    acquisition = {
        "counts": np.broadcast_to(np.uint16(1000), (5, views, slices, side)),
        "axes": ["bin", "view", "row", "column"],
        "geometry": "cone",
        "source_axis_mm": to_axis,
        "source_detector_mm": to_detector,
        "pitch_mm": pixel * to_detector / to_axis,
        "angles_deg": {"start": 0, "step": 360 / views},
        "photons": 2e5,
        "spectra": str(assets.folder("spectra") / "five_bins_120kv.csv"),
    }
    image = {"shape": [slices, side, side], "pixel_mm": pixel}
    return ctrecon.Scan(["water", "iodine", "gadolinium"], image, [acquisition])


def traffic(scan: ctrecon.Scan, size: int) -> dict[str, float]:
    """The bytes that a rank sends in a default pass over a circular scan: at most, and from all ranks together."""
    beams, ranks = scan.acquisitions[0].placement.geometry, Cluster(size)
    slabs = [ranks.share(scan.grid.shape[0], rank) for rank in range(size)]
    rows = np.array([len(shadow.rows) for shadow in shadows(beams, range(_TRACED_VIEWS), scan.grid, slabs)])
    row_bytes = 4 * len(scan.materials) * beams.columns * beams.views / size  # in one rank's views
    sent = row_bytes * ((size - 1) * rows + rows.sum() - rows)  # of its slab to the others, and of its views
    slices = _SLICES_IN_A_SWEEP * volume_sweeps(scan.grid.shape) + _SLICES_BESIDES
    halos = slices * 4 * len(scan.materials) * scan.grid.size / scan.grid.shape[0]
    return {"rays": float(sent.max()), "halos": halos, "all ranks": float(sent.sum()) + (size - 1) * halos}
