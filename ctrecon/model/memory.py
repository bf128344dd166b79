"""How much memory a run needs, from shapes alone, and how to split its views to fit."""

import os
import sys
from collections.abc import Callable, Iterator, Sequence
from dataclasses import astuple, dataclass
from functools import partial
from pathlib import Path
from typing import Any

from ctrecon.backend.base import Backend
from ctrecon.backend.ranks import Ranks
from ctrecon.errors import InputError
from ctrecon.model.stores import DiskStore, HostStore, Scratch
from ctrecon.projectors.fbp import filtered_size
from ctrecon.projectors.geometry import Beams, MatrixRays
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.loading import Store
from ctrecon.scan.scan import Scan

_PROGRAM = 130e6  # the interpreter and its libraries
_PART = 1 << 20  # rays in a part, unless the image is large enough to want more
MARGIN = 1.1  # on every estimate
_SPARE = 1.05  # of that margin, what a GPU's pool may fill with spare blocks
HOST_SHARE = 0.9  # of a machine's memory, that a run may take
_DEVICE_SHARE = 0.95  # of a GPU's free memory; the rest is for code that its libraries load on first use
_SMALLER = 0.85  # of a plan that met a full device, that the next one aims for
_CPU_IMAGES = 1  # that a CPU needs besides a footprint's, as traced on one
# These were counted on an emulated device.
_PASSING_IMAGES = 4  # of a solver's, that are free between its steps
_FILTER_COPIES = 5  # of the padded rows in filtered back projection, with cuFFT's two workspaces
_COSINE_COPIES = 8  # of the image, where CuPy's cosine transform must stand in for ours
_VIEW_TABLE = 28  # numbers that the projector keeps for a view
_PITCH = 128  # numbers, to which ASTRA rounds up a row in 2-D


@dataclass(frozen=True)
class Plan:
    rays: int  # in one part, at most; a part always has a whole view
    place: str  # where parts wait: "resident", "host" (beside a GPU) or "disk"
    peak: float  # bytes for each process, on the device if there is one
    foreign: float = 0  # of those, that ASTRA allocates for itself

    @property
    def budget(self) -> float:
        """Bytes that a GPU's pool may hold. With none to spare, it would trade blocks with the device at every step."""
        return _SPARE * self.peak - self.foreign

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
    host_images: float = 0  # likewise, but never on a GPU
    per_bin: int = 0  # kept for every ray and bin
    per_material: int = 0  # kept for every ray and material
    per_ray: int = 0
    jacobians: int = 0  # [bin, material] for each ray of the part at work

    def __add__(self, other: "Footprint") -> "Footprint":
        return Footprint(*(mine + theirs for mine, theirs in zip(astuple(self), astuple(other), strict=True)))


def size_text(count: float) -> str:
    if count < 1e6:
        return f"{count / 1e3:.0f} kB" if count >= 1e3 else f"{count:.0f} bytes"
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.{0 if count >= 1e7 else 1}f} MB"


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


