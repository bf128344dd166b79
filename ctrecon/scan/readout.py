"""Stored values that are no measurement: the fill in gaps between chips, and the ceiling of a counter."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label, maximum_filter

from ctrecon.scan.acquisition import Acquisition

LEAST_VIEWS, LEAST_COLUMNS = 24, 16  # fewer show no pattern
_VIEWS = 32  # that are looked at, spread over the scan
_LEAST_PATCH = 3  # pixels; smaller faults are found by their neighbours, view by view
_DARK = 0.02  # of the pixels around it, below which a patch is blank
_LEAST_LIT = 4  # counts in the pixels around a blank patch, without which it may be a shadow
_SHADOW = 0.6  # a shadow darkens towards its core by more than this factor in a pixel
_STEP = 0.1  # in log signal, beyond four times the slope outside: no object has such an edge
_BRIGHT = 3  # times its surroundings, which air at the detector's side is not
_NOISY = 0.2  # the most that a pixel with noise repeats itself from view to view
_PILE = 5  # times as many values at a ceiling as on each count below it
_LEAST_CEILING, _LEAST_AT_CEILING = 15, 30


@dataclass(frozen=True)
class Readout:
    stuck: np.ndarray | None = None  # [bin, pixel], of those that hold a fill value in every view
    ceiling: float | None = None  # the value of a full counter


def examine(acquisition: Acquisition) -> Readout:
    layout = acquisition.layout
    if len(layout.views) < LEAST_VIEWS or layout.columns < LEAST_COLUMNS:
        return Readout()
    views = np.unique(np.linspace(0, len(layout.views) - 1, _VIEWS).astype(int)).tolist()

    def frame(view: int) -> np.ndarray:
        raw = acquisition.raw(range(view, view + 1))[:, 0]
        with np.errstate(over="ignore"):
            values = raw if acquisition.key == "counts" else np.exp(-raw)
        return np.where(np.isfinite(values), values, 0)

    last = frame(views[0])
    total, highest, repeats = last.copy(), last.copy(), np.zeros(last.shape)
    for now in map(frame, views[1:]):
        total += now
        repeats += now == last
        highest, last = np.maximum(highest, now), now
    shape = (layout.bins, len(layout.rows), layout.columns)
    means, repeats = (total / len(views)).reshape(shape), (repeats / (len(views) - 1)).reshape(shape)
    counted = acquisition.key == "counts" and highest.max() > _LEAST_CEILING
    least = _LEAST_LIT if counted else _DARK
    stuck = np.array([_fills(mean, repeated, least) for mean, repeated in zip(means, repeats, strict=True)])
    if layout.bins > 1:  # bins with few counts each are judged together
        stuck |= _fills(means.sum(0), repeats.min(0), least)
        stuck[~means.any((1, 2))] = True
    stuck = stuck.reshape(layout.bins, -1)

    ceiling, varying = None, ~stuck & (repeats < 1).reshape(stuck.shape)
    top = highest.max(initial=0, where=varying)
    # A ceiling is a whole number that several pixels reach, and that none passes.
    if counted and top >= _LEAST_CEILING and top % 1 == 0 and np.count_nonzero(highest[~stuck] == top) >= _LEAST_PATCH:
        width, at, below = np.ceil(np.sqrt(top)), 0, 0
        for values in (frame(view)[~stuck] for view in views):
            at += int(np.count_nonzero(values == top))
            below += int(np.count_nonzero((values < top) & (values >= top - width)))
        if at >= max(_LEAST_AT_CEILING, _PILE * below / width):
            ceiling = float(top)
    return Readout(stuck if stuck.any() else None, ceiling)


def _fills(mean: np.ndarray, repeats: np.ndarray, least_lit: float) -> np.ndarray:
    """The patches [row, column] that never change, and that are not air without noise, full counters or a shadow."""
    found, constant = np.zeros(mean.shape, bool), repeats == 1
    if constant.all() or not constant.any():
        return found
    values, counts = np.unique(mean[constant], return_counts=True)
    for value in values[np.argsort(-counts)[:3]]:  # a detector has one or two fill values
        patches, number = label(constant & (mean == value))
        near, far = maximum_filter(patches, 3), maximum_filter(patches, 5)
        near, far = near * ~constant, far * ((near == 0) & ~constant)
        beside, beyond, repeating = (
            _means(ring, image, number) for ring, image in ((near, mean), (far, mean), (near, repeats))
        )
        beyond = np.where(np.isnan(beyond), beside, beyond)
        inner = ~np.isin(np.arange(number + 1), patches[:, [0, -1]])
        with np.errstate(all="ignore"):
            blank = value <= _DARK * beside
            abrupt = np.abs(np.log(value / beside)) > _STEP + 4 * np.abs(np.log(beside / beyond))
            lit = (beside >= least_lit) & (beside > _SHADOW * beyond)
            unlike_air = inner | (value < beside) | (value > _BRIGHT * beside)
        fill = np.where(blank, lit, (abrupt & unlike_air) | (inner & (repeating < _NOISY)))
        fill &= np.bincount(patches.ravel()) >= _LEAST_PATCH
        found |= fill[patches] & (patches > 0)
    return found


def _means(labels: np.ndarray, image: np.ndarray, number: int) -> np.ndarray:
    sizes, sums = (np.bincount(labels.ravel(), weights, number + 1) for weights in (None, image.ravel()))
    return np.where(sizes > 0, sums / sizes.clip(1), np.nan)
