"""Whether a volume's rays are dense enough for PᵀP to be near the convolution that the preconditioner takes it for.

Sparse ones hold some fine detail far harder than that, and many soft sweeps then run away.
"""

import numpy as np

from ctrecon.model.problem import Problem
from ctrecon.projectors.geometry import Beams

_WIDEST_RAYS = 1.25  # voxels from one to the next
_FEWEST_RAYS = 0.7  # for each voxel
_FEWEST_VIEWS = 0.7  # in a turn, for each voxel across


def is_densely_scanned(problem: Problem) -> bool:
    grid, geometries = problem.grid, [group.geometry for group in problem.groups]
    for rays in geometries:
        if not isinstance(rays, Beams):
            return False
        pitch = max(np.linalg.norm(step, axis=-1).max() for step in (rays.across, rays.up))
        if pitch / rays.magnification() > _WIDEST_RAYS * grid.pixel:
            return False
        if views_in_a_turn(rays) < _FEWEST_VIEWS * max(grid.shape[1:]):
            return False
    return sum(rays.views * rays.pixels for rays in geometries) >= _FEWEST_RAYS * grid.size


def views_in_a_turn(rays: Beams) -> float:
    """A full turn over the usual gap between the views that see the middle slice. Repeated angles count once, and
    the wedge that a short scan leaves out is no gap."""
    heights, reach = rays.centre[:, 2], rays.height_at_axis() / 2
    angles = np.sort(rays.angles()[np.abs(heights - np.sort(heights)[rays.views // 2]) <= reach])
    gaps = np.sort(np.diff(angles, append=angles[0] + 2 * np.pi))[:-1]
    return float(2 * np.pi * gaps.sum() / (gaps**2).sum()) if gaps.any() else 1.0
