"""Takes an acquisition's views through four passes: to read, to normalise, to clean pixels and to clean whole views."""

from collections.abc import Callable, MutableMapping
from dataclasses import dataclass, field, replace

import numpy as np

from ctrecon.backend.ranks import Ranks
from ctrecon.errors import InputError, about
from ctrecon.physics.detector import integrating_variance
from ctrecon.physics.materials import known_material
from ctrecon.projectors.geometry import Beams, Geometry, Grid
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.cleaning import Cleaner
from ctrecon.scan.corrections import Cleaning, Correction
from ctrecon.scan.coverage import Starvation, missing_angles
from ctrecon.scan.extent import Extent, measure_extent
from ctrecon.scan.flux import Monitor
from ctrecon.scan.plausibility import check_level, check_values
from ctrecon.scan.readout import LEAST_COLUMNS, LEAST_VIEWS, Readout, examine
from ctrecon.scan.saturation import Saturation
from ctrecon.scan.survey import Survey

_FEW_FULL = 1e-3  # of the values of a bin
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
    doubts: list[str]
    corrections: list[Correction]
    monitor: Monitor | None  # unless the acquisition is too small for one
    starvation: Starvation
    geometry_doubts: list[str] = field(default_factory=list)
    extent: Extent | None = None  # of a circular scan
    pooled: bool = False  # its axis is the mean of several

    @property
    def warnings(self) -> list[str]:
        found = [*self.doubts, *(correction.message for correction in self.corrections), *self.geometry_doubts]
        found += self.extent.warnings() if self.extent else []
        return [f"{self.acquisition.label}: {warning}" for warning in found]

    def axis_summary(self) -> dict[str, float | bool] | None:
        placement = self.acquisition.placement
        summary = {"column": float(self.axis), "found": bool(placement.find_axis), "pooled": self.pooled}
        return summary if placement.circular else None

    def measure(self, image: Grid) -> None:
        """Once the axis and the image are settled."""
        geometry, survey = self.geometry, self.survey
        self.doubts += self.starvation.warnings(geometry, image, self.acquisition.layout.rows)
        if not (self.acquisition.placement.circular and isinstance(geometry, Beams)):
            return
        self.geometry_doubts = survey.geometry_warnings(self.axis)
        self.doubts += missing_angles(geometry, survey.weights.max((0, 2)) > 0)
        if geometry.columns > 3:
            spectra, mu = self.acquisition.response.spectra.average().through([known_material("water")])
            water = float(spectra.shares() @ self.photons @ mu[:, 0] / self.photons.sum())
            shadow = self.monitor.shadow() if self.monitor else survey.attenuation
            self.extent = measure_extent(shadow, float(np.median(survey.weights.sum(0))), water, geometry, image)


def load(
    acquisition: Acquisition,
    parts: list[range],
    ranks: Ranks,
    dtype: np.dtype,
    clean: Cleaning = Cleaning.ALL,
    new_store: Callable[[], Store] = dict,
) -> Loaded:
    """`parts` are this rank's views. Every rank comes to the same findings."""
    with about(acquisition.place):
        loader = _Loader(acquisition, {views: new_store() for views in parts}, ranks, clean)
        loader.read(dtype)
        loader.normalise(dtype)
        loader.clean_pixels()
        loader.clean_views()
        return loader.loaded()


