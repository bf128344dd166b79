"""A bowtie or heel effect, from the slow change in a flat field."""

import numpy as np
from numpy.polynomial.legendre import legvander2d

from ctrecon.physics.materials import known_material
from ctrecon.physics.spectra import expected
from ctrecon.projectors.geometry import Beams, dot
from ctrecon.scan.acquisition import Acquisition

_DEGREES = (3, 10)  # of the smooth surface, along the rows and the columns
_LEAST_DEPTH = 0.08  # in −log of the flat; a shallower profile may as well be the pixels' gains
_FITTED_PIXELS = 20_000
_MOST_VALUES = 2 * 10**8  # in spectra for each pixel


def shading_mm(acquisition: Acquisition) -> np.ndarray | None:
    """The aluminium [pixel] that would dim the flat as it is dimmed, or None if it is level or already explained."""
    beams, layout, spectra = acquisition.placement.geometry, acquisition.layout, acquisition.response.spectra
    if acquisition.flat is None or spectra.counts.ndim == 3 or not isinstance(beams, Beams):
        return None
    if acquisition.flat.shape[2] < 16 or spectra.counts.size * layout.pixels > _MOST_VALUES:
        return None
    level = acquisition.flat.mean(1).sum(0)
    if not (beams.parallel or beams.curved):  # a flat panel's rim is further from the source, and lit aslant
        slanted = level / np.abs(dot(beams.take([0]).rays()[1], beams.heading()[0])).ravel() ** 3
        level = min(level, slanted, key=np.nanstd)
    rows, columns = np.divmod(np.arange(layout.pixels), layout.columns)
    places = [2 * index / max(index.max(), 1) - 1 for index in (rows, columns)]
    degrees = [min(_DEGREES[0], len(layout.rows) // 2), min(_DEGREES[1], layout.columns // 6)]
    basis = legvander2d(places[0], places[1], degrees)
    lit = np.flatnonzero(level > 0)
    chosen = np.random.default_rng(0).permutation(lit)[:_FITTED_PIXELS]
    for _ in range(3):  # each pass drops the pixels that are far from the surface
        surface = basis @ np.linalg.lstsq(basis[chosen], np.log(level[chosen]))[0]
        off = np.abs(np.log(level[chosen]) - surface[chosen])
        chosen = chosen[off <= 6 * np.median(off) + 0.02]
    depth = (surface[chosen].max() - surface).clip(0)
    if np.percentile(depth, 95) < max(_LEAST_DEPTH, 4 * np.median(off)):
        return None
    aluminium = known_material("Al")
    beam, mu = spectra.through([aluminium])
    mm = np.append(0, np.geomspace(0.01, 200, 100))
    shares = beam.counts.sum(1, keepdims=True) / beam.counts.sum()
    return np.interp(depth, -np.log(expected(shares, mu, mm[None] * aluminium.usual_density() / 10)[0]), mm)
