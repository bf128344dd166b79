"""Takes an acquisition's views through four passes: to read, to normalise, to clean pixels and to clean whole views."""

from collections.abc import Callable, MutableMapping
from dataclasses import dataclass, field, replace

import numpy as np

from ctrecon.backend.ranks import Ranks
from ctrecon.backend.threads import blocks, in_threads
from ctrecon.errors import InputError, about
from ctrecon.io.progress import steps
from ctrecon.physics.detector import integrating_variance
from ctrecon.physics.materials import known_material
from ctrecon.projectors.geometry import Beams, Geometry, Grid
from ctrecon.scan.acquisition import Acquisition
from ctrecon.scan.faults.cleaning import Cleaner
from ctrecon.scan.faults.corrections import Cleaning, Correction, listed
from ctrecon.scan.faults.coverage import Starvation, few_views, missing_angles
from ctrecon.scan.faults.extent import Extent, measure_extent
from ctrecon.scan.faults.flats import stray_frames
from ctrecon.scan.faults.flux import Monitor
from ctrecon.scan.faults.plausibility import check_level, check_values
from ctrecon.scan.faults.readout import LEAST_COLUMNS, LEAST_VIEWS, MOST_DEAD, Readout, examine
from ctrecon.scan.faults.saturation import Saturation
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
    dead_bins: list[int]  # that have next to no values left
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
        used = survey.weights.max((0, 2)) > 0
        self.doubts += few_views(geometry, used) + missing_angles(geometry, used)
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
        self.placement = acquisition.placement
        self.doubts = list(self.placement.warnings)
        self.corrections: list[Correction] = []
        self.totals, self.checksum = np.zeros(3), 0
        self.central_rows: dict[range, dict[str, np.ndarray]] = {}  # of each store, which may be slow to read

    def read(self, dtype: np.dtype) -> None:
        """Each stored value is read once, by one rank. Until it is normalised it takes the place of the signal."""
        acquisition, ranks, stores = self.acquisition, self.ranks, self.stores
        for views, store in steps(stores.items(), "Reading"):
            store["signal"] = raw = acquisition.raw(views, dtype)
            places = np.arange(views.start + 1, views.stop + 1, dtype=np.uint64)
            by_view = in_threads(lambda of_bin: of_bin.view(np.uint32).sum(1, dtype=np.uint64), raw)
            self.checksum += int(np.sum(by_view, 0) @ places)
        self.readout = Readout()
        if self.thorough:
            self.readout = examine(acquisition, list(stores), lambda views: stores[views]["signal"], ranks)
        self.central = _central_row(self.placement.geometry, self.readout.stuck)
        first, findings = self.readout.first_lit, None
        for views in (views for views in stores if first in views):
            raw = stores[views]["signal"][:, first - views.start :]
            findings = check_values(acquisition, range(first, views.stop), raw, self.readout.stuck, self.thorough)
        self.open_beam, doubts = next(filter(None, ranks.gather(findings)))
        self.doubts += doubts + (stray_frames(acquisition) if self.thorough else [])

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
        shape = (layout.bins, len(layout.rows), layout.columns)
        self.cleaner, unusable = Cleaner(shape, angles, dtype, readout.stuck, self.clean), 0
        for views, store in steps(self.stores.items(), "Cleaning"):
            raw = store["signal"]
            signal, weights, bad = acquisition.normalise(raw, views, self.open_beam, None if saturation else raw)
            self.totals[:2] += in_threads(lambda values: values.sum(dtype=float), (signal, weights))
            self.cleaner.mask_stuck(signal, weights, acquisition.keys.cumulative)
            if saturation:
                saturation.bound(views, raw, signal, weights)
            self.cleaner.add(views, signal, weights)
            self._keep(views, signal=signal, weights=weights)
            unusable += bad
        unusable, total = int(ranks.total([unusable])[0]), layout.bins * len(layout.views) * layout.pixels
        if unusable > MOST_DEAD * total:
            raise InputError(f"{acquisition.key}: {unusable} of {total} values are not finite, or are below the dark")
        self.unusable = unusable
        if unusable:
            self.doubts.append(f"masked {unusable} values {self._why_unusable()}.")
        full = ranks.total(saturation.full) if saturation else np.zeros(layout.bins)
        self.saturated = full > _FEW_FULL * total / layout.bins
        if saturation:
            self.corrections.append(saturation.report(full))

    def _why_unusable(self) -> str:
        layout = self.acquisition.layout
        blank = (self.open_beam <= 0).mean() * layout.bins * len(layout.views) * layout.pixels
        in_flat = "whose flat is blank, as in a gap between chips or a dead pixel"
        if self.unusable <= round(blank):
            return in_flat
        return "that are NaN, infinite, negative or below the dark" + (f", or {in_flat}" if blank else "")

    def clean_pixels(self) -> None:
        acquisition, layout, axis = self.acquisition, self.acquisition.layout, self.placement.axis
        if self.placement.find_axis and self.cleaner.active and self.thorough:
            axis = self._survey().find_axis()
        self.cleaner.decide(self.ranks, axis)
        large = len(layout.views) >= LEAST_VIEWS and layout.columns >= LEAST_COLUMNS
        self.monitor = Monitor(acquisition, self.saturated) if large else None
        live = np.zeros(layout.bins)
        for views, store in steps(self.stores.items(), "Cleaning"):
            signal, weights = store["signal"], store["weights"]
            changed = self.cleaner.apply(views, signal, weights)
            live += in_threads(lambda of_bin: of_bin.size if of_bin.min() > 0 else np.count_nonzero(of_bin), weights)
            if (scatter := acquisition.background(views, signal, self.open_beam)) is not None:
                self._keep(views, scatter=scatter)
                self.totals[2] += scatter.sum(dtype=float) if acquisition.scatter_array else 0
            if acquisition.integrating:
                weights /= integrating_variance(acquisition.response.spectra, signal)
            if self.monitor:
                self.monitor.add(signal, weights, scatter)
            if changed or acquisition.integrating:
                self._keep(views, signal=signal, weights=weights)
        self.corrections += self.cleaner.report(self.ranks)
        self._judge_what_is_left(self.ranks.total(live))

    def _judge_what_is_left(self, live: np.ndarray) -> None:
        """`live` counts the values of each bin that are not masked."""
        layout = self.acquisition.layout
        total = len(layout.views) * layout.pixels
        faulty = self.unusable + int(self.ranks.total([self.cleaner.masked])[0])
        if not live.any() and not faulty:
            raise InputError("mask: it leaves out every value. It should be zero where a value is good")
        if faulty > MOST_DEAD * (faulty + live.sum()):
            raise InputError(
                f"{self.acquisition.key}: all but a few pixels are dead, which leaves {live.sum():.0f} of "
                f"{total * layout.bins} values. Check the detector, and that the file was read with the right type"
            )
        self.dead_bins = np.flatnonzero(live < (1 - MOST_DEAD) * total).tolist()
        if self.dead_bins and faulty > total / 2:
            some = " in all but a few pixels" if live[self.dead_bins].any() else ""
            which = f"bins {listed(self.dead_bins)} are" if self.dead_bins[1:] else f"bin {self.dead_bins[0]} is"
            self.doubts.append(f"{which} dead{some}, so the maps rest on the other bins. Check the thresholds.")

    def clean_views(self) -> None:
        """Give each view its gain, and each bin its noise."""
        monitor, self.survey = self.monitor, self._survey()
        scale, found = _noise_scale(self.acquisition, self.survey, self.open_beam, self.cleaner.dead_on(self.ranks)), []
        if monitor:
            monitor.gather(self.ranks)
            found = monitor.decide(1 if scale is None else float(np.mean(1 / scale))) if self.thorough else []
        self.depth, self.starvation = 0.0, Starvation(self.placement.geometry)
        for views, store in steps(self.stores.items(), "Cleaning"):
            signal, weights = store["signal"], store["weights"]
            if monitor and found:
                monitor.apply(views, signal, weights, scatter := store.get("scatter"))
                self._keep(views, signal=signal, scatter=scatter)
            self.depth = max(self.depth, _depth(signal, weights))
            if scale is not None:
                weights *= scale[:, None, None].astype(weights.dtype)
            if found or scale is not None:
                self._keep(views, weights=weights)
            self.starvation.add(signal, weights)
        self.starvation.gather(self.ranks)
        if found or scale is not None:
            self.survey = self._survey()
        self.corrections += found
        if self.thorough:
            check_level(self.acquisition, self.survey.signal)

    def loaded(self) -> Loaded:
        placement, ranks = self.placement, self.ranks
        axis = (
            self.survey.find_axis(near_sides=self.thorough or not self.clean) if placement.find_axis else placement.axis
        )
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
            self.dead_bins,
        )

    def _keep(self, views: range, **arrays: np.ndarray | None) -> None:
        """Store those arrays of a part, and take note of their central row."""
        for key, array in arrays.items():
            if array is not None:
                self.stores[views][key] = array
                self.central_rows.setdefault(views, {})[key] = np.ascontiguousarray(array[..., self.central])

    def _survey(self) -> Survey:
        parts = [rows for of_rank in self.ranks.gather(list(self.central_rows.values())) for rows in of_rank]
        whole = {key: np.concatenate([rows[key] for rows in parts], 1) for key in parts[0]}
        return Survey(whole["signal"], whole["weights"], self.placement, self.central, whole.get("scatter"))


