"""What a scan did not measure: rays that no photon got through, and directions that no view took."""

import numpy as np
from scipy.ndimage import label, uniform_filter1d

from ctrecon.backend.ranks import Ranks
from ctrecon.backend.threads import blocks, in_threads
from ctrecon.projectors.geometry import Beams, Geometry, Grid
from ctrecon.scan.faults.corrections import listed
from ctrecon.scan.faults.extent import smeared

_STARVED = 4  # photons in all bins, as a mean of three neighbours
_OPAQUE = 2e-3  # the most that a starved ray transmits: a scan that is dim all over is only noisy
_LEAST_STARVED = 0.005  # of the rays of some detector row
_WIDEST_GAP = np.radians(15)  # between directions, unless the views are that sparse all round
_MAP_PIXELS, _MAP_VIEWS = 96, 90
_MOST_PLACES = 3
_FEW_VIEWS = 12  # rods of iodine in a disc of 52 pixels read a tenth low with these, and right with 18
_MANY_COLUMNS = 48  # a coarser detector needs fewer views


class Starvation:
    def __init__(self, geometry: Geometry) -> None:
        self.geometry = geometry
        self.by_row = np.zeros(geometry.rows)
        self.parts: list[np.ndarray] = []  # [view, column], of those starved in any row

    def add(self, signal: np.ndarray, weights: np.ndarray) -> None:
        cut = blocks(*signal.shape[1:])
        starved = np.concatenate(in_threads(lambda views: self._starved(signal[:, views], weights[:, views]), cut))
        if starved.any():
            self.by_row += starved.sum((0, 2))
        self.parts.append(np.asarray(starved.any(1)))

    def _starved(self, signal: np.ndarray, weights: np.ndarray) -> np.ndarray:
        counts = np.einsum("bvp,bvp->vp", signal, weights).reshape(-1, self.geometry.rows, self.geometry.columns)
        starved = counts < _STARVED
        if starved.any():
            starved &= counts < _OPAQUE * weights.sum(0).reshape(counts.shape)
        if starved.any():
            starved &= uniform_filter1d(counts, 3) < _STARVED
        return starved

    def gather(self, ranks: Ranks) -> None:
        self.by_row = ranks.total(self.by_row)
        self.parts = [part for of_rank in ranks.gather(self.parts) for part in of_rank]

    def warnings(self, geometry: Geometry, grid: Grid, rows: range) -> list[str]:
        shares = self.by_row / (geometry.views * geometry.columns)
        if shares.max() < _LEAST_STARVED:
            return []
        starved = np.concatenate(self.parts)
        where = _places(starved, geometry, grid) if isinstance(geometry, Beams) else "wherever they cross"
        if len(rows) > 1:
            where += f" (detector rows {listed(np.array(rows)[shares >= _LEAST_STARVED])})"
        return [
            f"{shares.mean():.1%} of the rays are starved, with under {_STARVED} photons in all bins. The maps cannot "
            f"be trusted {where}, nor along streaks from there. Raise the voltage or the dose."
        ]


def _places(starved: np.ndarray, beams: Beams, grid: Grid) -> str:
    """The parts of the image that lose the most views."""
    half = grid.pixel * max(grid.shape[-2:]) / 2
    places, step = np.linspace(-half, half, _MAP_PIXELS, retstep=True)
    y, x = np.meshgrid(places, places, indexing="ij")
    views = np.unique(np.linspace(0, beams.views - 1, _MAP_VIEWS).astype(int))
    lost = sum(smeared(beams, view, starved[view], x, y, 0) for view in views)
    regions, number = label(lost >= 0.7 * np.max(lost))
    found = sorted((regions == n for n in range(1, number + 1)), key=np.count_nonzero, reverse=True)
    return " or ".join(
        f"within {10 * (np.hypot(x - x[r].mean(), y - y[r].mean())[r].max() + step):.2g} mm of "
        f"x = {10 * x[r].mean():.1f}, y = {10 * y[r].mean():.1f} mm"
        for r in found[:_MOST_PLACES]
    )


def few_views(beams: Beams, used: np.ndarray) -> list[str]:
    if used.sum() > _FEW_VIEWS or beams.columns < _MANY_COLUMNS:
        return []
    return [
        f"there are too few views: {used.sum()}, for {beams.columns} columns. The maps rest largely on the prior, and "
        "small or faint parts may read far too low. Check axes and views, or take more."
    ]


def missing_angles(beams: Beams, used: np.ndarray) -> list[str]:
    """Of a circular scan, with the views that are `used`."""
    directions = np.unique(np.round(beams.angles()[used] % np.pi, 6))
    if not len(directions):
        return []
    gaps = np.sort(np.diff(directions, append=directions[0] + np.pi))
    if len(gaps) < 4 or gaps[-1] < max(_WIDEST_GAP, 3 * gaps[int(0.75 * (len(gaps) - 1))]):
        return []
    missing = np.degrees(gaps[-1] - np.median(gaps))
    return [
        f"angles are missing: the views cover {180 - missing:.0f}° of the 180° that an image needs. Edges that run "
        "along the missing directions will be smeared, and densities near them wrong. Check the angles, or scan "
        "further."
    ]
