"""An object that goes on beyond the top or bottom of the volume."""

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.model.problem import Problem
from ctrecon.model.quick_reading import SlabReading
from ctrecon.projectors.geometry import Beams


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
        outside = np.zeros(part.projector.sinogram_shape, bool)
        for k, view in enumerate(part.views):
            points, heading = (v.reshape(-1, 3).T for v in beams.take([view]).rays())
            flat = (heading[0] ** 2 + heading[1] ** 2).clip(1e-12)
            nearest = points - heading * (points[0] * heading[0] + points[1] * heading[1]) / flat
            rise = np.abs(heading[2]) * np.sqrt((radius**2 - nearest[0] ** 2 - nearest[1] ** 2).clip(0) / flat)
            outside[k] = np.any([sign * nearest[2] + rise > top for sign in ends], 0)
        beyond.append(np.packbits(outside))
        masked, total = masked + int(outside.sum()), total + outside.size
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
