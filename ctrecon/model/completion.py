"""Filtered back projection of line integrals that have gaps, or that stop short of the object's edge."""

from dataclasses import replace

import numpy as np

from ctrecon.arrays import Array, to_host
from ctrecon.backend.ranks import Ranks
from ctrecon.model.problem import Group, Problem
from ctrecon.model.rays import Part
from ctrecon.projectors.fbp import FilteredBackProjection
from ctrecon.projectors.geometry import Beams
from ctrecon.projectors.slabbed import SlabBackProjection, SlabProjector
from ctrecon.scan.faults.extent import overlap_weights, squared_fall
from ctrecon.scan.faults.filling import fill_in

_WIDEST_ARC = 2.0  # radians, that a curved detector is extended to


class CompletedProjection:
    """It makes only the start image: what is filled in here is never data to the solver."""

    def __init__(self, problem: Problem, group: Group, beams: Beams) -> None:
        self.clean, self.backend, self.beams, self.typical = problem.clean, problem.backend, beams, group.typical
        extents = (loaded.extent for loaded in problem.loaded if loaded.geometry is beams)
        self.extent = next(extents) if problem.clean else None
        self.margin = 0  # columns added at either side
        if self.extent and any(self.extent.truncated):
            self.pitch = float(np.ptp(beams.offsets())) / (beams.columns - 1)
            half = max(problem.grid.shape[-2:]) * problem.grid.pixel / 2
            self.margin = int(np.clip((half - self.extent.field) / self.pitch, 1, beams.columns))
            if beams.curved:
                self.margin = min(self.margin, max(0, int(_WIDEST_ARC / beams.column_angle() - beams.columns) // 2))
        wider = replace(beams, columns=beams.columns + 2 * self.margin)
        self.fbp: FilteredBackProjection | SlabBackProjection
        if overlaps := [part.projector.overlaps for part in group.parts if isinstance(part.projector, SlabProjector)]:
            self.fbp = SlabBackProjection(wider, overlaps, problem.shape[0])
        else:
            self.fbp = FilteredBackProjection(wider, problem.grid, problem.backend, problem.shape[0])
        self.shares = None
        if self.extent and self.extent.offset:
            self.shares = problem.backend.array(overlap_weights(wider.offsets(), beams))

    def add(self, lines: Array, part: Part) -> None:
        shape = (*lines.shape[:2], self.beams.rows, -1)
        lines = lines.reshape(shape)
        if self.clean and not float(part.weights.min()) > 0:
            bins = to_host((part.weights > 0).sum(0)).reshape(shape[1:])
            filled = to_host(lines).copy()
            fill_in(filled, bins < bins.max())
            lines = self.backend.array(filled)
        if self.margin:
            host = to_host(lines)
            sides = self._beyond(host[..., ::-1], 0)[..., ::-1], self._beyond(host, 1)
            lines = self.backend.array(np.concatenate([sides[0], host, sides[1]], -1))
        if self.shares is not None:
            lines = lines * self.shares
        self.fbp.add(lines.reshape(*shape[:2], -1), slice(part.views.start, part.views.stop))

    def image(self, ranks: Ranks) -> Array:
        ranks.add_up(self.fbp.sums)
        return self.fbp.image()

    def _beyond(self, lines: np.ndarray, side: int) -> np.ndarray:
        """Past the last column, the shadow goes on as that of the cylinder of water that joins it smoothly."""
        assert self.extent
        if not self.extent.truncated[side]:
            return np.zeros((*lines.shape[:-1], self.margin), lines.dtype)
        water, distances = self.extent.water, self.pitch * np.arange(1, self.margin + 1)
        depth = np.tensordot(self.typical, lines, 1)
        square, fall = (values[..., None] for values in squared_fall(depth, self.pitch, water))
        shadow = np.sqrt(np.maximum(square - fall * distances - (2 * water * distances) ** 2, 0))
        rim = lines[..., -3:].sum((1, 2, 3)).clip(0)  # its mixture is the mean one at that edge
        return (rim / max(rim @ self.typical, 1e-30))[:, None, None, None] * shadow
