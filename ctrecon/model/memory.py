"""Chooses how to split a run's views and its volume, so that it fits in the memory that there is."""

import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from pathlib import Path

from ctrecon.backend.base import Backend
from ctrecon.backend.ranks import Ranks
from ctrecon.errors import InputError
from ctrecon.model.needs import DeviceNeeds, Needs
from ctrecon.model.needs import Footprint as Footprint
from ctrecon.model.plan import Plan as Plan
from ctrecon.model.plan import SlabPlan
from ctrecon.model.plan import size_text as size_text
from ctrecon.projectors.geometry import Beams
from ctrecon.scan.scan import Scan

MARGIN = 1.1  # on every estimate
HOST_SHARE = 0.9  # of a machine's memory, that a run may take
_DEVICE_SHARE = 0.95  # of a GPU's free memory; the rest is for code that its libraries load on first use
_SMALLER = 0.85  # of a plan that met a full device, that the next one aims for
# Slices for each rank: the fewest that hold any halo, and those from which slabs are faster than a split of the views.
_FEWEST_SLICES, _ENOUGH_SLICES = 4, 16
_THICKEST = 32  # slices in a slab; its halos are then a small share of it
_PROJECTED = 4  # times as many go to the projector at once, when slabs are streamed
_SMALLEST_RESIDENT, _SMALLEST_WAITING = 8, 32  # parts, as fractions of the usual one; each costs a walk over the image
_LARGEST_STREAMED = 4  # likewise; larger parts would gain less than the images that they keep out
_LODGED_IMAGES = 3  # the prior's multiplier, which has one for each axis
_BUSY_IMAGES = 2  # a solver's gradient and its direction


