"""Stored values that are no measurement: the fill in gaps between chips, and the ceiling of a counter."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import label, maximum_filter

from ctrecon.backend.ranks import Ranks
from ctrecon.scan.acquisition import Acquisition

LEAST_VIEWS, LEAST_COLUMNS = 24, 16  # fewer show no pattern
MOST_DEAD = 0.9  # of the values of an acquisition, or of a bin, beyond which it is of no use
_VIEWS = 32  # that are looked at, spread over the scan
_LEAST_PATCH = 3  # pixels; smaller faults are found by their neighbours, view by view
_DARK = 0.02  # of the pixels around it, below which a patch is blank
_LEAST_LIT = 4  # counts in the pixels around a blank patch, without which it may be a shadow
_SHADOW = 0.6  # a shadow darkens towards its core by more than this factor in a pixel
_STEP = 0.1  # in log signal, beyond four times the slope outside: no object has such an edge
_BRIGHT = 3  # times its surroundings, which air at the detector's side is not
_NOISY = 0.2  # of the views: the most in which a pixel with noise holds its highest value
_PILE = 5  # times as many values at a ceiling as on each count below it
_LEAST_CEILING, _LEAST_AT_CEILING = 15, 30
_NO_BEAM = 0.05  # of the counts in the usual view


@dataclass(frozen=True)
class Readout:
    stuck: np.ndarray | None = None  # [bin, pixel], of those that hold a fill value in every view
    ceiling: float | None = None  # the value of a full counter
    first_lit: int = 0  # a view that had the beam on, in case the shutter opened late


class _Sample:
    """This rank's frames [bin, pixel] among some views that are spread over the scan."""

    def __init__(self, acquisition: Acquisition, parts: list[range], raw: Callable[[range], np.ndarray]) -> None:
        self.logged, self.parts, self.raw = acquisition.key != "counts", parts, raw
        self.views = np.unique(np.linspace(0, len(acquisition.layout.views) - 1, _VIEWS).astype(int)).tolist()

    def __iter__(self) -> Iterator[tuple[int, np.ndarray]]:
        """A frame of zeros was dropped, and has no fill in its gaps."""
        for part in self.parts:
            if chosen := [view for view in self.views if view in part]:
                raw = self.raw(part)
                for view in chosen:
                    values = raw[:, view - part.start].astype(float)
                    if values.any():
                        with np.errstate(over="ignore"):
                            values = np.exp(-values) if self.logged else values
                        values[~np.isfinite(values)] = 0
                        yield view, values


def examine(acquisition: Acquisition, parts: list[range], raw: Callable[[range], np.ndarray], ranks: Ranks) -> Readout:
    """`raw` gives the stored values of one of this rank's `parts`."""
    layout = acquisition.layout
    if len(layout.views) < LEAST_VIEWS or layout.columns < LEAST_COLUMNS:
        return Readout()
    sample = _Sample(acquisition, parts, raw)
    total, highest, seen = np.zeros((layout.bins, layout.pixels)), np.zeros((layout.bins, layout.pixels)), 0
    for _, frame in sample:
        total += frame
        np.maximum(highest, frame, out=highest)
        seen += 1
    if not (seen := int(ranks.total([seen])[0])):
        return Readout()
    means, highest, repeats = ranks.add_up(total) / seen, _highest_of_ranks(highest, ranks), np.zeros(total.shape)
    for _, frame in sample:
        repeats += frame == highest
    repeats = ranks.add_up(repeats) / seen

    counted = acquisition.key == "counts" and highest.max() > _LEAST_CEILING
    shape = (layout.bins, len(layout.rows), layout.columns)
    stuck = _stuck(means.reshape(shape), repeats.reshape(shape), _LEAST_LIT if counted else _DARK).reshape(means.shape)
    varying = ~stuck & (repeats < 1)
    return Readout(
        stuck if stuck.any() else None,
        _ceiling(sample, highest, stuck, varying, ranks) if counted else None,
        _first_lit(sample, varying, ranks),
    )


def _highest_of_ranks(mine: np.ndarray, ranks: Ranks) -> np.ndarray:
    """One rank's frame is sent at a time, as all of them together may not fit in memory."""
    highest = mine
    for rank in range(ranks.size):
        highest = np.maximum(highest, ranks.gather(mine if rank == ranks.rank else None)[rank])
    return highest


def _first_lit(sample: _Sample, varying: np.ndarray, ranks: Ranks) -> int:
    mine = {view: frame.sum(where=varying) for view, frame in sample}
    sums = {view: total for of_rank in ranks.gather(mine) for view, total in of_rank.items()}
    usual = np.percentile(list(sums.values()), 75)
    return min((view for view, total in sums.items() if total > _NO_BEAM * usual), default=0)


def _ceiling(
    sample: _Sample, highest: np.ndarray, stuck: np.ndarray, varying: np.ndarray, ranks: Ranks
) -> float | None:
    """A whole number that several pixels reach, that none passes, and on which values pile up."""
    top = highest.max(initial=0, where=varying)
    if top < _LEAST_CEILING or top % 1 or np.count_nonzero(highest[~stuck] == top) < _LEAST_PATCH:
        return None
    width, at, below = np.ceil(np.sqrt(top)), 0, 0
    for values in (frame[~stuck] for _, frame in sample):
        at += int(np.count_nonzero(values == top))
        below += int(np.count_nonzero((values < top) & (values >= top - width)))
    at, below = ranks.total([at, below])
    return float(top) if at >= max(_LEAST_AT_CEILING, _PILE * below / width) else None


def _stuck(means: np.ndarray, repeats: np.ndarray, least_lit: float) -> np.ndarray:
    """From each pixel's mean [bin, row, column], and the share of the views in which it holds its highest value."""
    stuck = np.array([_fills(mean, repeated, least_lit) for mean, repeated in zip(means, repeats, strict=True)])
    if (blank := ~means.any(0)).mean() > MOST_DEAD:  # no shadow is that wide
        stuck |= blank
    if len(means) > 1:  # bins with few counts each are judged together
        stuck |= _fills(means.sum(0), repeats.min(0), least_lit)
        stuck[_dead_bins(means, repeats)] = True
    return stuck


def _dead_bins(means: np.ndarray, repeats: np.ndarray) -> np.ndarray:
    """Those that are blank throughout, or that hold one value in most pixels while another bin has noise there."""
    constant = repeats == 1
    lifeless = (constant & (repeats < _NOISY).any(0) & (means == np.median(means, (1, 2), keepdims=True))).mean((1, 2))
    return ~means.any((1, 2)) | (lifeless > MOST_DEAD)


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
