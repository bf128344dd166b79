"""Room for a part of a volume, packed for kernels whose SIMD lanes run along z; see `kernels/layers.h`."""

from collections.abc import Iterator

import numpy as np

from ctrecon.arrays import Array
from ctrecon.backend.cpu import CpuBackend
from ctrecon.projectors.geometry import Beams, Grid

SLICES = 16  # in a layer, as in layers.h
LANES = 16  # the most in a SIMD vector
PACKED_SHARE = 0.25  # of a volume, that is packed at a time
_LEVEL = 1e-13  # a tilt in radians that moves no ray by more than rounding does


def is_upright(beams: Beams) -> bool:
    """Whether the detector's columns run along z and its rows are level."""
    leaning = np.hypot(*beams.up[:, :2].T) >= _LEVEL * np.abs(beams.up[:, 2])
    sloping = np.abs(beams.across[:, 2]) >= _LEVEL * np.hypot(*beams.across[:, :2].T)
    return not (leaning | sloping).any()


def aligned_zeros(backend: CpuBackend, count: int, aligned: int = 0) -> np.ndarray:
    """The number at `aligned` starts a cache line."""
    spare = backend.zeros(count + LANES)
    return spare[(-spare.ctypes.data // spare.itemsize - aligned) % LANES :][:count]


def pair_bytes(materials: int, itemsize: int) -> int:
    """Of one place in a table of `kernels/pairs.h`, which is slow unless that fits in a vector."""
    return 2 * (1 << (materials - 1).bit_length()) * itemsize


def count_layers(grid: Grid) -> int:
    return -(-grid.box[0] // SLICES)


class Layers:
    """It holds a share of the grid's layers at a time, and no fewer than `least` if there are so many."""

    def __init__(self, grid: Grid, backend: CpuBackend, materials: int, least: int = 1) -> None:
        self.grid, self.backend = grid, backend
        _, height, width = grid.box
        self.total = count_layers(grid)
        self.held = min(self.total, max(least, int(PACKED_SHARE * self.total)))
        self.line = (width + 2) | 1  # odd, so that a column of cells is spread over the cache
        self.occupied = backend.zeros(self.held, height + 2, self.line)
        self.packed = aligned_zeros(backend, self.occupied.size * SLICES * materials)

    def batches(self) -> Iterator[tuple[int, int]]:
        """The lowest slice and the number of layers of each."""
        for first in range(0, self.total, self.held):
            yield first * SLICES, min(self.held, self.total - first)

    def occupy_all(self) -> None:
        self.occupied[:, 1:-1, 1 : 1 + self.grid.box[2]] = 1

    def fill_from(self, image: Array, bottom: int, count: int) -> None:
        self._move(image, bottom, count, adjoint=False)

    def empty_into(self, image: Array, bottom: int, count: int) -> None:
        """Add the layers to the image, and leave them zero."""
        self._move(image, bottom, count, adjoint=True)

    def _move(self, image: Array, bottom: int, count: int, adjoint: bool) -> None:
        slices, height, width = self.grid.box
        arguments = {
            "slices": slices, "height": height, "width": width, "bottom": bottom, "line": self.line,
            "image": image, "packed": self.packed, "occupied": self.occupied,
        }  # fmt: skip
        rows, defines = count * height, {"MATERIALS": len(image), "ADJOINT": adjoint}
        self.backend.launch_tasks("layers_pack", (rows, 1), min(rows, 2 * self.backend.threads), defines, arguments)
