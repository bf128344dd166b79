"""Scatter from the object, by a kernel.

A ray scatters forwards in proportion to its depth p = −ln T, and what it scatters is attenuated much as the ray is. So
each ray is a source of T p, and the ratio of scatter to primary grows with the thickness. A Gaussian spreads it.
"""

import numpy as np
from scipy.special import ndtr

_LEAST_SIGNAL = 1e-9


def object_scatter(signal: np.ndarray, rows: int, widths: tuple[float, float]) -> np.ndarray:
    """For a signal [bin, view, pixel] and a strength of one. `widths` are the deviations in rows and in columns.

    Nothing is scattered from beyond the detector's edges, so a narrow beam has little scatter.
    """
    transmitted = np.nan_to_num(signal).clip(_LEAST_SIGNAL, None)
    sources = (-transmitted * np.log(transmitted)).reshape(*signal.shape[:2], rows, -1)
    down, across = (
        _spreading(n, width).astype(signal.dtype) for n, width in zip(sources.shape[2:], widths, strict=True)
    )
    return (down @ sources @ across).clip(0).reshape(signal.shape)


def _spreading(count: int, width: float) -> np.ndarray:
    """The share of each of a line's pixels that lands on each other."""
    apart = np.abs(np.arange(count)[:, None] - np.arange(count))
    return (ndtr((0.5 - np.arange(count)) / width) - ndtr((-0.5 - np.arange(count)) / width))[apart]
