"""Ordered subsets: every n-th view of a scan stands for them all, at an n-th of the cost."""

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model.likelihood import GaussNewton
from ctrecon.model.problem import Group, Problem
from ctrecon.model.rays import Part
from ctrecon.penalties import Penalty
from ctrecon.slabs import busy_like

_FEWEST_VIEWS = 8  # of a group in a subset


def has_subsets(problem: Problem, count: int) -> bool:
    """Whether there are views enough for so many, with some of each on every rank."""
    fewest = count * max(_FEWEST_VIEWS, problem.ranks.size)
    return all(group.geometry.views >= fewest for group in problem.groups)


class Subset:
    """The views `first`, `first` + `count` and so on of every group, however they are shared among parts and ranks."""

    def __init__(self, problem: Problem, first: int, count: int) -> None:
        self.problem, self.first, self.count = problem, first, count

    def dual_step(self, x: Array, penalties: list[np.ndarray], loss: Penalty | None) -> Array:
        """Make ADMM's first dual step on these rays, under each group's penalty, and leave the multipliers with their
        parts. Returns the gradient at x that all the views would have, if they were like these."""
        gradient = busy_like(x)
        gradient.fill(0)
        for group, penalty in zip(self.problem.groups, penalties, strict=True):
            for parts in self._runs(group.parts):
                block = GaussNewton(self._rays(group, parts), penalty, loss)
                block.reset(x)
                block.operator.adjoint(block.update(block.ax, np.empty_like(block.ax)).reflected, gradient)
                self._hand_out(block.u, parts)
                del block  # before the next run's rays are copied
        return self.count * self.problem.ranks.add_up(gradient)

    def _runs(self, parts: list[Part]) -> list[list[Part]]:
        """Each has about one part's worth of the subset, so that the volume is walked no more often than in a pass."""
        runs = max(len(parts) // self.count, 1)
        return [parts[len(parts) * n // runs : len(parts) * (n + 1) // runs] for n in range(runs)]

    def _within(self, part: Part) -> slice:
        return slice((self.first - part.views.start) % self.count, None, self.count)

    def _rays(self, group: Group, parts: list[Part]) -> Part:
        """A copy of the subset's rays in those parts. Its views are numbered within the subset."""
        backend, like, store = self.problem.backend, parts[0], {}
        for key in ("signal", "weights", "scatter"):
            if key in like.store:
                pieces = [part.store[key][:, self._within(part)].copy() for part in parts]
                store[key] = np.concatenate(pieces, 1) if len(pieces) > 1 else pieces[0]
        start, stop = (len(range(self.first, end, self.count)) for end in (like.views.start, parts[-1].views.stop))
        geometry, views = group.geometry.take(slice(self.first, None, self.count)), range(start, stop)
        projector = self.problem.projector(geometry, views, group.choice)
        return Part(backend, projector.sinogram_shape, like.mu, like.spectra, store, views, projector, {})

    def _hand_out(self, multipliers: Array, parts: list[Part]) -> None:
        for part in parts:
            within = self._within(part)
            taken = len(part.views[within])
            if (u := part.solver_store.get("u")) is None:
                u = self.problem.backend.zeros(len(multipliers), *part.shape)
            u[:, within], multipliers = multipliers[:, :taken], multipliers[:, taken:]
            part.solver_store["u"] = u
