"""Reads the scan of a quick look: what it needs is loaded and cleaned as any scan is, and then summed into blocks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ctrecon.backend.ranks import Ranks
from ctrecon.model.memory import HOST_SHARE, MARGIN, Plan, host_memory
from ctrecon.model.stores import DiskStore
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.scan.faults.corrections import Cleaning
from ctrecon.scan.loading import Loaded, Store
from ctrecon.scan.quick_look import QuickScan, Reduction
from ctrecon.scan.reading import Reading, read
from ctrecon.scan.scan import Scan
from ctrecon.slabs.scratch import Scratch

_ARRAYS = 3  # for each ray and bin: the signal, its weight and any scatter
_FINE_PART = 1 << 20  # rays that are cleaned at a time
_WORKING_ARRAYS = 8  # for each ray and bin of those, at most


@dataclass(frozen=True)
class SlabReading(Reading):
    """Its image is some slices of its grid."""

    first_slice: int = 0
    cut_ends: tuple[int, ...] = ()  # −1 and 1, where the volume goes on below and above the grid

    @property
    def window(self) -> tuple[slice, ...]:
        return slice(self.first_slice, self.first_slice + self.image.shape[0]), *super().window[1:]


def read_for(
    scan: Scan,
    plan: Plan,
    ranks: Ranks,
    dtype: np.dtype,
    clean: Cleaning,
    new_store: Callable[[], Store],
    fits: Callable[[Grid], bool],
) -> Reading:
    """Any scan, in the parts of that plan."""
    if not isinstance(scan, QuickScan):
        return read(scan, partial(plan.parts, ranks=ranks), ranks, dtype, clean, new_store, fits)
    # Where views are read only to clean the others there are few, and each rank reads them all.
    readers = ranks if all(reduction.every == 1 for reduction in scan.reductions) else Ranks()
    if _has_room(scan, plan, ranks, dtype):
        reading = read(scan.excerpts(), replace(plan, rays=_FINE_PART).parts, readers, dtype, clean, dict, fits)
    else:
        reading = read(scan.excerpts(), plan.parts, readers, dtype, clean, partial(DiskStore, Scratch()), fits)
    loaded = []
    for fine, reduction, acquisition in zip(reading.loaded, scan.reductions, scan.acquisitions, strict=True):
        assert isinstance(fine.geometry, Beams)
        beams = reduction.beams(fine.geometry, scan.height)
        parts = {views: new_store() for views in plan.parts(ranks.share(beams.views), beams.pixels, ranks)}
        _sum_blocks(fine, reduction, readers, parts)
        stores = list(parts.values())
        photons = fine.photons * reduction.blocks.size
        loaded.append(replace(fine, acquisition=acquisition, geometry=beams, stores=stores, photons=photons))
    reading = replace(reading, loaded=loaded)
    if scan.grid.dims == 2:
        return reading
    image = Grid((len(scan.kept), *scan.grid.shape[1:]), scan.grid.pixel)
    first = reading.window[0].start + scan.kept.start
    return SlabReading(**vars(replace(reading, image=image)), first_slice=first, cut_ends=tuple(scan.cut_ends))


def _has_room(scan: QuickScan, plan: Plan, ranks: Ranks, dtype: np.dtype) -> bool:
    """Whether memory can hold the data at full resolution. Otherwise they wait in a scratch file."""
    layouts = [reduction.excerpt.layout for reduction in scan.reductions]
    kept = sum(_ARRAYS * layout.bins * len(layout.views) * layout.pixels for layout in layouts) / ranks.size
    working = _WORKING_ARRAYS * _FINE_PART * max(layout.bins for layout in layouts)
    room = min(HOST_SHARE * host_memory() / ranks.local_size, scan.max_memory or np.inf)
    return MARGIN * (plan.peak + dtype.itemsize * (kept + working)) <= room


def _sum_blocks(fine: Loaded, reduction: Reduction, readers: Ranks, parts: dict[range, Store]) -> None:
    """Empty the stores of `fine` into those of the parts."""
    blocks, every = reduction.blocks, reduction.every
    first, waiting, pieces = readers.share(fine.geometry.views).start, list(parts), []
    for store in fine.stores:
        arrays = {key: store.pop(key) for key in list(store)}
        views = np.arange(first, first + arrays["signal"].shape[1])
        first += len(views)
        while waiting:
            chosen = (views % every == 0) & (views >= waiting[0].start * every) & (views < waiting[0].stop * every)
            if chosen.any():
                where = np.flatnonzero(chosen)
                part = {key: values[:, where[0] : where[-1] + 1 : every] for key, values in arrays.items()}
                signal, weights = blocks.data(part["signal"], part["weights"])
                scatter = {"scatter": blocks.total(part["scatter"]) / blocks.size} if "scatter" in part else {}
                pieces.append({"signal": signal, "weights": weights} | scatter)
            if first <= waiting[0][-1] * every:
                break
            parts[waiting.pop(0)].update({key: np.concatenate([p[key] for p in pieces], 1) for key in pieces[0]})
            pieces = []
