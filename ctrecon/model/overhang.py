"""An object that goes on beyond the top or bottom of the volume."""

from collections.abc import Iterator

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.model.problem import Problem
from ctrecon.model.quick_reading import SlabReading
from ctrecon.projectors.geometry import Beams
from ctrecon.projectors.shadows import heights


def mask_overhang(problem: Problem, x: Array) -> list[str]:
    """Give no weight to rays that leave the volume through an end that the object reaches.

    They cross matter that the volume cannot hold, which would otherwise be piled into its last slices.
    """
    grid, backend = problem.grid, problem.backend
    if grid.dims == 2 or not all(isinstance(group.geometry, Beams) for group in problem.groups):
        return []
    attenuation = problem.attenuation(x)
    masses = to_host(attenuation.sum((1, 2)))
    ends = [sign for sign, mass in ((-1, masses[0]), (1, masses[-1])) if mass > 0.1 * masses.max()]
    cut = problem.reading.cut_ends if isinstance(problem.reading, SlabReading) else ()  # by --slices
    reached, ends = set(ends) - set(cut), sorted({*ends, *cut})
    if not ends:
        return []
    shadow = to_host(attenuation.mean(0))
    radius = np.hypot(*grid.coordinates()[:2])[0][shadow > 0.2 * np.percentile(shadow, 99)].max(initial=0)
    top = (grid.shape[0] - 1) / 2 * grid.pixel * (1 + 1e-6) + 1e-9
    masked = total = 0
    beyond = []
    for n, part in problem.each_part():
        beams = problem.groups[n].geometry
        assert isinstance(beams, Beams)
        outside = np.array(list(_leaving(beams, part.views, radius, top, ends)))
        beyond.append(np.packbits(outside))
        masked, total = masked + int(np.count_nonzero(outside)), total + outside.size
    masked, total = problem.ranks.total([masked, total])
    if masked > 0.98 * total:
        return [
            "the object goes on beyond the volume, and nearly every ray leaves it. Densities will be wrong until the "
            "image's `shape` has more slices."
        ]
    for (_, part), bits in zip(problem.each_part(), beyond, strict=True):
        inside = 1 - np.unpackbits(bits, count=int(np.prod(part.projector.sinogram_shape)))
        part.weights *= backend.array(inside.reshape(part.projector.sinogram_shape))
    if not (masked and reached):
        return []
    harm = "The end slices are less certain" if grid.shape[0] > 2 else "With no inner slice, densities may be far off"
    return [
        f"the object reaches an end slice, and may go on beyond the volume: {masked / total:.0%} of the rays leave it, "
        f"and were left out. {harm}. More slices in the image's `shape` would hold those rays."
    ]


def _leaving(beams: Beams, views: range, radius: float, top: float, ends: list[int]) -> Iterator[np.ndarray]:
    """For each view, the rays that pass those ends within that radius. On a circular orbit all views have the same."""
    vectors = np.stack([beams.source, beams.centre, beams.across, beams.up], 1)[views.start : views.stop]
    plane = vectors[..., 0] + 1j * vectors[..., 1]
    unturned = np.hstack([plane * np.exp(-1j * np.angle(plane[:, :1])), vectors[..., 2]])
    traced, leaving = np.full_like(unturned[0], np.inf), np.empty(0, bool)
    for view, pose in zip(views, unturned, strict=True):
        if np.abs(pose - traced).max() > 1e-11:
            lowest, highest = heights(beams.take([view]), slice(None), radius)
            traced, leaving = pose, ((-1 in ends) & (lowest < -top) | (1 in ends) & (highest > top)).ravel()
        yield leaving