class _Loader:
    def __init__(self, acquisition: Acquisition, stores: dict[range, Store], ranks: Ranks, clean: Cleaning) -> None:
        self.acquisition, self.stores, self.ranks = acquisition, stores, ranks
        self.clean, self.thorough = clean != Cleaning.NONE, clean == Cleaning.ALL
        self.placement, self.central = acquisition.placement, _central_row(acquisition.placement.geometry)
        self.doubts = list(self.placement.warnings)
        self.corrections: list[Correction] = []
        self.totals, self.checksum = np.zeros(3), 0

    def read(self, dtype: np.dtype) -> None:
        """Each stored value is read once, by one rank. Until it is normalised it takes the place of the signal."""
        acquisition, ranks, stores = self.acquisition, self.ranks, self.stores
        for views, store in stores.items():
            store["signal"] = raw = acquisition.raw(views, dtype)
            places = np.arange(views.start + 1, views.stop + 1, dtype=np.uint64)
            self.checksum += int(raw.view(np.uint32).sum((0, 2), dtype=np.uint64) @ places)
        self.readout = Readout()
        if self.thorough:
            self.readout = examine(acquisition, list(stores), lambda views: stores[views]["signal"], ranks)
        first, findings = self.readout.first_lit, None
        for views in (views for views in stores if first in views):
            raw = stores[views]["signal"][:, first - views.start :]
            findings = check_values(acquisition, range(first, views.stop), raw, self.readout.stuck, self.thorough)
        self.open_beam, doubts = next(filter(None, ranks.gather(findings)))
        self.doubts += doubts

    def normalise(self, dtype: np.dtype) -> None:
        """Divide by the open beam, and let the cleaner see the signal."""
        acquisition, ranks, layout, readout = self.acquisition, self.ranks, self.acquisition.layout, self.readout
        saturation = Saturation(acquisition, readout.ceiling, self.open_beam) if readout.ceiling else None
        if saturation and not saturation.matters():
            saturation = None
        elif saturation:
            self.open_beam = saturation.open_beam
        geometry = self.placement.geometry
        angles = geometry.angles() if isinstance(geometry, Beams) else np.zeros(1)
        columns = layout.columns if self.clean else 0
        self.cleaner, unusable = Cleaner(layout.bins, len(layout.rows), columns, angles, dtype, readout.stuck), 0
        for views, store in self.stores.items():
            raw = store["signal"]
            signal, weights, bad = acquisition.normalise(raw, views, self.open_beam)
            self.totals[:2] += signal.sum(dtype=float), weights.sum(dtype=float)
            self.cleaner.mask_stuck(signal, weights, acquisition.keys.cumulative)
            if saturation:
                saturation.bound(views, raw, signal, weights)
            self.cleaner.add(views, signal, weights)
            store.update(signal=signal, weights=weights)
            unusable += bad
        unusable, total = int(ranks.total([unusable])[0]), layout.bins * len(layout.views) * layout.pixels
        if unusable > 0.9 * total:
            raise InputError(f"{acquisition.key}: {unusable} of {total} values are not finite, or are below the dark")
        if unusable:
            self.doubts.append(f"masked {unusable} values that are NaN, infinite, negative or below the dark.")
        full = ranks.total(saturation.full) if saturation else np.zeros(layout.bins)
        self.saturated = full > _FEW_FULL * total / layout.bins
        if saturation:
            self.corrections.append(saturation.report(full))

    def clean_pixels(self) -> None:
        acquisition, layout, axis = self.acquisition, self.acquisition.layout, self.placement.axis
        if self.placement.find_axis and self.cleaner.active and self.thorough:
            axis = self._survey().find_axis()
        self.cleaner.decide(self.ranks, axis)
        large = len(layout.views) >= LEAST_VIEWS and layout.columns >= LEAST_COLUMNS
        self.monitor = Monitor(acquisition, self.saturated) if large else None
        for views, store in self.stores.items():
            signal, weights = store["signal"], store["weights"]
            self.cleaner.apply(views, signal, weights)
            if (scatter := acquisition.background(views, signal, self.open_beam)) is not None:
                store["scatter"] = scatter
                self.totals[2] += scatter.sum(dtype=float) if acquisition.scatter_array else 0
            if acquisition.integrating:
                weights /= integrating_variance(acquisition.response.spectra, signal)
            if self.monitor:
                self.monitor.add(signal, weights, scatter)
            store.update(signal=signal, weights=weights)
        self.corrections += self.cleaner.report(self.ranks)

    def clean_views(self) -> None:
        """Give each view its gain, and each bin its noise."""
        monitor, self.survey = self.monitor, self._survey()
        scale, found = _noise_scale(self.acquisition, self.survey, self.open_beam), []
        if monitor:
            monitor.gather(self.ranks)
            found = monitor.decide(1 if scale is None else float(np.mean(1 / scale))) if self.thorough else []
        self.depth, self.starvation = 0.0, Starvation(self.placement.geometry)
        for views, store in self.stores.items():
            signal, weights = store["signal"], store["weights"]
            if monitor and found:
                monitor.apply(views, signal, weights, scatter := store.get("scatter"))
                store.update({"signal": signal} if scatter is None else {"signal": signal, "scatter": scatter})
            brightest = np.where(weights > 0, signal + 1 / np.maximum(weights, 1e-20), 0).max(0)
            self.depth = max(self.depth, -float(np.log(brightest.min(initial=1, where=brightest > 0))))
            if scale is not None:
                weights *= scale[:, None, None].astype(weights.dtype)
            if found or scale is not None:
                store["weights"] = weights
            self.starvation.add(signal, weights)
        self.starvation.gather(self.ranks)
        if found or scale is not None:
            self.survey = self._survey()
        self.corrections += found
        if self.thorough:
            check_level(self.acquisition, self.survey.signal)

    def loaded(self) -> Loaded:
        placement, ranks = self.placement, self.ranks
        axis = self.survey.find_axis() if placement.find_axis else placement.axis
        return Loaded(
            self.acquisition,
            placement.about_axis(axis) if placement.find_axis else placement.geometry,
            axis,
            self.survey,
            max(ranks.gather(self.depth)),
            self.survey.weights.mean((1, 2), dtype=float).clip(1e-3),
            sum(ranks.gather(self.checksum)) % 2**64,
            ranks.add_up(self.totals),
            list(self.stores.values()),
            self.doubts,
            [replace(correction, acquisition=self.acquisition.index) for correction in self.corrections],
            self.monitor,
            self.starvation,
        )

    def _survey(self) -> Survey:
        keys = [key for key in ("signal", "weights", "scatter") if key in next(iter(self.stores.values()))]
        rows = [np.stack([store[key][..., self.central].copy() for key in keys]) for store in self.stores.values()]
        signal, weights, *scatter = np.concatenate([row for of_rank in self.ranks.gather(rows) for row in of_rank], 2)
        return Survey(signal, weights, self.placement, self.central, scatter[0] if scatter else None)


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
