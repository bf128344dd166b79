"""Filtered back projection, which in cone beam is FDK. It is approximate off the central plane and on a helix."""

import math
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.fft import next_fast_len, rfft

from ctrecon.arrays import Array
from ctrecon.backend.base import Backend
from ctrecon.backend.cpu import CpuBackend
from ctrecon.projectors.geometry import Beams, Grid, dot, unit
from ctrecon.projectors.layers import aligned_zeros, is_upright, pair_bytes

_BLOCK = 1 << 20  # rays back projected at a time
_CACHED = 1 << 15  # rays filtered at a time on a CPU, so that they stay in its cache
_TILE, _TOGETHER, _MOST_SLOTS = (8, 16, 16), 8, 8  # voxels, views and materials, as in smear_volume.cpp
_FEWEST_VIEWS = 32  # that a CPU takes in one walk over a volume, which costs as much as several views
_WIDEST_GAP = np.radians(25)  # between views; a wider one is a missing arc


def _view_weights(beams: Beams) -> tuple[np.ndarray, np.ndarray | None]:
    """Each view's share of the angle, and in a short scan each ray's share [view, column] of its line."""
    period = np.pi if beams.parallel else 2 * np.pi
    angles = beams.angles() % period
    if np.ptp(beams.centre[:, 2]) > np.linalg.norm(beams.up[0]):  # a helix: each voxel is seen from its own arc
        return np.full(beams.views, np.pi / beams.views), None
    order = np.argsort(angles, kind="stable")
    gaps = np.diff(angles[order], append=angles[order[0]] + period)
    widest = int(gaps.argmax())
    arc = period - gaps[widest]
    short = gaps[widest] > max(_WIDEST_GAP, 4 * period / beams.views) and arc > 0
    if short:
        gaps[widest] = arc / beams.views
    shares = np.empty(beams.views)
    shares[order] = (gaps + np.roll(gaps, 1)) / 2
    if beams.parallel or not short:
        return shares * np.pi / shares.sum(), None

    def cover(turn: np.ndarray) -> np.ndarray:
        edge = np.minimum(turn % period, arc - turn % period) + gaps[widest] / 2
        return np.sin(np.pi / 2 * np.clip(edge / _WIDEST_GAP, 0, 1)) ** 2

    turn = ((angles - angles[order[(widest + 1) % beams.views]]) % period)[:, None]
    fan = np.arcsin(np.clip(beams.offsets() / np.hypot(*beams.source[0, :2]), -1, 1))
    return shares, cover(turn) / (cover(turn) + cover(turn + np.pi - 2 * fan) + 1e-12)


def _cameras(beams: Beams, grid: Grid) -> np.ndarray:
    """The matrices that `kernels/smear.cu` takes, for a flat detector with one pixel of border before it."""
    third = beams.source if beams.parallel else beams.centre - beams.source
    inverse = np.linalg.inv(np.stack([beams.across, beams.up, third], -1))
    origin = beams.centre if beams.parallel else beams.source
    corner = np.array([c.flat[0] for c in grid.coordinates()])
    cameras = np.concatenate(
        [inverse * [grid.pixel, -grid.pixel, grid.pixel], inverse @ (corner - origin)[..., None]], -1
    )
    if beams.parallel:
        cameras[:, 2] = [0, 0, 0, 1]
    cameras[:, 0] += (beams.columns + 1) / 2 * cameras[:, 2]
    cameras[:, 1] += (beams.rows + 1) / 2 * cameras[:, 2]
    return cameras if beams.parallel else cameras * beams.magnification()


def _ray_weights(beams: Beams, shares: np.ndarray, backend: Backend) -> Array:
    """[view, row, column]: the view's share, times the cosine of each ray's angle to the central one."""
    if beams.parallel:
        return backend.array(shares[:, None, None])
    # A ray runs along middle + height × up.
    middle = (beams.centre - beams.source)[:, None] + beams.column_tables()[0][:, None] * beams.across[:, None]
    up, forward = beams.up[:, None], (shares[:, None] * beams.heading())[:, None]
    height = backend.array(np.arange(beams.rows) - (beams.rows - 1) / 2)[:, None]

    def product(one: np.ndarray, other: np.ndarray) -> Array:
        return backend.array(dot(one, other)[:, None])

    squared = product(middle, middle) + height * (2 * product(middle, up) + height * product(up, up))
    return (product(middle, forward) + height * product(up, forward)) / np.sqrt(squared)


