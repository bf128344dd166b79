"""An object that goes on beyond the top or bottom of the volume, or of the beam."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.model.problem import Problem
from ctrecon.model.quick_reading import SlabReading
from ctrecon.projectors.geometry import Beams
from ctrecon.projectors.shadows import heights

_PRESENT = 0.1  # of the heaviest slice's mass: a slice with more holds the object
_SEEN = 0.5  # of the views that see the best-seen slice: with fewer, a slice lacks some directions


def mask_overhang(problem: Problem, x: Array) -> list[str]:
    """Give no weight to rays that leave the volume through an end that the object reaches.

    They cross matter that the volume cannot hold, which would otherwise be piled into its last slices.
    """
    grid = problem.grid
    if grid.dims == 2 or not all(isinstance(group.geometry, Beams) for group in problem.groups):
        return []
    attenuation = problem.attenuation(x)
    masses = to_host(attenuation.sum((1, 2)))
    present = masses > _PRESENT * masses.max()
    cut = problem.reading.cut_ends if isinstance(problem.reading, SlabReading) else ()  # by --slices
    reached = {sign for sign, end in ((-1, 0), (1, -1)) if present[end]} - set(cut)
    shadow = to_host(attenuation.mean(0))
    radius = np.hypot(*grid.coordinates()[:2])[0][shadow > 0.2 * np.percentile(shadow, 99)].max(initial=0)
    ends = sorted({*reached, *cut})
    unseen = _beyond_the_beam(problem, present, radius, [sign for sign in (-1, 1) if sign not in cut])
    return unseen + (_mask_leaving(problem, radius, ends, bool(reached)) if ends else [])


def _beyond_the_beam(problem: Problem, present: np.ndarray, radius: float, ends: list[int]) -> list[str]:
    """Of a volume that is taller than the beam, few rays or none see the ends."""
    on_axis, throughout = (_seen_slices(problem, reach) for reach in (0.0, radius))
    doubtful = []
    for sign in ends if on_axis.any() else ():
        inwards = slice(None, None, -sign)
        if (last_seen := on_axis[inwards].argmax()) and present[inwards][last_seen]:
            slices = throughout[inwards].argmax() if throughout.any() else len(present) / 2
            doubtful.append(f"{'lowest' if sign < 0 else 'highest'} {10 * problem.grid.pixel * slices:.3g} mm")
    if not doubtful:
        return []
    return [
        f"the object goes on beyond the beam, so too few rays see the {' and the '.join(doubtful)} of the volume. "
        "Densities there may be far too low. Keep regions clear of those slices."
    ]


def _seen_slices(problem: Problem, radius: float) -> np.ndarray:
    """Whether each slice lies between the first and the last detector row, out to that radius, in enough views."""
    grid = problem.grid
    z, seen = (np.arange(grid.shape[0]) - (grid.shape[0] - 1) / 2) * grid.pixel, np.zeros(grid.shape[0], bool)
    for group in problem.groups:
        beams = group.geometry
        assert isinstance(beams, Beams)
        outer_rows = replace(beams, rows=2, up=beams.up * beams.rows)  # at the detector's two edges
        central = np.abs(beams.offsets()).argmin(keepdims=True)
        lowest, highest = (bounds[..., 0] for bounds in heights(outer_rows, central, radius))
        bottom, top = np.sort(highest.min(1)), np.sort(lowest.max(1))
        views = np.searchsorted(bottom, z, "right") - np.searchsorted(top, z)
        seen |= views > _SEEN * max(views.max(), 0)
    return seen


def _mask_leaving(problem: Problem, radius: float, ends: list[int], reached: bool) -> list[str]:
    """An end that the object has not `reached` is one that --slices has cut, which needs no warning."""
    grid, backend = problem.grid, problem.backend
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
