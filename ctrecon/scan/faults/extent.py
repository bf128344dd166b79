"""How far the object reaches, beside the detector's field and the image."""

from dataclasses import dataclass

import numpy as np
from scipy.ndimage import binary_opening, uniform_filter1d

from ctrecon.projectors.geometry import Beams, Grid

# Attenuation above both of these is matter: a share of the darkest, and a level that a stale flat does not reach.
_FAINTEST, _LEAST_DEPTH = 0.03, 0.05
_COVERED = 0.02  # of the views, in which matter at an edge means that it goes on beyond
_WIDEST_GAP = np.radians(25)  # between the views of a full turn
_FURTHEST = 2.5  # times the field's radius, that an outline is looked for
_CLEAR_OF_SOURCE = 0.65  # of its distance, so that the corners of an image are clear too
_VIEWS = 120  # that are looked at
_CARVED_PIXELS = 151
_ROOM = 1.15  # on the radius of an outline that is only extrapolated


@dataclass(frozen=True)
class Extent:
    field: float  # the radius within which every line is measured, cm
    water: float  # its attenuation in this beam, 1/cm
    width: float  # the object's mean, or as much as is seen of it, cm
    offset: bool  # one side of the detector is short, and the opposite views make up for it
    truncated: tuple[bool, bool]  # at the first and the last column, with nothing to make up for it
    reach: tuple[float, float] | None  # of the object along y and x in cm, if it passes the image or the field

    def warnings(self) -> list[str]:
        if not any(self.truncated):
            return []
        return [
            f"the views are truncated: the object reaches past the edge of the detector, whose field is "
            f"{20 * self.field:.3g} mm wide. What lies outside that is a guess, and densities inside may be a few per "
            "cent off, most near its rim. Lower the magnification, or offset the detector and take a full turn."
        ]


def is_full_turn(angles: np.ndarray) -> bool:
    angles = np.sort(angles % (2 * np.pi))
    return bool(np.diff(angles, append=angles[0] + 2 * np.pi).max() < _WIDEST_GAP)


def overlap_weights(offsets: np.ndarray, beams: Beams) -> np.ndarray:
    """For an offset detector's rays at those distances from the axis. A line that is seen once counts twice."""
    ends = beams.offsets()[[0, -1]]
    overlap = max(np.abs(ends).min(), 1e-6) * np.sign(ends.sum())
    return 1 + np.sin(np.pi / 2 * np.clip(offsets / overlap, -1, 1))


def matter(depth: np.ndarray, photons: float) -> np.ndarray:
    """The rays of a sinogram of attenuation that pass through something."""
    smooth = uniform_filter1d(depth, 3)
    return smooth > max(_FAINTEST * np.percentile(smooth[::4], 99), _LEAST_DEPTH, 4 / np.sqrt(photons + 1))


def squared_fall(depth: np.ndarray, pitch: float, water: float) -> tuple[np.ndarray, np.ndarray]:
    """The squared attenuation at the last column, and how fast it falls outwards, in 1/cm.

    Behind a cylinder of water it goes on as square − fall × d − (2 × water × d)², at a distance d past that column.
    """
    count = min(max(4, depth.shape[-1] // 25), depth.shape[-1])
    places = (np.arange(count) - count + 1) * pitch
    squares = np.maximum(depth[..., -count:], 0) ** 2 + (2 * water * places) ** 2
    rise = squares @ (places - places.mean()) / (count * places.var())
    return np.maximum(squares.mean(-1) - rise * places.mean(), 0), -rise


def measure_extent(shadow: np.ndarray, photons: float, water: float, beams: Beams, grid: Grid) -> Extent:
    """From the attenuation [view, column] of a circular scan."""
    views = np.unique(np.linspace(0, beams.views - 1, _VIEWS).astype(int))
    full_turn, shadow, beams = is_full_turn(beams.angles()), shadow[views], beams.take(views)
    filled, offsets = matter(shadow, photons), beams.offsets()
    ends, pitch = np.abs(offsets[[0, -1]]), float(np.ptp(offsets)) / (len(offsets) - 1)
    covered, short = filled[:, [0, -1]].mean(0) > _COVERED, int(ends.argmin())
    offset = bool(full_turn and covered[short] and np.ptp(ends) > 2 * pitch)
    covered[short] &= not offset
    field = float(ends.max() if full_turn else ends.min())
    counted = np.where(offset & (np.abs(offsets) > ends.min()), 2, 1)
    width = float(np.median(filled @ (counted * np.abs(np.gradient(offsets)))))

    radius = np.inf if beams.parallel else float(np.hypot(*beams.source[0, :2]))
    angles = beams.angles()[:, None] - np.arcsin(offsets / radius)
    image = (np.abs(np.cos(angles)) * grid.shape[-1] + np.abs(np.sin(angles)) * grid.shape[-2]) * grid.pixel / 2
    reach = None
    if covered.any() or (filled & (np.abs(offsets) > image + 2 * max(grid.pixel, pitch))).mean() > 2e-3:
        limit = min(_FURTHEST * field, _CLEAR_OF_SOURCE * radius)
        reach = _carve(filled, beams, limit)
        if max(reach) > 0.95 * limit:  # too little air was seen to close the outline
            guess = field
            for side in np.flatnonzero(covered):
                square, fall = squared_fall(shadow[:, :: 1 if side else -1], pitch, water)
                beyond = (np.sqrt(fall**2 + 16 * water**2 * square) - fall) / (8 * water**2)
                guess = max(guess, ends[side] + np.percentile(beyond, 95))
            reach = (min(reach[0], _ROOM * guess), min(reach[1], _ROOM * guess))
    return Extent(field, water, width, offset, (bool(covered[0]), bool(covered[1])), reach)


def smeared(beams: Beams, view: int, values: np.ndarray, x: np.ndarray, y: np.ndarray, unseen: float) -> np.ndarray:
    """At each place in the plane, the value [column] of the ray that crosses it in that view."""
    beams = beams.take([view])
    source = beams.source[0]
    if beams.parallel:
        passes = (x * source[1] - y * source[0]) / np.hypot(*source[:2])
    else:
        passes = (source[0] * y - source[1] * x) / np.hypot(x - source[0], y - source[1])
    return np.interp(passes, beams.offsets(), values, unseen, unseen)


def _carve(filled: np.ndarray, beams: Beams, limit: float) -> tuple[float, float]:
    """The reach along y and x of what is left of a disc, once every ray through air has been cut out of it."""
    places, step = np.linspace(-limit, limit, _CARVED_PIXELS, retstep=True)
    y, x = np.meshgrid(places, places, indexing="ij")
    left = np.hypot(x, y) <= limit
    for view in range(beams.views):
        left &= smeared(beams, view, filled[view], x, y, 1) > 0.5
    solid = binary_opening(left)  # without the slivers between views
    left = solid if solid.any() else left
    return float(np.abs(y[left]).max(initial=0) + step), float(np.abs(x[left]).max(initial=0) + step)


def widened(grid: Grid, reaches: list[tuple[float, float]]) -> Grid:
    """The grid with as many pixels more on either side as hold them all."""
    needed = np.max([(0, 0), *reaches], 0) / grid.pixel
    sides = [n + 2 * max(0, int(np.ceil(half - n / 2))) for n, half in zip(grid.shape[-2:], needed, strict=True)]
    return Grid((*grid.shape[:-2], *sides), grid.pixel)
