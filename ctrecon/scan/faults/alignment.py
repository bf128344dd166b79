"""Whether the object moved between two acquisitions, and by how much.

Their contrasts differ but their edges do not, so the second derivatives of their sinograms are matched.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy.ndimage import gaussian_filter1d, map_coordinates, spline_filter
from scipy.spatial.transform import Rotation

from ctrecon.projectors.geometry import Beams

_WIDTHS = (12, 4, 1.5)  # of the smoothing in detector pixels, from coarse to fine
_VIEWS, _SECTORS, _STEPS = 96, 12, 5
_LEAST_SHIFT = 0.08  # detector pixels; clean scans at two voltages differ by up to half of this
_SIGMAS = 5
_LEAST_LIKENESS = 0.3  # the correlation of matched edges, below which they are mostly noise
_LEAST_ROWS = 12

Sampler = Callable[[np.ndarray], np.ndarray]  # from shifts in pixels to values [line, place], NaN where there are none


@dataclass(frozen=True)
class Motion:
    shift: np.ndarray  # x, y and z in cm
    turn: float  # about the axis, before the shift, in radians

    def undone(self, beams: Beams) -> Beams:
        """The same rays, as they passed through the object where it first stood."""
        back = Rotation.from_rotvec([0, 0, -self.turn]).apply
        source = back(beams.source if beams.parallel else beams.source - self.shift)
        centre, across, up = back(beams.centre - self.shift), back(beams.across), back(beams.up)
        return replace(beams, source=source, centre=centre, across=across, up=up)


@dataclass(frozen=True)
class Shadows:
    """Of one circular acquisition."""

    beams: Beams
    sinogram: np.ndarray  # the attenuation [view, column] of the central row
    outline: np.ndarray  # the mean signal [row, column] over views

    @property
    def pitch(self) -> float:
        return float(np.ptp(self.beams.offsets())) / (self.beams.columns - 1)

    def edges(self, width: float) -> Callable[[np.ndarray, np.ndarray], np.ndarray]:
        """The second derivative, smoothed over `width` cm, on any lines given by direction and offset."""
        beams, offsets = self.beams, self.beams.offsets()
        angles, first = np.unique(np.round(beams.angles() % (2 * np.pi), 6), return_index=True)
        angles = np.r_[angles[-3:] - 2 * np.pi, angles, angles[:3] + 2 * np.pi]
        views = self.sinogram[np.r_[first[-3:], first, first[:3]]]
        spline, gaps = spline_filter(_bends(views, width / self.pitch)), np.diff(angles)
        radius = np.inf if beams.parallel else np.hypot(*beams.source[0, :2])
        inner = offsets[0] + 2 * width, offsets[-1] - 2 * width

        def at(direction: np.ndarray, offset: np.ndarray) -> np.ndarray:
            angle = (direction + np.arcsin(np.clip(offset / radius, -1, 1))) % (2 * np.pi)
            view, column = np.interp(angle, angles, range(len(angles))), np.interp(offset, offsets, range(len(offsets)))
            seen = (gaps[view.astype(int)] < 3 * np.median(gaps)) & (offset > inner[0]) & (offset < inner[1])
            return np.where(seen, map_coordinates(spline, [view, column], prefilter=False, mode="mirror"), np.nan)

        return at


def find_motion(first: Shadows, second: Shadows) -> Motion | None:
    """Of the object in the second, or None if there is none to speak of."""
    pitch, reach = max(first.pitch, second.pitch), float(np.abs(first.beams.offsets()).max())
    directions = np.linspace(0, 2 * np.pi, _VIEWS, endpoint=False)[:, None]

    def sampler(shadows: Shadows, width: float) -> Sampler:
        """The shifts are along x and y, across the detector as by a wrong axis, and around the rim of the field."""
        edges, offsets = shadows.edges(width * pitch), np.arange(-reach, reach, width * pitch / 1.5)

        def sample(shifts: np.ndarray) -> np.ndarray:
            x, y, across, around = np.r_[shifts, 0][:4] * pitch
            turned = directions + around / reach
            return edges(turned, offsets + x * np.cos(turned) + y * np.sin(turned) + across)

        return sample

    widths = [width for width in _WIDTHS if width < first.beams.columns / 12] or [_WIDTHS[-1]]
    levels = [(sampler(first, width), sampler(second, width), width) for width in widths]
    moved, turned = _register(levels, 3), _register(levels, 4)
    shift, turn = np.zeros(3), 0.0
    if turned.stands_out([3]) and 1 - turned.likeness < 0.9 * (1 - moved.likeness):
        moved, turn = turned, turned.shifts[3] * pitch / reach
    if turn or moved.stands_out([0, 1]):
        shift[:2] = moved.shifts[:2] * pitch
    shift[2] = _rise(first, second)
    # Rounded, so that every machine comes to the same geometry.
    return Motion((shift / pitch).round(3) * pitch, round(turn, 5)) if shift.any() or turn else None


def _rise(first: Shadows, second: Shadows) -> float:
    """Along z, in cm, from two acquisitions that share their detector."""
    one, other = first.beams, second.beams
    same = first.outline.shape == second.outline.shape and np.isclose(first.pitch, second.pitch, 1e-3)
    if one.rows < _LEAST_ROWS or not same or not np.allclose(one.centre[0, 2], other.centre[0, 2]):
        return 0.0

    def sampler(shadows: Shadows, width: float) -> Sampler:
        spline = spline_filter(_bends(-np.log(shadows.outline.T.clip(1e-6)), width))
        lit = (first.outline > 0).all(0) & (second.outline > 0).all(0)
        columns, rows = np.meshgrid(np.flatnonzero(lit), np.arange(2, one.rows - 2), indexing="ij")
        return lambda shifts: map_coordinates(spline, [columns, rows + shifts[0]], prefilter=False, mode="mirror")

    widths = [width for width in _WIDTHS if width < one.rows / 8] or [_WIDTHS[-1]]
    found = _register([(sampler(first, width), sampler(second, width), width) for width in widths], 1)
    return float(found.shifts[0] * one.up[0, 2] / one.magnification()) if found.stands_out([0]) else 0.0


def _bends(values: np.ndarray, width: float) -> np.ndarray:
    return gaussian_filter1d(np.diff(values, 2, prepend=values[:, :1], append=values[:, -1:]), width, mode="nearest")


@dataclass(frozen=True)
class _Match:
    shifts: np.ndarray  # in pixels
    errors: np.ndarray
    likeness: float

    def stands_out(self, which: list[int]) -> bool:
        size, score = np.linalg.norm(self.shifts[which]), np.linalg.norm(self.shifts[which] / self.errors[which])
        return bool(self.likeness > _LEAST_LIKENESS and size > _LEAST_SHIFT and score > _SIGMAS)


def _register(levels: list[tuple[Sampler, Sampler, float]], count: int) -> _Match:
    """Newton's method on the correlation. The errors come from how far sectors of the lines disagree."""
    shifts, still = np.zeros(count), np.zeros(count)
    for fixed, moving, width in levels:
        nudges = np.eye(count) * width / 4
        wanted, slopes = fixed(still), np.array([fixed(n) - fixed(-n) for n in nudges]) * 2 / width
        found = moving(shifts)
        responses = np.array([moving(shifts + n) - found for n in nudges]) * 4 / width
        for _ in range(_STEPS):
            shared = np.isfinite(found + wanted + slopes.sum(0) + responses.sum(0))
            a, b, da, db = (np.where(shared, values, 0) for values in (wanted, found, slopes, responses))
            if not (a.any() and b.any()):
                return _Match(still, np.ones(count), 0.0)
            hessian = np.einsum("ilp,jlp->ij", da, db)
            inverse = np.linalg.pinv(hessian + 1e-4 * np.trace(hessian) * np.eye(count))
            scores = np.einsum("ilp,lp->li", da, b - a * np.sum(a * b) / np.sum(a * a)) @ inverse.T
            shifts = shifts - scores.sum(0).clip(-width, width)
            if np.abs(scores.sum(0)).max() < 0.01 * width:
                break
            found = moving(shifts)
    sectors = np.array([sector.sum(0) for sector in np.array_split(scores, _SECTORS)])
    likeness = np.sum(a * b) / np.sqrt(np.sum(a * a) * np.sum(b * b))
    return _Match(shifts, np.sqrt(np.sum(sectors**2, 0)) + 1e-6, float(likeness))
