"""How a run holds its rays and its images. `memory.plan` chooses."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from math import inf
from typing import Any

from ctrecon.backend.base import Backend
from ctrecon.backend.ranks import Ranks
from ctrecon.model.stores import DiskStore, HostStore
from ctrecon.projectors.geometry import Grid
from ctrecon.scan.loading import Store
from ctrecon.slabs import Slabs
from ctrecon.slabs.scratch import Scratch

_SPARE = 1.05  # times the estimate: what a GPU's pool may fill, with its spare blocks
_SOURCES = {"host": "the host", "disk": "disk"}


@dataclass(frozen=True)
class SlabPlan:
    """A volume that is split along z. Each rank owns an even share of its slices."""

    thickness: int  # slices that the prior and the preconditioner take at a time
    projected: int  # and the projector, which needs only one image
    shared: bool  # there are several ranks
    allowance: float = inf  # bytes of images that stay where the back end works
    overflow: str = "disk"  # where the others wait: "host" (beside a GPU) or "disk"
    reserve: float = 0  # bytes beside the allowance, for the two busy images, which the projector then takes whole
    lodging: float = 0  # bytes for the prior's multiplier, while no rays are in hand

    @property
    def streamed(self) -> bool:
        return self.allowance < inf

    def of(self, grid: Grid, backend: Backend, ranks: Ranks) -> Slabs:
        owners = ranks if self.shared else None
        return Slabs(
            grid.shape,
            self.thickness,
            backend.xp,
            owners,
            self.allowance,
            self.overflow,
            self.reserve,
            self.lodging,
            backend.threads,
        )


@dataclass(frozen=True)
class Plan:
    rays: int  # in one part, at most; a part always has a whole view
    place: str  # where parts wait: "resident", "host" (beside a GPU) or "disk"
    peak: float  # bytes for each process, on the device if there is one
    foreign: float = 0  # of those, that ASTRA allocates for itself
    slabs: SlabPlan | None = None  # without it, every rank has the whole image

    @property
    def in_step(self) -> bool:
        """Whether the ranks project their parts together."""
        return bool(self.slabs and self.slabs.shared)

    @property
    def budget(self) -> float:
        """Bytes that a GPU's pool may hold. With none to spare, it would trade blocks with the device at every step."""
        return _SPARE * self.peak - self.foreign

    def holds_rays_as(self, other: "Plan") -> bool:
        return (self.rays, self.place, self.in_step) == (other.rays, other.place, other.in_step)

    def stores(self, threads: int = 1) -> Callable[[Callable[[Any], Any]], Store]:
        """A maker of stores, which takes the function that brings a stored array to where it is used."""
        if self.place == "resident":
            return lambda fetch: {}
        return HostStore if self.place == "host" else partial(DiskStore, Scratch(threads))

    def parts(self, views: range, pixels: int, ranks: Ranks | None = None) -> list[range]:
        """Of one rank's views. Ranks that work in step all get as many, if all of them make the call."""
        count = -(-len(views) // max(1, self.rays // pixels))
        if ranks and self.in_step:
            counts, lengths = zip(*ranks.gather((count, len(views))), strict=True)
            count = min(max(counts), min(lengths))
        return [views[len(views) * n // count : len(views) * (n + 1) // count] for n in range(count)]

    def describe(self) -> str:
        ways = ["a slab of the volume on each rank"] if self.in_step else []
        if self.place != "resident":
            ways.append(f"views in chunks from {_SOURCES[self.place]}")
        if self.slabs and self.slabs.streamed:
            slow = "" if self.slabs.reserve else ", even to the projector, which is slow"
            ways.append(f"slabs streamed from {_SOURCES[self.slabs.overflow]}{slow}")
        return f"about {size_text(self.peak)}" + (f", with {' and '.join(ways)}" if ways else "")


def size_text(count: float) -> str:
    if count < 1e6:
        return f"{count / 1e3:.0f} kB" if count >= 1e3 else f"{count:.0f} bytes"
    return f"{count / 1e9:,.1f} GB" if count >= 1e9 else f"{count / 1e6:.{0 if count >= 1e7 else 1}f} MB"