def _rays(acquisition: Acquisition, ranks: int) -> int:
    return -(-len(acquisition.layout.views) // ranks) * acquisition.layout.pixels


def _kept(acquisition: Acquisition, materials: int, footprint: Footprint) -> int:
    """The numbers that are kept for each ray, with its signal, weights and any scatter."""
    response = acquisition.response
    scatter = response.glare or response.scatter.any() or acquisition.scatter_array
    per_bin = footprint.per_bin + (3 if scatter else 2)
    return acquisition.layout.bins * per_bin + materials * footprint.per_material + footprint.per_ray


class Needs:
    """Bytes on a host: for the image, for each ray that is kept, and for each ray of the part at work."""

    def __init__(self, scan: Scan, footprint: Footprint, word: int, ranks: int = 1) -> None:
        materials, grid, layouts = len(scan.materials), scan.grid, [a.layout for a in scan.acquisitions]
        self.word = word
        self.image = float((footprint.images + _CPU_IMAGES) * materials * grid.size * self.word)
        self.kept, self.other = 0.0, footprint.host_images * materials * grid.size * 4.0
        for acquisition, layout in zip(scan.acquisitions, layouts, strict=True):
            response, geometry = acquisition.response, acquisition.placement.geometry
            self.kept += _kept(acquisition, materials, footprint) * _rays(acquisition, ranks) * self.word
            self.other += 3 * response.spectra.counts.nbytes + (
                layout.data.stored.size * 8 if layout.data.stored.whole else 0
            )
            self.other += 4 * layout.bins * len(layout.views) * layout.columns * self.word  # the central sinogram
            self.other += 3 * 12 * geometry.matrix.nnz if isinstance(geometry, MatrixRays) else 0
        bins = max(layout.bins for layout in layouts)
        self.working = self.word * (3 * bins + materials**2 + 3 * materials + footprint.jacobians * bins * materials)
        self.spilled = self.word * (3 * bins + 4 * materials)
        self.view = max(layout.pixels for layout in layouts)
        self.share = max(_rays(acquisition, ranks) for acquisition in scan.acquisitions)
        self.usual = min(self.share, max(_PART, grid.size // 2, self.view))

    def peak(self, rays: int, resident: bool) -> float:
        return self.image + rays * self.working + (self.kept if resident else rays * self.spilled)


class DeviceNeeds:
    """Bytes on a GPU: the most of the start image, the iterations and the closing residuals."""

    def __init__(self, scan: Scan, footprint: Footprint, backend: Backend, ranks: int, projector: str) -> None:
        self.scan, self.footprint, self.ranks, self.word = scan, footprint, ranks, backend.dtype.itemsize
        self.materials, self.astra = len(scan.materials), projector != "joseph"
        self.sets = _sharing_rays(scan.acquisitions)
        self.cosine_copies = 0 if backend.cosine_filter(scan.grid.shape) else _COSINE_COPIES
        self.tables = 0.0
        for acquisition in scan.acquisitions:
            geometry, counts = acquisition.placement.geometry, acquisition.response.spectra.counts
            self.tables += counts.size + _VIEW_TABLE * len(acquisition.layout.views) / ranks
            if isinstance(geometry, MatrixRays):  # it and its transpose, with their indices
                self.tables += 2 * geometry.matrix.nnz * (1 + 4 / self.word) / ranks

    def peak(self, rays: int, resident: bool) -> float:
        return self.word * (self.tables + max(self._phases(rays, resident))) + self.foreign(rays)

    def foreign(self, rays: int) -> float:
        """ASTRA's copies of one material's image and sinogram, which it makes for each call."""
        grid, columns = self.scan.grid, min(a.layout.columns for a in self.scan.acquisitions)
        if not self.astra:
            return 0
        if grid.dims == 3:
            return 4 * max(grid.size, rays)
        image, sinogram = (
            grid.size / grid.shape[1] * -(-grid.shape[1] // _PITCH),
            rays / columns * -(-columns // _PITCH),
        )
        return 4 * _PITCH * (2 * image + sinogram)

    def _phases(self, most_rays: int, resident: bool) -> Iterator[float]:
        """The numbers that each phase holds at its fullest, for each set of acquisitions."""
        materials, grid, footprint = self.materials, self.scan.grid, self.footprint
        image = materials * grid.size
        data, kept = self._held(Footprint(), most_rays, resident), self._held(footprint, most_rays, resident)
        for members in self.sets:
            rays, geometry = self._part(members[0], most_rays), members[0].placement.geometry
            bins = sum(member.layout.bins for member in members)
            filtered = filtered_size(geometry, grid, rays) if isinstance(geometry, Beams) else 0
            starting = max((materials + 3) * materials * rays, materials * (rays + _FILTER_COPIES * filtered))
            jacobians = footprint.jacobians * bins * materials * rays
            yield 2 * image + grid.size + data + starting
            yield (footprint.images + self.cosine_copies) * image + kept + jacobians
            yield max(footprint.images - _PASSING_IMAGES, 2) * image + kept + jacobians + (2 * bins + 3) * rays

    def _part(self, acquisition: Acquisition, most_rays: int) -> int:
        """The rays in its largest part, as `Plan.parts` cuts them."""
        pixels = acquisition.layout.pixels
        views = range(_rays(acquisition, self.ranks) // pixels)
        return pixels * max(map(len, Plan(most_rays, "", 0).parts(views, pixels)))

    def _held(self, footprint: Footprint, most_rays: int, resident: bool) -> float:
        """Of every ray; or else of the part at work, the one that is arriving, and what the last one put back."""
        sizes = []
        for first, *others in self.sets:
            per_bin = Footprint(per_bin=footprint.per_bin)
            each = _kept(first, self.materials, footprint) + sum(_kept(other, 0, per_bin) for other in others)
            if resident:
                sizes.append(each * _rays(first, self.ranks))
            else:
                sizes.append((2 * each + 2 * self.materials) * self._part(first, most_rays))
        return sum(sizes) if resident else max(sizes)


def _sharing_rays(acquisitions: Sequence[Acquisition]) -> list[list[Acquisition]]:
    """As a `Problem` will group them, unless finding their axes parts them."""
    sets: list[list[Acquisition]] = []
    for acquisition in acquisitions:
        geometry = acquisition.placement.geometry
        if same := next((found for found in sets if found[0].placement.geometry.matches(geometry)), None):
            same.append(acquisition)
        else:
            sets.append([acquisition])
    return sets


def estimate(scan: Scan, footprint: Footprint, word: int = 4, ranks: int = 1) -> float:
    """Bytes for each process on a CPU, with everything in memory."""
    needs = Needs(scan, footprint, word, ranks)
    return _PROGRAM + needs.other + needs.peak(needs.usual, True)


def _splits(needs: Needs) -> Iterator[tuple[int, bool]]:
    """The rays in a part and whether all parts are resident, from the fastest to the most frugal."""
    for resident, least in ((True, needs.usual // 8), (False, 1)):
        rays = needs.usual
        while rays >= max(least, needs.view):
            yield rays, resident
            rays = max(rays // 2, needs.view) if rays > needs.view else 0


def plan(
    scan: Scan,
    footprint: Footprint,
    backend: Backend,
    ranks: Ranks,
    max_memory: int | None = None,
    projector: str = "auto",
    failed: Plan | None = None,
) -> Plan:
    """Everything resident if it fits; or else in smaller parts; or else with the parts waiting elsewhere.

    It is smaller than `failed`, which met a full device.
    """
    if (fewest := min(len(a.layout.views) for a in scan.acquisitions)) < ranks.size:
        raise InputError(f"{ranks.size} ranks cannot share {fewest} views")
    needs = Needs(scan, footprint, backend.dtype.itemsize, ranks.size)
    host = min(ranks.gather(min(HOST_SHARE * host_memory() / ranks.local_size, max_memory or float("inf"))))
    plans = []
    if (device := backend.free_memory()) is None:
        limit, what = host, "max_memory allows" if host == max_memory else "this machine has"
        for rays, resident in _splits(needs):
            peak = _PROGRAM + needs.other + needs.peak(rays, resident)
            plans.append(Plan(rays, "resident" if resident else "disk", peak))
    else:
        limit = min(ranks.gather(min(_DEVICE_SHARE * device / ranks.on_device, max_memory or device)))
        what = "max_memory allows" if limit == max_memory else "the GPU has free"
        on_device = DeviceNeeds(scan, footprint, backend, ranks.size, projector)
        host_has_room = _PROGRAM + needs.other + needs.kept < host  # even resident data are first loaded there
        for rays, resident in _splits(needs):
            if host_has_room or not resident:
                place = "resident" if resident else "host" if host_has_room else "disk"
                plans.append(Plan(rays, place, on_device.peak(rays, resident), on_device.foreign(rays)))
    fitting = [found for found in plans if MARGIN * found.peak <= limit]
    least = min(found.peak for found in plans)
    if not fitting:
        raise InputError(
            f"this run needs at least {size_text(MARGIN * least)} of memory even in chunks (and "
            f"{size_text(MARGIN * plans[0].peak)} at full speed), but {what} {size_text(limit)}. Use a smaller image "
            f"shape or larger pixels{'' if device is None else ', or the cpu back end'}"
        )
    if failed is None:
        return fitting[0]
    if least >= failed.peak:
        raise InputError("its views cannot be taken in smaller parts")
    return next(found for found in fitting if found.peak <= max(_SMALLER * failed.peak, least))
