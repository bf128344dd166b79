"""How much memory a run needs, from shapes alone, and how to split its views to fit."""

import os
import sys
from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ctrecon.backend.base import Backend
from ctrecon.backend.ranks import Ranks
from ctrecon.errors import InputError
from ctrecon.model.stores import DiskStore, HostStore, Scratch
from ctrecon.projectors.geometry import MatrixRays
from ctrecon.scan.loading import Store
from ctrecon.scan.scan import Scan

_PROGRAM = 130e6  # the interpreter and its libraries
_PART = 1 << 20  # rays in a part, unless the image is large enough to want more
_DEVICE_MARGIN = 0.85  # for ASTRA's and cuFFT's own buffers


@dataclass(frozen=True)
class Plan:
    rays: int  # in one part, at most; a part always has a whole view
    place: str  # where parts wait: "resident", "host" (beside a GPU) or "disk"
    peak: float  # bytes for each process, on the device if there is one

    def stores(self) -> Callable[[Callable[[Any], Any]], Store]:
        """A maker of stores, which takes the function that brings a stored array to where it is used."""
        if self.place == "resident":
            return lambda fetch: {}
        return HostStore if self.place == "host" else partial(DiskStore, Scratch())

    def parts(self, views: range, pixels: int) -> list[range]:
        count = -(-len(views) // max(1, self.rays // pixels))
        return [views[len(views) * n // count : len(views) * (n + 1) // count] for n in range(count)]


@dataclass(frozen=True)
class Footprint:
    """The arrays that a method, a prior or an option needs. Footprints add up."""

    images: float = 0  # for each material
    per_bin: int = 0  # kept for every ray and bin
    per_material: int = 0  # kept for every ray and material
    per_ray: int = 0
    jacobians: int = 0  # [bin, material] for each ray of the part at work

    def __add__(self, other: "Footprint") -> "Footprint":
        return Footprint(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))


def size_text(count: float) -> str:
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.0f} MB"


def host_memory() -> float:
    """Bytes that this machine, or this job's control group, allows."""
    limits = [float(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))] if sys.platform != "win32" else [1e15]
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


class Needs:
    """Counts of numbers: for each pixel, for each ray that is kept, and for each ray of the part at work."""

    def __init__(self, scan: Scan, footprint: Footprint, word: int, ranks: int = 1) -> None:
        materials, grid, layouts = len(scan.materials), scan.grid, [a.layout for a in scan.acquisitions]
        self.word = word
        self.image = float(footprint.images * materials * grid.size * self.word)
        self.kept = self.other = 0.0
        for acquisition, layout in zip(scan.acquisitions, layouts, strict=True):
            response, geometry = acquisition.response, acquisition.placement.geometry
            scatter = response.glare or response.scatter.any() or acquisition.scatter_array
            each = layout.bins * (footprint.per_bin + (3 if scatter else 2))  # with the signal and its weights
            each += materials * footprint.per_material + footprint.per_ray
            self.kept += each * -(-len(layout.views) // ranks) * layout.pixels * self.word
            self.other += 3 * response.spectra.counts.nbytes + (
                layout.data.stored.size * 8 if layout.data.stored.whole else 0
            )
            self.other += 4 * layout.bins * len(layout.views) * layout.columns * self.word  # the central sinogram
            self.other += 3 * 12 * geometry.matrix.nnz if isinstance(geometry, MatrixRays) else 0
        bins = max(layout.bins for layout in layouts)
        self.working = self.word * (3 * bins + materials**2 + 3 * materials + footprint.jacobians * bins * materials)
        self.spilled = self.word * (3 * bins + 4 * materials)
        self.view = max(layout.pixels for layout in layouts)
        self.share = max(-(-len(layout.views) // ranks) * layout.pixels for layout in layouts)
        self.usual = min(self.share, max(_PART, grid.size // 2, self.view))

    def peak(self, rays: int, resident: bool) -> float:
        return self.image + rays * self.working + (self.kept if resident else rays * self.spilled)


def estimate(scan: Scan, footprint: Footprint, word: int = 4, ranks: int = 1) -> float:
    """Bytes for each process on a CPU, with everything in memory."""
    needs = Needs(scan, footprint, word, ranks)
    return _PROGRAM + needs.other + needs.peak(needs.usual, True)


def plan(scan: Scan, footprint: Footprint, backend: Backend, ranks: Ranks, max_memory: int | None = None) -> Plan:
    """Everything resident if it fits; or else in smaller parts; or else with the parts waiting elsewhere."""
    if (fewest := min(len(a.layout.views) for a in scan.acquisitions)) < ranks.size:
        raise InputError(f"{ranks.size} ranks cannot share {fewest} views")
    needs = Needs(scan, footprint, backend.dtype.itemsize, ranks.size)
    host = min(ranks.gather(min(0.9 * host_memory() / ranks.local_size, max_memory or float("inf"))))
    device = backend.free_memory()
    if device is None:
        limit, fixed = host, _PROGRAM + needs.other
        what = "max_memory allows" if host == max_memory else "this machine has"
    else:
        limit, fixed = min(ranks.gather(min(_DEVICE_MARGIN * device, max_memory or device))), 0
        what = "the GPU allows"
    margin = 1.1  # on the estimate
    for resident, least in ((True, needs.usual // 8), (False, 1)):
        rays = needs.usual
        while rays >= max(least, needs.view):
            peak = fixed + needs.peak(rays, resident)
            if margin * peak <= limit:
                on_host = device is not None and _PROGRAM + needs.other + needs.kept < host
                if resident and (device is None or on_host):
                    return Plan(rays, "resident", peak)
                return Plan(rays, "host" if on_host else "disk", peak)
            rays = max(rays // 2, needs.view) if rays > needs.view else 0
    raise InputError(
        f"this run needs at least {size_text(margin * (fixed + needs.peak(needs.view, False)))} of memory "
        f"even in chunks (and {size_text(fixed + needs.peak(needs.usual, True))} to hold everything), "
        f"but {what} {size_text(limit)}. Use a smaller image shape or larger pixels"
    )
