"""Reads an acquisition's views in two passes: the first looks them over, and the second cleans them."""

from collections.abc import Callable, MutableMapping
from dataclasses import dataclass

import numpy as np

from ctrecon.backend.ranks import Ranks
from ctrecon.errors import InputError, about
from ctrecon.physics.detector import integrating_variance
from ctrecon.projectors.geometry import Beams, Geometry, Grid
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.cleaning import Cleaner
from ctrecon.scan.plausibility import check_values
from ctrecon.scan.survey import Survey

_MOST_NORMALISED = 5  # an open beam no higher than this is a normalised signal, not a count

Store = MutableMapping[str, np.ndarray]


@dataclass
class Loaded:
    """What was learnt about an acquisition. Each store holds the signal, weights and scatter of one part."""

    acquisition: Acquisition
    geometry: Geometry
    axis: float
    survey: Survey
    depth: float  # the attenuation of the darkest rays
    photons: np.ndarray  # the typical weight in each bin
    checksum: int  # of the stored values, however the views were split
    totals: np.ndarray  # of the signal and its weights before cleaning, and of scatter given as an array
    stores: list[Store]
    warnings: list[str]


def load(
    acquisition: Acquisition,
    grid: Grid,
    parts: list[range],
    ranks: Ranks,
    dtype: np.dtype,
    clean: bool = True,
    new_store: Callable[[], Store] = dict,
) -> Loaded:
    """`parts` are this rank's views. Every rank comes to the same findings."""
    with about(acquisition.place):
        layout, placement = acquisition.layout, acquisition.placement
        ahead = [acquisition.raw(parts[0], dtype)] if ranks.rank == 0 else []
        open_beam, warnings = ranks.gather(check_values(acquisition, parts[0], ahead[0]) if ahead else None)[0]
        geometry, axis = placement.geometry, placement.axis
        angles = geometry.angles() if isinstance(geometry, Beams) else np.zeros(1)
        cleaner = Cleaner(layout.bins, len(layout.rows), layout.columns if clean else 0, angles, dtype)
        stores, unusable, depth, checksum = [new_store() for _ in parts], 0, 0.0, 0
        totals = np.zeros(3)
        for views, store in zip(parts, stores, strict=True):
            raw = ahead.pop() if ahead else acquisition.raw(views, dtype)
            places = np.arange(views.start + 1, views.stop + 1, dtype=np.uint64)
            checksum += int(raw.view(np.uint32).sum((0, 2), dtype=np.uint64) @ places)
            signal, weights, bad = acquisition.normalise(raw, views, open_beam)
            totals[:2] += signal.sum(dtype=float), weights.sum(dtype=float)
            cleaner.add(views, signal, weights)
            store.update(signal=signal, weights=weights)
            unusable += bad
        cleaner.decide(ranks, axis)

        rows, central = [], _central_row(geometry)
        for views, store in zip(parts, stores, strict=True):
            signal, weights = store["signal"], store["weights"]
            cleaner.apply(views, signal, weights)
            if acquisition.integrating:
                weights /= integrating_variance(acquisition.response.spectra, signal)
            store.update(signal=signal, weights=weights)
            if (scatter := acquisition.background(views, signal, open_beam)) is not None:
                store["scatter"] = scatter
                totals[2] += scatter.sum(dtype=float) if acquisition.scatter_array else 0
            rows.append(np.stack([signal[..., central], weights[..., central]]))
            brightest = np.where(weights > 0, signal + 1 / np.maximum(weights, 1e-20), 0).max(0)
            depth = max(depth, -float(np.log(brightest.min(initial=1, where=brightest > 0))))
        signal, weights = np.concatenate([row for of_rank in ranks.gather(rows) for row in of_rank], 2)
        survey = Survey(signal, weights, placement)

        unusable, total = int(ranks.total([unusable])[0]), layout.bins * len(layout.views) * layout.pixels
        if unusable > 0.9 * total:
            raise InputError(f"{acquisition.key}: {unusable} of {total} values are not finite, or are below the dark")
        if unusable:
            warnings.append(f"masked {unusable} values that are NaN, infinite, negative or below the dark.")
        warnings = [*placement.warnings, *warnings, *cleaner.report(ranks)]
        if (scale := _noise_scale(acquisition, survey, open_beam)) is not None:
            survey.weights *= scale[:, None, None].astype(dtype)
            for store in stores:
                store["weights"] = store["weights"] * scale[:, None, None].astype(dtype)
        if placement.circular:
            if placement.find_axis:
                axis = survey.find_axis()
                geometry = placement.about_axis(axis)
            assert isinstance(geometry, Beams)
            warnings += survey.geometry_warnings(axis) + survey.size_warnings(geometry, grid)
    photons = survey.weights.mean((1, 2), dtype=float).clip(1e-3)
    warnings = [f"{acquisition.label}: {warning}" for warning in warnings]
    depth, checksum = max(ranks.gather(depth)), sum(ranks.gather(checksum)) % 2**64
    return Loaded(acquisition, geometry, axis, survey, depth, photons, checksum, ranks.add_up(totals), stores, warnings)


def _central_row(geometry: Geometry) -> slice:
    """The pixels of the row that lies nearest the plane of the orbit."""
    if not isinstance(geometry, Beams):
        return slice(None)
    heights = geometry.take(slice(1)).rays(columns=[geometry.columns // 2])[0][0, :, 0, 2]
    row = int(np.abs(heights - (heights.mean() if geometry.parallel else geometry.source[0, 2])).round(9).argmin())
    return slice(row * geometry.columns, (row + 1) * geometry.columns)


def _noise_scale(acquisition: Acquisition, survey: Survey, open_beam: np.ndarray) -> np.ndarray | None:
    """Photon counts need none. Other data take it from `photons`, or from their own noise."""
    keys = acquisition.keys
    level = np.nanmean(np.broadcast_to(open_beam, (len(survey.signal), *open_beam.shape[1:])), (1, 2))
    if keys.photons:
        if acquisition.flat is None:
            return None
        return np.array(keys.photons) / (level if len(keys.photons) > 1 else np.full_like(level, level.sum()))
    counted = (
        acquisition.key == "counts"
        and not acquisition.integrating
        and not keys.energy_keV
        and level.max() > _MOST_NORMALISED
    )
    return None if counted else survey.photon_scale()
