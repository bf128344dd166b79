"""Stand-ins for masked values, where a step needs a whole sinogram. The solver never sees them."""

import numpy as np


def nearest_known(known: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Along the last axis, the index of the nearest known value before and after each; −1 or the length if none."""
    length = known.shape[-1]
    index = np.arange(length, dtype=np.int32)
    before = np.maximum.accumulate(np.where(known, index, -1), -1)
    after = np.minimum.accumulate(np.where(known, index, length)[..., ::-1], -1)[..., ::-1]
    return before, after


def fill_in(values: np.ndarray, missing: np.ndarray) -> None:
    """Interpolate linearly, in place, along the last axis; and where a whole line is missing, along the one before.

    `values` may have leading axes that `missing` lacks.
    """
    if not missing.any():
        return
    missing = missing.copy()
    for axis in range(-1, -missing.ndim - 1, -1):
        lines, gaps = np.moveaxis(values, axis, -1), np.moveaxis(missing, axis, -1)
        partly = gaps.any(-1) & ~gaps.all(-1)
        if not partly.any():
            continue
        before, after = nearest_known(~gaps[partly])
        before, after = np.where(before < 0, after, before), np.where(after == gaps.shape[-1], before, after)
        share = (np.arange(gaps.shape[-1]) - before) / np.maximum(after - before, 1)
        chosen, line = lines[..., partly, :], np.arange(len(before))[:, None]
        low, high = chosen[..., line, before], chosen[..., line, after]
        lines[..., partly, :] = low + (high - low) * share
        gaps[partly] = False
