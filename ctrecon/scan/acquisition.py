"""One tube setting: where its data are, its geometry and its response."""

from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ctrecon.backend.threads import blocks, in_threads
from ctrecon.errors import InputError, about
from ctrecon.io.arrays import names_files, open_array, split_reference
from ctrecon.physics import detector
from ctrecon.scan.description import AcquisitionKeys
from ctrecon.scan.hardware import build_spectra
from ctrecon.scan.layout import Layout, Named
from ctrecon.scan.placement import Placement
from ctrecon.scan.response import Response, load_calibration, stored_warnings

_LOGGED_PHOTONS = 1e5  # stands in until the noise has been measured
_BRIGHTEST = 1e6  # times the open beam: a value beyond that is no measurement


class Acquisition:
    """Nothing large is read until it is asked for."""

    def __init__(self, keys: AcquisitionKeys, folder: Path, index: int, origin: str = "") -> None:
        self.keys, self.folder, self.index = keys, folder, index
        self.label = f"acquisition[{index}]"
        self.place = origin + self.label  # for errors
        self.key = "counts" if keys.minus_log is None else "minus_log"
        self.integrating = keys.detector is not None and keys.detector.kind == "integrating"
        with about(self.key):
            stored = open_array(getattr(keys, self.key), folder)
        self.layout = Layout(stored, keys)
        self.placement = Placement(keys, self.layout, folder)
        if keys.photons and len(keys.photons) not in (1, self.layout.bins):
            raise InputError(f"photons: give one number, or one for each of {self.layout.bins} bins")
        self.mask, self.scatter_array = self._companion("mask"), self._companion("scatter")
        if self.mask is None and np.ma.is_masked(data := getattr(keys, self.key)):
            self.mask = replace(self.layout.data, stored=open_array(data.mask, folder))
        for key in ("flat", "dark"):
            self._companion(key, any_views=True)
        self.response = self._response()
        self.calibration_warnings: dict[str, str] = {}  # each with the name of its file
        if keys.calibration is not None:
            path = split_reference(str(keys.calibration), folder)[0]
            self.calibration_warnings = dict.fromkeys(stored_warnings(path), path.name)

    def _companion(self, key: str, any_views: bool = False) -> Named | None:
        if not self.keys.sets(key) or (key == "scatter" and _is_level(self.keys.scatter)):
            return None
        with about(key):
            stored = open_array(getattr(self.keys, key), self.folder)
            if stored.size == 1 and not np.isfinite(stored.all()).all():
                raise InputError("its one value is not finite")
            return self.layout.companion(stored, any_views)

    def _response(self) -> Response:
        keys, layout = self.keys, self.layout
        if keys.calibration is not None:
            with about("calibration"):
                response = load_calibration(*split_reference(str(keys.calibration), self.folder), self.index)
                for array in (response.spectra.open_beam(), response.open_beam):
                    if array is not None and array.shape not in ((layout.bins, 1), (layout.bins, layout.pixels)):
                        raise InputError(f"it is for (bins, pixels) = {array.shape}, but {layout.summary}")
            return response
        spectra = build_spectra(keys, layout, self.folder)
        response = Response(spectra, spectra.open_beam() if keys.sets("spectra") else None, glare=keys.glare)
        response = replace(response, object_scatter=keys.object_scatter, object_scatter_mm=keys.object_scatter_mm or 0)
        if keys.sets("scatter") and self.scatter_array is None:
            with about("scatter"):
                level = open_array(keys.scatter, self.folder).all().ravel()
                if len(level) not in (1, layout.bins) or not ((level >= 0) & (level < 1)).all():
                    raise InputError("should be a share of the open beam from 0 to 1, one for each bin, or an array")
            response = replace(response, scatter=level)
        return replace(response, dead_time=keys.dead_time_ns * 1e-6 / (keys.exposure_ms or 1), pileup=keys.pileup)

    @cached_property
    def dark(self) -> np.ndarray | None:
        with about("dark"):
            return self.layout.mean_frame(open_array(self.keys.dark, self.folder)) if self.keys.sets("dark") else None

    @cached_property
    def flat(self) -> np.ndarray | None:
        """As recorded in each bin, less the dark."""
        if not self.keys.sets("flat"):
            return None
        with about("flat"):
            flat = self.layout.mean_frame(open_array(self.keys.flat, self.folder))
            flat = self.recorded(
                np.broadcast_to(flat, (self.layout.bins, *flat.shape[1:])), range(len(self.layout.views))
            )
            if (flat > 0).mean() < 0.5:
                dead = "zero; are whole bins, or most pixels, dead?"
                raise InputError(
                    "most of it is not above " + ("dark; are the two swapped?" if self.dark is not None else dead)
                )
            return flat

    def raw(self, views: range, dtype: type | np.dtype = float) -> np.ndarray:
        """The stored values [bin, view, pixel]."""
        with about(self.key):
            return self.layout.rays(self.layout.data, views).astype(dtype, order="C")

    def recorded(self, raw: np.ndarray, views: range) -> np.ndarray:
        """Counts in each bin: less the dark, and between thresholds."""
        if self.dark is not None:
            raw = raw - of_views(self.dark, views).astype(raw.dtype)
        return -np.diff(raw, axis=0, append=raw.dtype.type(0)) if self.keys.cumulative else raw

    def dead_time(self, response: Response | None = None) -> detector.DeadTime:
        response = response or self.response
        return detector.DeadTime(response.dead_time, self.keys.paralysable, response.pileup, response.spectra)

    def stated_open_beam(self) -> np.ndarray | None:
        """The true counts in air [bin, 1, pixel or 1], if the description tells them."""
        response, photons = self.response, self.keys.photons
        if self.flat is not None:
            flat = self.dead_time().restore(self.flat)[0] if response.dead_time else self.flat
            return flat
        measured = self.keys.sets("calibration") and response.open_beam is not None and response.open_beam.shape[1] > 1
        if measured and photons and response.open_beam is not None:  # keep each pixel's gain, at this scan's level
            return response.open_beam[:, None] * (sum(photons) / np.median(response.open_beam.sum(0)))
        if photons or self.key == "minus_log":
            shape = response.spectra.open_beam()[:, None]
            each = photons and len(photons) > 1
            return (
                shape
                * np.reshape(photons or _LOGGED_PHOTONS, (-1, 1, 1))
                / (shape if each else shape.sum(0, keepdims=True)).max(2, keepdims=True)
            )
        return None if response.open_beam is None else response.open_beam[:, None]

    def normalise(
        self, raw: np.ndarray, views: range, open_beam: np.ndarray, out: np.ndarray | None = None
    ) -> tuple[np.ndarray, np.ndarray, int]:
        """The signal as a share of the open beam, its weights, and how many values could not be used.

        The signal goes into `out`, which may be `raw` itself.
        """
        signal, weights = np.empty_like(raw) if out is None else out, np.empty_like(raw)
        with about("mask"):
            mask = None if self.mask is None else np.broadcast_to(self.layout.rays(self.mask, views) != 0, raw.shape)
        open_beam = of_views(open_beam, views).astype(raw.dtype)
        all_lit, dead_time = bool((open_beam > 0).all()), self.dead_time() if self.response.dead_time else None
        open_beam = np.broadcast_to(open_beam, raw.shape)

        def one(block: slice) -> int:
            values, air = signal[:, block], open_beam[:, block]
            with np.errstate(all="ignore"):
                kept = self._divide(raw[:, block], views[block], air, dead_time, values)
                weights[:, block] = air if kept is None else air * kept
                if mask is None and all_lit and values.min() >= 0 and values.max() < _BRIGHTEST:
                    return 0
                bad = ~((values >= 0) & (values < _BRIGHTEST) & (air > 0))
            unwanted = False if mask is None else mask[:, block]
            for array in (values, weights[:, block]):
                np.copyto(array, 0, where=bad | unwanted)
            return int(np.count_nonzero(bad > unwanted))

        return signal, weights, sum(in_threads(one, blocks(len(views), raw[:, 0].size)))

    def _divide(
        self, raw: np.ndarray, views: range, open_beam: np.ndarray, dead_time: detector.DeadTime | None, out: np.ndarray
    ) -> np.ndarray | None:
        """Puts the signal in `out`. Returns the factor on its weights, if dead time makes one."""
        kept = None
        if self.key == "minus_log":
            out[:] = np.where(np.isfinite(raw), np.exp(-raw), np.nan)
        else:
            counts = self.recorded(raw, views)
            if dead_time:
                lost = ~(counts >= 0)
                counts, kept = dead_time.restore(np.where(lost, 0, counts))
                counts, kept = np.where(lost.any(0), np.nan, counts).astype(raw.dtype), np.nan_to_num(kept)
            np.divide(counts, open_beam, out=out)
        if (self.response.gain != 1).any():
            out /= self.response.gain.astype(raw.dtype)[:, None, None]
        return kept

    def background(self, views: range, signal: np.ndarray, open_beam: np.ndarray) -> np.ndarray | None:
        """Scatter and glare, as a share of the open beam."""
        response = self.response
        if not (response.glare or response.object_scatter or response.scatter.any() or self.scatter_array):
            return None
        level = np.zeros_like(signal) + response.scatter[:, None, None]
        if self.scatter_array:
            with about("scatter"), np.errstate(all="ignore"):
                given = self.layout.rays(self.scatter_array, views) / (
                    of_views(open_beam, views) if self.key == "counts" else 1
                )
            level += np.where(np.isfinite(given), given, 0).clip(0)
        if response.glare:
            level += response.glare * self.spread(signal)
        if response.object_scatter:
            level += response.scattered(signal, self.layout.columns, self.keys.pitch_mm)
        return level.astype(signal.dtype)

    def summary(self) -> dict[str, Any]:
        """What an export may want to say of the beam. A length that the geometry does not have is zero."""
        keys = self.keys
        to_axis, to_detector = float(keys.source_axis_mm or 0), float(keys.source_detector_mm or 0)
        row = (keys.pitch_mm or [0.0])[0] * (to_axis / to_detector if to_detector else 1)
        place = {"distances_mm": [to_axis, to_detector], "row_mm": row, "rows": len(self.layout.rows)}
        return {"integrating": self.integrating} | self.response.spectra.ranges() | place

    def in_brief(self) -> str:
        """One line on the geometry, the size of the data and the beam."""
        keys, layout = self.keys, self.layout
        if keys.geometry == "matrix":
            size = _counted(len(layout.views), "ray")
        else:
            size = f"{_counted(len(layout.views), 'view')} of {len(layout.rows)} × {layout.columns} pixels"
        if keys.calibration is not None:
            beam = "calibrated"
        elif keys.energy_keV:
            beam = f"{keys.energy_keV:g} keV"
        elif keys.tube and keys.tube.kvp:
            beam = f"{keys.tube.kvp:g} kV"
        else:
            beam = f"spectra to {self.response.spectra.ranges()['top_keV']:.0f} keV"
        return f"{self.label}: {keys.geometry}, {size}, {_counted(layout.bins, 'bin')}, {beam}"

    def spread(self, signal: np.ndarray) -> np.ndarray:
        width = self.keys.glare_mm and self.keys.glare_mm / (self.keys.pitch_mm or [1])[-1]
        return detector.glare(signal, signal.shape[2] // self.layout.columns, width)


def _is_level(scatter: Any) -> bool:
    return isinstance(scatter, int | float | list | tuple) and not names_files(scatter)


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count} {noun}s"


def of_views(frame: np.ndarray, views: range) -> np.ndarray:
    return frame if frame.shape[1] == 1 else frame[:, views.start : views.stop]