def host_memory() -> float:
    """Bytes that this machine, or this job's control group or Slurm, allows."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))] if sys.platform != "win32" else [1e15]
    granted = os.environ.get("SLURM_MEM_PER_NODE", "")  # in MiB; 0 means all, and 1 that memory is not counted
    if granted.isdigit() and int(granted) > 1:
        limits.append(int(granted) * 2.0**20)
    try:
        group = Path("/sys/fs/cgroup" + Path("/proc/self/cgroup").read_text().strip().rpartition("::")[2])
        files = [
            folder / name
            for folder in (group, *group.parents)
            for name in ("memory.max", "memory/memory.limit_in_bytes")
        ]
        limits += [float(text) for file in files if file.is_file() and (text := file.read_text().strip()).isdigit()]
    except OSError:
        pass
    return min(limits)


def estimate(scan: Scan, footprint: Footprint, word: int = 4, ranks: int = 1) -> float:
    """Bytes for each process on a CPU, with everything in memory."""
    needs = Needs(scan, footprint, word, ranks)
    return next(_Planner(scan, needs, needs).resident_images()).peak


class _Planner:
    """Lists plans from the fastest to the most frugal. `needs` are those where the back end works.

    Beside a GPU, `host_room` is the bytes that the host has for what waits.
    """

    def __init__(self, scan: Scan, host: Needs, needs: Needs | DeviceNeeds, host_room: float | None = None) -> None:
        self.host, self.needs, self.host_room = host, needs, host_room
        self.owned = -(-scan.grid.shape[0] // host.ranks)
        traced = all(isinstance(a.placement.geometry, Beams) for a in scan.acquisitions)
        self.fewest = scan.grid.shape[0] // host.ranks if traced and scan.grid.dims == 3 else 0

    def plans(self, target: float) -> Iterator[Plan]:
        """Those that stream slabs keep as many images at hand as a peak of `target` bytes allows."""
        yield from self.resident_images()
        if self.fewest >= _FEWEST_SLICES:
            yield from self._partly_streamed(target)
            yield from self._streamed(target)
        yield from (self._plan(rays, False, None) for rays in self._parts(False, None))

    def resident_images(self) -> Iterator[Plan]:
        ways: list[SlabPlan | None] = [None]
        if self.host.ranks > 1 and self.fewest >= _FEWEST_SLICES:
            shared = SlabPlan(min(_THICKEST, max(self.owned // 3, _FEWEST_SLICES)), self.owned, shared=True)
            ways = [shared] if self.fewest >= _ENOUGH_SLICES else [None, shared]
        # Even resident data are first loaded on the host.
        can_stay = self.host_room is None or self.host.kept < self.host_room
        for resident, smallest in [(True, _SMALLEST_RESIDENT)] * can_stay + [(False, _SMALLEST_WAITING)]:
            for slabs in ways:
                yield from (self._plan(rays, resident, slabs) for rays in self._parts(slabs is not None, smallest))

    def _partly_streamed(self, target: float) -> Iterator[Plan]:
        """The two images that the projector and the preconditioner use stay at hand, so only the prior needs slabs."""
        shared, thickest = self.host.ranks > 1, min(_THICKEST // 2, self.owned // 2)
        sizes, reserve = self._parts(shared, _SMALLEST_WAITING), _BUSY_IMAGES * self.host.image(shared)
        sizes = [rays for rays in sizes if rays <= sizes[0] // _LARGEST_STREAMED] or sizes[-1:]
        lodgings = [_LODGED_IMAGES * self.host.image(shared), 0] if self.needs is self.host else [0]
        for rays, lodging, thickness in product(sizes, lodgings, (thickest, -(-thickest // 2))):
            slabs = SlabPlan(thickness, self.owned, shared, 0, self._overflow(), reserve, lodging)
            yield self._filled(self._plan(rays, False, slabs), target)

    def _streamed(self, target: float) -> Iterator[Plan]:
        """Thin slabs waste work on halos, and small parts on walks over the volume, so the two shrink together.

        Until they are very small, they leave half the room to whole images, each of which spares a part of the traffic.
        """
        shared, sizes = self.host.ranks > 1, []
        parts, thickness = self._parts(shared, None), min(_THICKEST, self.owned // 2)
        while parts or thickness:
            slabs = SlabPlan(thickness or 1, _PROJECTED * (thickness or 1), shared, 0, self._overflow())
            sizes.append(self._plan(parts.pop(0) if parts else self.host.view, False, slabs))
            if len(sizes) % 2 == 0 or not parts:
                thickness //= 2
        halfway = (target + sizes[-1].peak) / 2
        yield from (self._filled(bare, target) for bare in sizes if bare.peak <= halfway or bare is sizes[-1])

    def _filled(self, bare: Plan, target: float) -> Plan:
        """With what is left of the `target` as its allowance."""
        assert bare.slabs
        return self._plan(bare.rays, False, replace(bare.slabs, allowance=max(int(target - bare.peak) - 1, 0)))

    def _overflow(self) -> str:
        images = self.host.images(shared=self.host.ranks > 1)
        return "host" if self.host_room is not None and self.host.kept + images < self.host_room else "disk"

    def _parts(self, shared: bool, smallest: int | None) -> list[int]:
        """The rays in a part, halved again and again down to that fraction of the usual, or to one view."""
        sizes = [self.host.usual(shared)]
        while sizes[-1] > self.host.view:
            sizes.append(max(sizes[-1] // 2, self.host.view))
        return [rays for rays in sizes if smallest is None or rays >= sizes[0] // smallest]

    def _plan(self, rays: int, resident: bool, slabs: SlabPlan | None) -> Plan:
        on_host = self.host_room is not None and self.host.kept < self.host_room
        place = "resident" if resident else "host" if on_host else "disk"
        return Plan(rays, place, self.needs.peak(rays, resident, slabs), self.needs.foreign(rays, slabs), slabs)


def plan(
    scan: Scan,
    footprint: Footprint,
    backend: Backend,
    ranks: Ranks,
    max_memory: int | None = None,
    projector: str = "auto",
    failed: Plan | None = None,
) -> Plan:
    """Everything resident if it fits; or else in smaller parts, then with the parts waiting elsewhere, then slabs too.

    It is smaller than `failed`, which met a full device.
    """
    if (fewest := min(len(a.layout.views) for a in scan.acquisitions)) < ranks.size:
        raise InputError(f"{ranks.size} ranks cannot share {fewest} views")
    needs = Needs(scan, footprint, backend.dtype.itemsize, ranks.size)
    host = min(ranks.gather(min(HOST_SHARE * host_memory() / ranks.local_size, max_memory or float("inf"))))
    if (device := backend.free_memory()) is None:
        limit, what = host, "max_memory allows" if host == max_memory else "this machine has"
        planner = _Planner(scan, needs, needs)
    else:
        limit = min(ranks.gather(min(_DEVICE_SHARE * device / ranks.on_device, max_memory or device)))
        what = "max_memory allows" if limit == max_memory else "the GPU has free"
        on_device = DeviceNeeds(scan, footprint, backend, ranks.size, projector)
        planner = _Planner(scan, needs, on_device, host - needs.beside_images(None))
    target = limit / MARGIN if failed is None else min(limit / MARGIN, _SMALLER * failed.peak)
    plans = list(planner.plans(target))
    least = min(found.peak for found in plans)
    if MARGIN * least > limit:
        raise InputError(
            f"this run needs at least {size_text(MARGIN * least)} of memory even in chunks (and "
            f"{size_text(MARGIN * plans[0].peak)} at full speed), but {what} {size_text(limit)}. Use a smaller image "
            f"shape or larger pixels{'' if device is None else ', or the cpu back end'}"
        )
    if failed and least >= failed.peak:
        raise InputError("its views cannot be taken in smaller parts")
    return next(found for found in plans if found.peak <= max(target, least))