def _depth(signal: np.ndarray, weights: np.ndarray) -> float:
    """The attenuation of the darkest ray, in the bin that gets through best and with one more photon."""

    def darkest(views: slice) -> float:
        brightest = np.zeros_like(signal[0, views])
        for values, photons in zip(signal[:, views], weights[:, views], strict=True):
            level = np.maximum(photons, 1e-20)
            np.reciprocal(level, out=level)
            level += values
            if not photons.min() > 0:
                level *= photons > 0
            np.maximum(brightest, level, out=brightest)
        return min(brightest.min(), 1) or brightest.min(initial=1, where=brightest > 0)  # zero where all are masked

    return -float(np.log(min(in_threads(darkest, blocks(*signal.shape[1:])))))


def _central_row(geometry: Geometry, stuck: np.ndarray | None) -> slice:
    """The pixels of the row that lies nearest the plane of the orbit, and is no gap between chips."""
    if not isinstance(geometry, Beams):
        return slice(None)
    heights = geometry.take(slice(1)).rays(columns=[geometry.columns // 2])[0][0, :, 0, 2]
    distances = np.abs(heights - (heights.mean() if geometry.parallel else geometry.source[0, 2])).round(9)
    if stuck is not None:
        distances[stuck.reshape(len(stuck), geometry.rows, -1).all((0, 2))] = np.inf
    row = int(distances.argmin())
    return slice(row * geometry.columns, (row + 1) * geometry.columns)


def _noise_scale(
    acquisition: Acquisition, survey: Survey, open_beam: np.ndarray, dead: np.ndarray
) -> np.ndarray | None:
    """Photon counts need none. Other data take it from `photons`, or from their own noise. `dead` is [bin, pixel]."""
    keys = acquisition.keys
    open_beam, live = np.broadcast_arrays(open_beam, (open_beam > 0) & ~dead[:, None])
    level = open_beam.sum((1, 2), where=live) / live.sum((1, 2)).clip(1)
    if keys.photons:
        if acquisition.flat is None:
            return None
        if len(keys.photons) > 1:
            return np.array(keys.photons) / np.where(level > 0, level, np.inf)
        shares = acquisition.response.spectra.open_beam().mean(1)
        return np.full_like(level, keys.photons[0] * shares[level > 0].sum() / shares.sum() / level.sum())
    counted = (
        acquisition.key == "counts"
        and not acquisition.integrating
        and not keys.energy_keV
        and level.max() > _MOST_NORMALISED
    )
    return None if counted else survey.photon_scale()
