"""The matched, threaded projector of the `cpu` back end; see `kernels/joseph.h`."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.cpu import CpuBackend
from ctrecon.projectors.base import Projector
from ctrecon.projectors.geometry import Beams, Grid, dot, unit
from ctrecon.projectors.layers import LANES, SLICES, Layers, aligned_zeros, count_layers, is_upright, pair_bytes

_IN_PLANE = {0: (1, 2), 1: (0, 2), 2: (0, 1)}  # the axes (b, a) of the planes across each axis
_BORDER = 3  # one pixel before the image and two after it
_PLANES = 64  # as in joseph.h
_CACHE_BYTES = 400_000  # of packed image in use at a time, to stay within a core's second-level cache
_MOST_RAYS_A_PIXEL = 3  # for the image sweep backwards, whose work grows with their square; as timed with AVX2
_MOST_COLUMNS = 16384  # for the image sweep, which keeps a view on its stack
_PAIR_PLANES = 128  # in a block of the sweep by pairs
_MOST_PAIR_BYTES = 40_000_000  # of an image packed in pairs, which is up to 2.7 times its size
_PAIRED = 64  # bytes in a vector, when one instruction shuffles two; as in host_lanes.h
_GROUP, _DEEPEST = 16, 128  # columns in a group and planes in a brick, as in joseph_paths.h
_ENOUGH_BRICKS = 8  # for threads to share backwards. Shallower ones are more, but each costs every ray a visit
_WIDEST_ROWS = 2  # voxels between rows, for the upright sweep, whose work does not fall with fewer rows
_FEWEST_SLICES = 6  # for the upright sweep, which works on whole layers


class _Layout(NamedTuple):
    """Of the packed image. `strides` are along plane, b, a and material."""

    strides: tuple[int, int, int, int]
    line: int
    corner: int  # the place of the first pixel
    block: int  # planes that are swept together
    copies: tuple[int, ...] = (0,)  # where each pixel is kept, from its place


def view_vectors(beams: Beams, grid: Grid) -> np.ndarray:
    """For each view: source, centre, across, up and outward, in voxels along (slice, row, column)."""
    source = grid.steps(beams.source) if beams.parallel else grid.places(beams.source)
    steps = [grid.steps(v) for v in (beams.across, beams.up, beams.outward())]
    return np.hstack([source, grid.places(beams.centre), *steps])


def views_by_axis(beams: Beams, grid: Grid) -> dict[int, np.ndarray]:
    """The views that may have a ray along each axis, judged with a margin from a lattice of their rays."""
    rows, columns = (np.unique(np.linspace(0, n - 1, 9).astype(int)) for n in (beams.rows, beams.columns))
    if beams.parallel:
        rows, columns = rows[:1], columns[:1]
    size = np.abs(beams.rays(rows, columns)[1][..., ::-1])
    spacing = [np.abs(np.diff(size, axis=axis)).max(initial=0) for axis in (1, 2)]
    possible = (size >= size.max(-1, keepdims=True) - sum(spacing) - 1e-4).any((1, 2))
    axes = range(3 - grid.dims, 3)
    return {axis: np.flatnonzero(possible[:, axis]) for axis in axes if possible[:, axis].any()}


def _slices_reached(beams: Beams, grid: Grid) -> np.ndarray:
    """[view, 2]: bounds on the slices that the rays of an upright detector touch."""
    along, depth = (table[:, None, None] for table in beams.column_tables())
    points = beams.centre[:, :2] + along * beams.across[:, :2] + depth * beams.outward()[:, :2]  # [column, view, xy]
    origin = points if beams.parallel else beams.source[:, :2]
    heading = beams.source[:, :2] if beams.parallel else points - origin
    radius, speed = (np.hypot(grid.box[1], grid.box[2]) / 2 + 2) * grid.pixel, np.sqrt(dot(heading, heading))
    nearest = -dot(origin, heading) / speed**2  # to the axis, in headings from the origin
    travel = np.stack([(nearest - radius / speed).min(0), (nearest + radius / speed).max(0)])[:, None]
    edges = beams.centre[:, 2] + np.array([[-0.5], [0.5]]) * (beams.rows - 1) * beams.up[:, 2]
    source = beams.source[:, 2]
    heights = edges + travel * source if beams.parallel else source + travel * (edges - source)
    slices = heights.reshape(4, -1) / grid.pixel + (grid.box[0] - 1) / 2
    return np.column_stack([np.floor(slices.min(0)), np.ceil(slices.max(0))]).astype(np.int64)


def usual_image_sweep(materials: int, itemsize: int, vector_bytes: int) -> str:
    """Pairs, unless shuffles are quicker: for one material, or where one instruction shuffles two vectors."""
    return "pairs" if materials > 1 and pair_bytes(materials, itemsize) <= vector_bytes < _PAIRED else "image"


class JosephProjector(Projector):
    backend: CpuBackend

    def __init__(self, beams: Beams, grid: Grid, backend: CpuBackend) -> None:
        super().__init__(beams, grid, backend)
        self.beams = beams
        self.vectors = backend.array(view_vectors(beams, grid))
        self.along, self.depth = (backend.array(np.pad(table, (0, LANES), "edge")) for table in beams.column_tables())
        self.choices = views_by_axis(beams, grid)
        self.sweep = "image" if self._suits_image_sweep() else "upright" if self._suits_upright_sweep() else "general"
        spacing = np.median(np.linalg.norm(beams.across, axis=1)) / beams.magnification()
        self.crowded = grid.pixel > _MOST_RAYS_A_PIXEL * spacing

    @cached_property
    def reach(self) -> np.ndarray:
        return _slices_reached(self.beams, self.grid)

    def _suits_image_sweep(self) -> bool:
        """It needs a flat detector, a source well clear of the image, and a narrow fan in each vector of rays."""
        beams, grid = self.beams, self.grid
        if grid.dims == 3 or beams.curved or beams.columns > _MOST_COLUMNS:
            return False
        normal = unit(np.cross(beams.across, [0, 0, 1]) + 1e-30)
        if beams.parallel:
            return bool((np.abs(dot(beams.across, np.cross(beams.source, [0, 0, 1]))) > 1e-3 * grid.pixel).all())
        radius = (np.linalg.norm(grid.shape) / 2 + LANES + _BORDER) * grid.pixel
        narrow = 2 * LANES * np.linalg.norm(beams.across, axis=1) < np.abs(dot(beams.centre - beams.source, normal))
        return bool((narrow & (np.abs(dot(beams.source, normal)) > radius)).all())

    def _suits_upright_sweep(self) -> bool:
        beams, grid = self.beams, self.grid
        if grid.box[0] < _FEWEST_SLICES or 0 in self.choices or not is_upright(beams):
            return False
        return bool(np.abs(beams.up[:, 2]).max() / beams.magnification() <= _WIDEST_ROWS * grid.pixel)

    def _sweep_for(self, materials: int, adjoint: bool) -> str:
        name = "general" if adjoint and self.crowded else self.sweep
        size, vector = pair_bytes(materials, self.backend.dtype.itemsize), self.backend.vector_bytes
        if self.grid.dims == 3 or size > vector or size * self.grid.size > _MOST_PAIR_BYTES:
            return name
        return usual_image_sweep(materials, self.backend.dtype.itemsize, vector) if name == "image" else "pairs"

    def _layout(self, sweep: str, nb: int, na: int, materials: int) -> _Layout:
        if sweep == "image":
            line = (na + _BORDER + LANES - 1) // LANES * LANES
            return _Layout((materials * line, 0, 1, line), line, 1, _PLANES)
        slots = materials if materials <= 2 else 4 if materials <= 4 else 8
        if sweep == "pairs":
            line = ((na + _BORDER) | 1) * 2 * slots  # odd, so that a column is spread over the cache
            return _Layout((line, 0, 2 * slots, 2), line, 2 * slots, _PAIR_PLANES, (0, 1 - 2 * slots))
        line, volume = (na + _BORDER) * slots, self.grid.dims == 3
        area = line * (nb + _BORDER if volume else 1)
        # The rays of one detector row stay within a few lines of each plane.
        block = int(np.clip(_CACHE_BYTES // (line * self.backend.dtype.itemsize * min(nb, 6)), 16, _PLANES))
        return _Layout((area, line, slots, 1), line, line * volume + slots, min(block, (2**31 - 1) // area))

    def _project(self, x: Array, out: Array) -> None:
        out.fill(0)
        self._run(x, out, adjoint=False)

    def _add_back(self, y: Array, image: Array) -> None:
        self._run(image, y, adjoint=True)

    def _run(self, image: Array, sinogram: Array, adjoint: bool) -> None:
        self._check_shapes(image, sinogram)
        (self._by_layers if self.sweep == "upright" else self._by_planes)(image, sinogram, adjoint)

    def _rays(self, axis: int, sinogram: Array) -> dict[str, Any]:
        """The arguments that every sweep takes."""
        return {
            "axis": axis, "chosen": len(self.choices[axis]), "choice": self.choices[axis], "sinogram": sinogram,
            "views": self.beams.views, "tall": self.beams.rows, "wide": self.beams.columns, "pixel": self.grid.pixel,
            "vectors": self.vectors, "along": self.along, "depth": self.depth,
        }  # fmt: skip

    def _by_layers(self, image: Array, sinogram: Array, adjoint: bool) -> None:
        box, threads = self.grid.box, self.backend.threads
        blocks = {axis: self._blocks(axis, adjoint) for axis in self.choices}
        layers = Layers(self.grid, self.backend, len(image), -(-threads // min(blocks.values())) if adjoint else 1)
        defines = {"MATERIALS": len(image), "ADJOINT": adjoint, "PARALLEL": self.beams.parallel}
        if adjoint:
            layers.occupy_all()
        for bottom, count in layers.batches():
            if not ((self.reach[:, 0] < bottom + count * SLICES) & (self.reach[:, 1] >= bottom)).any():
                continue
            if not adjoint:
                layers.fill_from(image, bottom, count)
            for axis, choice in self.choices.items():
                sweep = self._rays(axis, sinogram) | {
                    "height": box[1], "width": box[2], "line": layers.line, "bottom": bottom, "layers": count,
                    "blocks": blocks[axis], "reach": self.reach, "packed": layers.packed, "occupied": layers.occupied,
                }  # fmt: skip
                rows = count * blocks[axis] if adjoint else len(choice) * -(-self.beams.columns // _GROUP)
                tasks = rows if adjoint else min(rows, 8 * threads)
                self.backend.launch_tasks("joseph_upright", (rows, 1), tasks, defines, sweep)
            if adjoint:
                layers.empty_into(image, bottom, count)

    def _blocks(self, axis: int, adjoint: bool) -> int:
        """The bricks in a layer. They do not follow the number of threads, so that the rounding does not."""
        planes, layers = self.grid.box[axis], count_layers(self.grid)
        blocks = -(-planes // _DEEPEST)
        return -(-planes // _PLANES) if adjoint and layers * blocks < _ENOUGH_BRICKS else blocks

    def _by_planes(self, image: Array, sinogram: Array, adjoint: bool) -> None:
        box, threads, launch = self.grid.box, self.backend.threads, self.backend.launch_tasks
        sizes = {"MATERIALS": len(image), "ADJOINT": adjoint}
        name = self._sweep_for(len(image), adjoint)
        for axis, choice in self.choices.items():
            (b, a), planes = _IN_PLANE[axis], box[axis]
            layout = self._layout(name, box[b], box[a], len(image))
            packed = aligned_zeros(self.backend, planes * layout.strides[0] + layout.line + 4 * LANES, layout.corner)
            sweep = self._rays(axis, sinogram) | {
                "planes": planes, "nb": box[b], "na": box[a], "packed": packed,
                "line": layout.line, "area": layout.strides[0], "block": layout.block,
            }  # fmt: skip
            rows = planes if adjoint else len(choice)
            tasks = threads * (-(-planes // (layout.block * threads)) if adjoint else 4)
            kind = {"DIMS": self.grid.dims, "PARALLEL": self.beams.parallel}
            if not adjoint:
                self._pack(image, packed, axis, layout, adjoint)
            launch(f"joseph_{name}", (rows, 1), min(rows, tasks), sizes | kind, sweep)
            if adjoint:
                self._pack(image, packed, axis, layout, adjoint)
            del packed, sweep  # before the next axis's copy is made

    def _pack(self, image: Array, packed: Array, axis: int, layout: _Layout, adjoint: bool) -> None:
        box, (b, a) = self.grid.box, _IN_PLANE[axis]
        strides, tasks = (box[1] * box[2], box[2], 1), min(box[axis], 2 * self.backend.threads)
        defines = {"MATERIALS": len(image), "ADJOINT": adjoint}
        for shift in layout.copies:
            arguments = {
                "nb": box[b], "na": box[a], "image": image, "packed": packed[layout.corner + shift :],
                "from": np.array([strides[axis], strides[b], strides[a], self.grid.size]),
                "to": np.array(layout.strides),
            }  # fmt: skip
            self.backend.launch_tasks("joseph_pack", (box[axis], 1), tasks, defines, arguments)
