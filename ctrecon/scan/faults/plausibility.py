"""Refuses data that cannot be what their keys say, from a few views."""

import numpy as np

from ctrecon.errors import InputError
from ctrecon.scan.acquisition import Acquisition, of_views
from ctrecon.scan.faults.filling import fill_in

_SAMPLE = 50_000  # rays
_MOST_MINUS_LOG = 40  # no detector sees e⁻⁴⁰ of its beam, so larger values are counts
_BRIGHTEST = 3  # times the open beam
REVERSED_BINS = (
    "the order of the bins looks reversed: the data fit the spectra from the last bin to the first. "
    "Store them from low energy to high, as the spectra are"
)


def check_values(
    acquisition: Acquisition, views: range, raw: np.ndarray, stuck: np.ndarray | None, clean: bool
) -> tuple[np.ndarray, list[str]]:
    """From those views' stored values: the open beam [bin, 1, pixel or 1], taken from air if unstated, and warnings.

    `stuck` [bin, pixel] are passed over. With `clean`, a flat of another exposure is left for `check_level`.
    """
    layout = acquisition.layout
    views = views[: max(2, _SAMPLE // layout.pixels)]
    raw, stated = raw[:, : len(views)].astype(float), acquisition.stated_open_beam()
    if stuck is not None:
        for values, missing in zip(raw, stuck, strict=True):
            fill_in(values[:, None], missing[None])
    finite = np.isfinite(raw)
    if not finite.any():
        return np.ones((layout.bins, 1, 1)) if stated is None else stated, []
    if not finite.all():
        raw = np.where(finite, raw, np.median(raw[finite]))
    top = np.percentile(raw, 99)
    profile = raw.reshape(-1, layout.columns).mean(0)
    rim, middle = np.median(np.r_[profile[:3], profile[-3:]]), profile.mean()
    if acquisition.key == "minus_log":
        if top > _MOST_MINUS_LOG or (rim > 0.5 and rim > 1.15 * middle):
            raise InputError(
                f"minus_log: values reach {top:.4g} and are no lower in air. These look like counts; use the key counts"
            )
        assert stated is not None
        return stated, []
    faint = stated is not None and 0 < top < 1e-2 * np.nanmedian(stated) and layout.columns == 1
    if top < _MOST_MINUS_LOG and (raw % 1).any() and (rim < 0.6 * middle or faint):
        raise InputError(
            f"counts: values reach only {top:.3g}, and are least in air. If they are −log data, use the key minus_log"
        )

    counts = np.nan_to_num(acquisition.recorded(raw, views))
    if (counts < 0).mean() > 0.3 or not counts.any():
        cause = (
            "they do not fall from channel to channel, as cumulative = true says"
            if acquisition.keys.cumulative
            else "they are zero, or below the dark"
        )
        raise InputError(f"counts: {cause}")
    if acquisition.response.dead_time:
        counts = np.nan_to_num(acquisition.dead_time().restore(counts.clip(0))[0])
    nominal = acquisition.response.spectra.open_beam()[:, None]
    shape = nominal if stated is None else of_views(stated, views)
    if stuck is not None and shape.shape[1:] == (1, layout.pixels):
        shape = shape.copy()
        for values, missing in zip(shape, stuck, strict=True):
            fill_in(values, missing[None])
    with np.errstate(all="ignore"):
        ratios = np.nan_to_num(counts / shape, posinf=0, neginf=0).reshape(layout.bins, -1)
    total = counts.sum(0).ravel() / np.broadcast_to(np.nan_to_num(shape).sum(0) + 1e-300, counts.shape[1:]).ravel()
    bright = np.percentile(total, 97)
    noise = 4 * bright / np.sqrt(counts.sum(0).max() + 1) if top > _MOST_MINUS_LOG else 0
    air = np.abs(total - bright) <= 0.03 * bright + noise
    level = ratios[:, air].mean(1) if air.any() else np.percentile(ratios, 97, axis=1)

    warnings, expected = [], np.nansum(shape, (1, 2)) / np.isfinite(shape).sum((1, 2)).clip(1)
    stated_kind = "cumulative" in acquisition.keys.model_fields_set
    if not stated_kind and _looks_cumulative(counts, level * expected, nominal.mean((1, 2))):
        doubt = (
            "counts fall from channel to channel as threshold counters do. If they are, set cumulative = true; "
            "if they are bins, set it to false"
        )
        if level.max() > 1.5 and stated is not None:
            raise InputError(doubt)
        warnings.append(f"{doubt}.")
    if stated is None:
        warnings.append("there is no flat and no photons, so the brightest rays were taken for air.")
        return nominal * level[:, None, None], warnings
    if level.max() > _BRIGHTEST and _looks_reversed(level, expected):
        raise InputError(f"counts: {REVERSED_BINS}")
    has_flat = acquisition.flat is not None
    if (level.max() > _BRIGHTEST and not (has_flat and clean)) or (level.max() < 1e-3 and not has_flat):
        raise _wrong_level(acquisition, level.max())
    return stated, warnings


def check_level(acquisition: Acquisition, signal: np.ndarray) -> None:
    """Of a signal [bin, view, column] that has been scaled by the air beside the object, if there is any."""
    if acquisition.flat is not None and (level := np.percentile(signal[:, ::8].mean(1), 90)) > _BRIGHTEST:
        raise _wrong_level(acquisition, level)


def _wrong_level(acquisition: Acquisition, level: float) -> InputError:
    source = "flat" if acquisition.flat is not None else "photons" if acquisition.keys.photons else "spectra"
    return InputError(
        f"{source}: the brightest counts are {level:.3g} times the open beam that it gives. "
        "Give a flat, or photons, at the scale of the counts"
    )


def _looks_reversed(level: np.ndarray, expected: np.ndarray) -> bool:
    """`level` is the air in each bin over the `expected` open beam."""
    if len(level) < 2 or not expected.all():
        return False
    return bool(np.log((level * expected)[::-1] / expected + 1e-9).std() < np.log(level + 1e-9).std() / 3)


def _looks_cumulative(counts: np.ndarray, air: np.ndarray, nominal: np.ndarray) -> bool:
    if len(counts) < 2 or (np.diff(counts, axis=0) > 0).mean() > 1e-3 or not (air > 0).all():
        return False
    as_bins, as_thresholds = (np.log(air / expected).std() for expected in (nominal, np.cumsum(nominal[::-1])[::-1]))
    return bool(as_thresholds < 0.5 * as_bins)
