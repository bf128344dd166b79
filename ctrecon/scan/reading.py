"""Loads every acquisition of a scan, and settles what concerns them all: the axis, motion and the image."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ctrecon.backend.ranks import Ranks
from ctrecon.errors import InputError, about
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.scan.description import ImageKeys
from ctrecon.scan.faults.alignment import Shadows, find_motion
from ctrecon.scan.faults.causes import BOWTIE, Diagnosis, diagnose
from ctrecon.scan.faults.corrections import Cleaning, Correction, listed
from ctrecon.scan.faults.extent import widened
from ctrecon.scan.image import image_grid
from ctrecon.scan.loading import Loaded, Store, load
from ctrecon.scan.scan import Scan
from ctrecon.scan.slab import crossing

# A wider image may have this many times the voxels that were asked for, or this many in all.
_MOST_GROWTH, _ALWAYS_AFFORDABLE = 10, 2**21
_AXIS_SIGMAS = 3
_END_SLICES = 2  # added to each end of a volume of one or two slices


@dataclass(frozen=True)
class Reading:
    loaded: list[Loaded]
    image: Grid  # of the maps
    grid: Grid  # that is solved on: the image, with a border if the object needs one
    corrections: list[Correction]
    warnings: list[str]  # the corrections among them
    diagnosis: Diagnosis

    @property
    def window(self) -> tuple[slice, ...]:
        """The image's place in the grid."""
        return tuple(slice((n - m) // 2, (n + m) // 2) for n, m in zip(self.grid.shape, self.image.shape, strict=True))


def read(
    scan: Scan,
    split: Callable[[range, int], list[range]],
    ranks: Ranks,
    dtype: np.dtype,
    clean: Cleaning,
    new_store: Callable[[], Store],
    fits: Callable[[Grid], bool],
) -> Reading:
    """`split` makes parts of some views of so many pixels, and `fits` tells whether memory can hold a grid."""
    loaded = [
        load(a, split(ranks.share(len(a.layout.views)), a.layout.pixels), ranks, dtype, clean, new_store)
        for a in scan.acquisitions
    ]
    _check_live_bins(scan, loaded)
    thorough = clean == Cleaning.ALL
    if thorough:
        _pool_axes(loaded)
    image = _image(scan, loaded, clean)
    for one in loaded:
        one.measure(image)
    diagnosis = diagnose(loaded, scan.materials, clean != Cleaning.NONE)
    if BOWTIE in diagnosis.suspects:  # with no flat, its shadow was taken for that of a wide object
        for one in loaded:
            one.extent = None if one.acquisition.flat is None else one.extent
    # A wrong axis or sense of rotation would be taken for motion.
    shared = _find_motion(loaded) if thorough and not any(one.geometry_doubts for one in loaded) else []
    shared += _offsets(loaded) if thorough else []
    reaches = [one.extent.reach for one in loaded if one.extent and one.extent.reach]
    grid, notes = widened(image, reaches), []
    if grid != image:
        side = max(grid.shape[-2:])
        message = f"the object is wider than the image: it needs {20 * np.max(reaches):.3g} mm"
        if thorough and grid.size <= max(_MOST_GROWTH * image.size, _ALWAYS_AFFORDABLE) and fits(grid):
            message += f". It is solved on {' × '.join(map(str, grid.shape))} pixels, and the maps are cut from that."
            shared.append(Correction("border", message, {"shape": list(grid.shape)}))
        else:
            notes.append(f"{message}, which is a shape of {side} pixels a side. Densities will be wrong until it fits.")
            grid = image
    if thorough and (taller := _with_end_slices(grid, loaded)) != grid and fits(taller):
        grid, message = taller, "rays leave so thin a volume through its ends. It is solved with more slices, and the "
        shared.append(Correction("border", message + "maps are cut from that.", {"shape": list(grid.shape)}))
    warnings = [warning for one in loaded for warning in one.warnings]
    warnings += [correction.warning() for correction in shared] + notes + [cause.message for cause in diagnosis.causes]
    earlier = {text: name for one in scan.acquisitions for text, name in one.calibration_warnings.items()}
    warnings += [f"{name} was made with a warning: {text}" for text, name in earlier.items() if text not in warnings]
    corrections = [correction for one in loaded for correction in one.corrections] + shared
    return Reading(loaded, image, grid, corrections, warnings, diagnosis)


def _with_end_slices(grid: Grid, loaded: list[Loaded]) -> Grid:
    """Rays that leave a volume's ends are usually left out, but without an inner slice that would leave too few."""
    if grid.dims == 2 or grid.shape[0] > 2:
        return grid
    last = (grid.shape[0] - 1) / 2
    near, far = (last + 0.01) * grid.pixel, (last + 0.99) * grid.pixel  # such rays still cross an end slice
    rays = [one.geometry for one in loaded if isinstance(one.geometry, Beams)]
    if not any(crossing(beams, grid, near, far) or crossing(beams, grid, -far, -near) for beams in rays):
        return grid
    return Grid((grid.shape[0] + 2 * _END_SLICES, *grid.shape[1:]), grid.pixel)


def _check_live_bins(scan: Scan, loaded: list[Loaded]) -> None:
    """Bins that the user has masked nearly all over may still be of use, as when they take turns."""
    dead = [one for one in loaded if one.dead_bins and one.acquisition.mask is None]
    live = sum(one.acquisition.layout.bins for one in loaded) - sum(len(one.dead_bins) for one in dead)
    if live < len(scan.materials):
        first = dead[0].acquisition
        raise InputError(
            f"{first.place}: {first.key}: with dead bins ({listed(dead[0].dead_bins)}), the {live} left cannot tell "
            f"{len(scan.materials)} materials apart. Check the thresholds, or ask for fewer materials"
        )


def _image(scan: Scan, loaded: list[Loaded], clean: Cleaning) -> Grid:
    """An axis that was found at the side of the detector widens the default image."""
    older = clean == Cleaning.PIXELS
    if not (older or any(one.acquisition.placement.find_axis for one in loaded)):
        return scan.grid
    keys = ImageKeys.parse(scan.description.get("image", {}))
    geometries = [acquisition.placement.geometry for acquisition in scan.acquisitions]
    with about("image"):
        stated = image_grid(keys, geometries)
        found = image_grid(keys, geometries, widen=False) if older else image_grid(keys, [a.geometry for a in loaded])
    return scan.grid if found == stated else found


def _offsets(loaded: list[Loaded]) -> list[Correction]:
    found = []
    for one in loaded:
        if one.extent and one.extent.offset and not any(one.extent.truncated):
            width = 20 * one.extent.field
            message = (
                f"the detector is offset, with the axis at column {one.axis:.1f}. Opposite views make up for its short "
                f"side, in a field {width:.3g} mm wide."
            )
            found.append(Correction("offset", message, {"field_mm": width}, one.acquisition.index))
    return found


def _pool_axes(loaded: list[Loaded]) -> None:
    """One axis lets acquisitions share their rays, which the solver needs far fewer passes for."""
    detectors: dict[tuple[object, ...], list[Loaded]] = {}
    for one in loaded:
        if (placement := one.acquisition.placement).find_axis:
            detectors.setdefault((placement.layout.columns, placement.pitch, placement.distances), []).append(one)
    for members in (members for members in detectors.values() if len(members) > 1):
        axes, errors = np.array([(one.axis, one.survey.axis_error(one.axis)) for one in members]).T
        pooled = float(np.average(axes, weights=errors**-2))
        if (np.abs(axes - pooled) <= _AXIS_SIGMAS * errors).all():
            for one in members:
                one.axis, one.geometry, one.pooled = pooled, one.acquisition.placement.about_axis(pooled), True


def _find_motion(loaded: list[Loaded]) -> list[Correction]:
    """The first acquisition says where the object stands."""
    circular = [one for one in loaded if one.monitor and one.acquisition.placement.circular]
    found = []
    for one in circular[1:]:
        if not (motion := find_motion(_shadows(circular[0]), _shadows(one))):
            continue
        assert isinstance(one.geometry, Beams)
        one.geometry, mm, degrees = motion.undone(one.geometry), 10 * motion.shift, float(np.degrees(motion.turn))
        moves = [f"{mm[n]:+.3g} mm along {'xyz'[n]}" for n in np.flatnonzero(np.abs(mm) > 0.05 * np.abs(mm).max())]
        moves += [f"{degrees:+.3g}° about the axis"] if degrees else []
        message = (
            f"the object has moved since {circular[0].acquisition.label}, by {', '.join(moves)}. Its rays follow it."
        )
        found.append(Correction("motion", message, {"mm": mm.tolist(), "degrees": degrees}, one.acquisition.index))
    return found


def _shadows(loaded: Loaded) -> Shadows:
    assert isinstance(loaded.geometry, Beams)
    assert loaded.monitor
    return Shadows(loaded.geometry, loaded.survey.attenuation, loaded.monitor.outline)