def _padding(beams: Beams, grid: Grid) -> tuple[float, int, int]:
    """The rays' spacing at the axis, the columns added on each side, and the length of a row in the filter."""
    pitch = np.linalg.norm(np.cross(beams.across[0], unit(beams.source[0])) if beams.parallel else beams.across[0])
    pitch /= beams.magnification()
    # The ramp's tails reach past the detector, and the image's corners need them.
    reach = 1.1 * np.hypot(grid.shape[-2], grid.shape[-1]) / 2 * grid.pixel - np.abs(beams.offsets()[[0, -1]]).min()
    margin = int(np.clip(reach / pitch, 0, beams.columns))
    return pitch, margin, next_fast_len(2 * (beams.columns + margin), real=True)


def filtered_size(beams: Beams, grid: Grid, rays: int) -> float:
    """The numbers in one material's padded rows, for as many of those rays as are filtered at a time."""
    return min(rays, max(_BLOCK, beams.pixels)) * (_padding(beams, grid)[2] + 2) / beams.columns


class FilteredBackProjection:
    """Takes the views of `beams` in any number of parts, and then gives the image."""

    def __init__(self, beams: Beams, grid: Grid, backend: Backend, materials: int) -> None:
        self.grid, self.backend, self.curved, self.materials = grid, backend, beams.curved, materials
        self.shares, self.redundancy = _view_weights(beams)
        along, depth = beams.column_tables()
        if beams.curved:  # resample onto the tangent plane
            count = beams.columns + 2 * int(along[-1] / (1 + depth[-1]) - (beams.columns - 1) / 2)
            beams = replace(beams, curved=False, columns=count)
            self.resampled = np.interp(beams.column_tables()[0], along / (1 + depth), np.arange(len(along)))
        pitch, self.margin, self.length = _padding(beams, grid)
        self.beams, self.cameras = beams, _cameras(replace(beams, columns=beams.columns + 2 * self.margin), grid)

        lag = np.minimum(np.arange(self.length), self.length - np.arange(self.length))
        ramp = np.where(lag == 0, 0.25, -(lag % 2) / (np.pi * lag.clip(1)) ** 2)
        frequency = np.fft.rfftfreq(self.length) * max(1, grid.pixel / pitch)  # detail finer than a pixel would alias
        self.ramp = backend.array(rfft(ramp).real / pitch * np.sinc(frequency.clip(max=1)))

    @cached_property
    def sums(self) -> Array:
        """The image, then how much of the scan saw each voxel. A caller may put its own array here, or a slab's."""
        return self.backend.zeros(self.materials + 1, *self.grid.shape)

    def add(self, lines: Array, views: slice) -> None:
        """`lines` [material, view, pixel] belong to those views."""
        lines = lines.reshape(*lines.shape[:2], self.beams.rows, -1)
        smear, step = self._smear, max(1, _BLOCK // self.beams.pixels)
        if isinstance(self.backend, CpuBackend) and len(lines) <= _MOST_SLOTS:
            if self.grid.dims == 3:
                smear, step = self._smear_in_tiles, max(step // _TOGETHER * _TOGETHER, _FEWEST_VIEWS)
            elif pair_bytes(len(lines), self.backend.dtype.itemsize) <= self.backend.vector_bytes:
                smear, step = self._smear_in_pairs, max(1, _CACHED // self.beams.pixels)
        for first in range(0, lines.shape[1], step):
            part = lines[:, first : first + step]
            smear(part, slice(views.start + first, views.start + first + part.shape[1]))

    def _filtered(self, lines: Array, views: slice) -> Array:
        """[material, view, row, column], with the margins."""
        backend, columns = self.backend, self.beams.columns
        if self.redundancy is not None:
            lines = lines * backend.array(self.redundancy[views, None])
        if self.curved:
            left = backend.xp.asarray(self.resampled.astype(int).clip(max=lines.shape[-1] - 2))
            right = backend.array(self.resampled) - left.astype(backend.dtype)
            lines = lines[..., left] * (1 - right) + lines[..., left + 1] * right
        rows = backend.zeros(*lines.shape[:3], self.length)
        weights = _ray_weights(self.beams.take(views), self.shares[views], backend)
        np.multiply(lines, weights, out=rows[..., self.margin : self.margin + columns])
        spectrum = backend.fft.rfft(rows)
        del rows
        spectrum *= self.ramp
        return backend.fft.irfft(spectrum, self.length)[..., : columns + 2 * self.margin]

    def _placed(self, views: slice) -> dict[str, Any]:
        """The arguments that smear.cu and smear_volume.cpp take."""
        return {
            "cameras": self.backend.array(self.cameras[views]), "shares": self.backend.array(self.shares[views]),
            "count": views.stop - views.start, "image": self.sums[:-1], "seen": self.sums[-1],
        }  # fmt: skip

    def _smear(self, lines: Array, views: slice) -> None:
        filtered, volume = self._filtered(lines, views), self.grid.dims == 3
        before, after = (1, 2) if volume else (0, 0)  # rows of border
        padded = self.backend.zeros(*lines.shape[:2], before + self.beams.rows + after, filtered.shape[-1] + 3)
        padded[..., before : before + self.beams.rows, 1:-2] = filtered
        if volume:
            padded[:, :, 0], padded[:, :, -2] = padded[:, :, 1], padded[:, :, -3]
        slices, rows, columns = self.grid.box
        self.backend.launch(
            "smear", (slices * rows, columns), {"MATERIALS": len(lines), "DIMS": self.grid.dims},
            height=rows, tall=padded.shape[2], wide=padded.shape[3], views=padded, **self._placed(views),
        )  # fmt: skip

    def _smear_in_pairs(self, lines: Array, views: slice) -> None:
        assert isinstance(self.backend, CpuBackend)
        filtered, (height, width) = self._filtered(lines, views)[:, :, 0], self.grid.shape
        materials, count, columns = filtered.shape
        shape = (count, columns + 3, 1 << (materials - 1).bit_length(), 2)
        pairs = aligned_zeros(self.backend, math.prod(shape)).reshape(shape)
        for slot, material in enumerate(filtered):
            pairs[:, 1:-2, slot, 0] = pairs[:, :-3, slot, 1] = material
        tiles = -(-height // _TILE[1]) * -(-width // _TILE[2])
        self.backend.launch_tasks(
            "smear_image", (tiles, 1), min(tiles, 16 * self.backend.threads),
            {"MATERIALS": materials, "PARALLEL": self.beams.parallel},
            {"height": height, "width": width, "count": count, "wide": columns + 3, "views": pairs,
             "cameras": self.backend.array(self.cameras[views]), "image": self.sums[:-1]},
        )  # fmt: skip

    def _smear_in_tiles(self, lines: Array, views: slice) -> None:
        assert isinstance(self.backend, CpuBackend)
        (materials, count, rows, _), box = lines.shape, self.grid.box
        wide = self.beams.columns + 2 * self.margin + 3
        padded = self.backend.zeros(count, rows + 4, wide, 1 << (materials - 1).bit_length())
        step = max(1, _CACHED // self.beams.pixels)
        for first in range(0, count, step):
            some = slice(first, min(first + step, count))
            filtered = self._filtered(lines[:, some], slice(views.start + some.start, views.start + some.stop))
            for slot, material in enumerate(filtered):
                padded[some, 1:-3, 1:-2, slot] = material
        padded[:, 0], padded[:, -3] = padded[:, 1], padded[:, -4]
        tiles = math.prod(-(-size // side) for size, side in zip(box, _TILE, strict=True))
        self.backend.launch_tasks(
            "smear_volume", (tiles, 1), min(tiles, 16 * self.backend.threads),
            {"MATERIALS": materials, "UPRIGHT": is_upright(self.beams)},
            dict(zip(("slices", "height", "width"), box, strict=True))
            | {"tall": rows + 3, "wide": wide, "views": padded} | self._placed(views),
        )  # fmt: skip

    def image(self) -> Array:
        """Call it once, when every view is in `sums`, which it overwrites."""
        image, seen = self.sums[:-1], self.sums[-1]
        if self.grid.dims == 3:
            np.maximum(seen, 0.3 * float(seen.max()) + 1e-30, out=seen)
            image *= np.divide(float(self.shares.sum()), seen, out=seen)
        return image
