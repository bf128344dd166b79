"""A scan's rays on a back end, in groups that share a geometry and in parts that fit in memory."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from scipy.linalg import block_diag

from ctrecon.arrays import Array, mix
from ctrecon.backend.base import Backend
from ctrecon.backend.ranks import Ranks
from ctrecon.model.memory import Plan
from ctrecon.model.quick_reading import read_for
from ctrecon.model.rays import Part
from ctrecon.model.room import Room
from ctrecon.penalties import Penalty
from ctrecon.physics.quadrature import reduce_energies
from ctrecon.projectors.base import Projector
from ctrecon.projectors.choose import Choice, choose_projector, make_projector
from ctrecon.projectors.geometry import Beams, Geometry, Grid
from ctrecon.projectors.overlaps import Overlaps
from ctrecon.projectors.slabbed import SlabProjector, choose_for_slabs
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.scan.loading import Loaded, Store
from ctrecon.scan.reading import Reading
from ctrecon.scan.scan import Scan
from ctrecon.slabs import SlabArray

_MOST_SHARED_BINS = 16  # of acquisitions that are joined; each bin's spectrum then runs over the energies of all


@dataclass(eq=False)
class Group:
    """Acquisitions that see the same rays. Their bins are side by side, so one projection serves them all."""

    geometry: Geometry
    labels: list[str]  # of the bins
    photons: np.ndarray  # the typical open-beam count in each
    typical: np.ndarray  # each material's attenuation in the beam
    choice: Choice  # of projector, for all its parts
    parts: list[Part] = field(default_factory=list)


class Problem:
    """With `every_energy`, no shorter list stands for the spectrum."""

    def __init__(
        self,
        scan: Scan,
        backend: Backend,
        ranks: Ranks,
        plan: Plan,
        *,
        clean: Cleaning,
        every_energy: bool,
        projector: str = "auto",
        room: Room | None = None,
    ) -> None:
        self.backend, self.ranks, self.clean, self.materials = backend, ranks, clean, scan.materials
        room = room or Room(scan, plan, lambda larger: plan)
        self._read(scan, plan, room)
        self.plan = room.plan_for(self.grid)
        if not self.plan.holds_rays_as(plan):  # the image has gained a border, which takes the rays' room
            del self.reading, self.loaded
            self._read(scan, self.plan, room)
        plan = self.plan
        self._data_store, self._solver_store = self._part_stores(), self._part_stores()
        backend.keep_within(plan.budget)
        self.slabs = plan.slabs.of(self.grid, backend, ranks) if plan.slabs else None
        self.shape = (len(scan.materials), *self.grid.shape)
        sets: list[list[Loaded]] = []
        for loaded in self.loaded:
            spare = _MOST_SHARED_BINS - loaded.acquisition.layout.bins
            alike = (members for members in sets if members[0].geometry.matches(loaded.geometry))
            fits = (members for members in alike if sum(len(member.photons) for member in members) <= spare)
            if (same := next(fits, None)) is None:
                sets.append([loaded])
            else:
                same.append(loaded)
        self.groups = [self._group(members, every_energy, projector) for members in sets]
        self.typical = np.mean([group.typical for group in self.groups], 0)
        self.warnings = list(self.reading.warnings)

    @property
    def measurements(self) -> int:
        return sum(group.geometry.views * group.geometry.pixels * len(group.labels) for group in self.groups)

    def zeros(self, *leading: int) -> Array:
        """An image [*leading, ...], held as this run holds them."""
        if self.slabs:
            return SlabArray.zeros(self.slabs, leading, self.backend.dtype)
        return self.backend.zeros(*leading, *self.grid.shape)

    def each_part(self) -> Iterator[tuple[int, Part]]:
        return ((n, part) for n, group in enumerate(self.groups) for part in group.parts)

    def weigh_logs_alike(self) -> None:
        """Make the deviance the square of the misfit in log signal, to second order."""
        for _, part in self.each_part():
            part.weights /= np.maximum(part.signal, 1e-6)

    def replace_signal(self, x: Array) -> None:
        """Put what the maps `x` would give, with no noise, in place of the measured signal."""
        for _, part in self.each_part():
            part.signal = part.expected(part.projector.forward(x))

    def attenuation(self, x: Array) -> Array:
        """The image of the maps `x` at about the beam's mean energy, in 1/cm."""
        return mix(self.backend.array(self.typical[None]), x)[0]

    def loss(self, x: Array, robust_loss: Penalty | None = None, gradient: Array | None = None) -> float:
        """The data term over all ranks. `gradient` should be zeros, and is filled with that of the term."""
        value = 0.0
        for _, part in self.each_part():
            order = 0 if gradient is None else 1
            share, slope, _ = part.likelihood(part.projector.forward(x), order, robust_loss)
            value += share
            if gradient is not None:
                part.projector.adjoint(slope, gradient)
        if gradient is not None:
            self.ranks.add_up(gradient)
        return float(self.ranks.total([value])[0])

    def _read(self, scan: Scan, plan: Plan, room: Room) -> None:
        self._store = store = plan.stores(self.backend.threads)
        dtype = self.backend.dtype
        self.reading: Reading = read_for(
            scan, plan, self.ranks, dtype, self.clean, lambda: store(np.asarray), room.fits
        )
        self.grid: Grid = self.reading.grid
        self.loaded: list[Loaded] = self.reading.loaded

    def _part_stores(self) -> Callable[[], Store]:
        if self.plan.place == "host":
            return self.backend.waiting_stores()
        return partial(self._store, self.backend.array)

    def _group(self, members: list[Loaded], every_energy: bool, wanted: str) -> Group:
        backend, geometry = self.backend, members[0].geometry
        tables, shares, labels = [], [], []
        for loaded in members:
            response = loaded.acquisition.response
            spectra, mu = response.spectra.through(self.materials)
            tables.append(mu)
            shares.append(spectra.shares() * (1 - response.glare))
            prefix = f"acquisition {loaded.acquisition.index}, " if len(self.loaded) > 1 else ""
            labels += [f"{prefix}bin {b}" for b in range(spectra.bins)]
        mu, photons = np.concatenate(tables), np.concatenate([loaded.photons for loaded in members])
        mean = block_diag(*(s.reshape(*s.shape[:2], -1).mean(2) for s in shares))
        # What gets through the object is harder than the open beam.
        depth = max(loaded.depth for loaded in members)
        beam, lightest = mean @ photons, mu.min(1)
        hardened = beam * np.exp(-min(depth, 4) / 2 * lightest / (beam @ lightest / photons.sum()))
        # Devices may differ in rounding, so the first rank's choice holds for all.
        choice = self.ranks.gather(self._choose_projector(geometry, wanted))[0]
        group = Group(geometry, labels, photons, hardened @ mu / hardened.sum(), choice)
        if any(s.ndim == 3 for s in shares):
            joined, row, column = np.zeros((*mean.shape, geometry.pixels)), 0, 0
            for s in shares:
                joined[row : row + len(s), column : column + s.shape[1]] = s.reshape(*s.shape[:2], -1)
                row, column = row + len(s), column + s.shape[1]
        else:
            mu, joined = (mu, mean) if every_energy else reduce_energies(mu, mean, 1.1 * depth + 0.3, photons)
        # Shares too small to matter would only make slow denormal numbers.
        mu, joined = backend.array(mu), backend.array(np.where(joined < 1e-15, 0, joined))
        for n, views in enumerate(self.plan.parts(self.ranks.share(geometry.views), geometry.pixels, self.ranks)):
            data, staged = self._data_store(), [loaded.stores[n] for loaded in members]
            for key in ("scatter", "signal", "weights"):
                if any(key in store for store in staged):
                    arrays = [store.pop(key) if key in store else np.zeros_like(store["signal"]) for store in staged]
                    data[key] = backend.array(np.concatenate(arrays) if len(arrays) > 1 else arrays[0])
            projector, shape = self.projector(geometry, views, choice), (len(views), geometry.pixels)
            group.parts.append(Part(backend, shape, mu, joined, data, views, projector, self._solver_store()))
        return group

    def projector(self, geometry: Geometry, views: range, choice: Choice) -> Projector:
        """For some of this rank's views. With slabs, every rank must make the call."""
        if self.slabs and self.plan.slabs and isinstance(geometry, Beams):
            thickness = self.plan.slabs.projected
            return SlabProjector(
                Overlaps(geometry, views, self.grid, self.slabs, thickness, self.backend, self.ranks), choice
            )
        return make_projector(geometry.take(slice(views.start, views.stop)), self.grid, self.backend, choice)

    def _choose_projector(self, geometry: Geometry, wanted: str) -> Choice:
        if self.plan.slabs and isinstance(geometry, Beams):
            return choose_for_slabs(geometry, self.grid, self.plan.slabs.projected, self.backend, wanted)
        return choose_projector(geometry, self.grid, self.backend, wanted)
