"""Brings a run's images to the host as maps: cut to the image that was asked for, and on the ranks that want them."""

from math import prod

import numpy as np

from ctrecon.arrays import Array
from ctrecon.model.problem import Problem
from ctrecon.slabs import SlabArray, collect
from ctrecon.slabs.scratch import Scratch

MOST_STACK_BYTES = 64 << 20  # a larger stack of maps waits in a scratch file


class Collector:
    """Without `everywhere`, the first rank alone gets the maps. Every rank must make each call."""

    def __init__(self, problem: Problem, everywhere: bool) -> None:
        self.problem, self.everywhere = problem, everywhere
        self.receives = everywhere or problem.ranks.rank == 0
        self.shape = (len(problem.materials), *problem.reading.image.shape)

    def collect(self, x: Array) -> np.ndarray | None:
        if not (self.receives or isinstance(x, SlabArray)):
            return None
        maps = collect(x, self.problem.reading.window, self.everywhere)
        return maps if self.receives else None

    def maps(self, x: Array) -> dict[str, np.ndarray]:
        return {} if (maps := self.collect(x)) is None else self.by_name(maps)

    def by_name(self, maps: np.ndarray) -> dict[str, np.ndarray]:
        return {material.name: image for material, image in zip(self.problem.materials, maps, strict=True)}


class Stack:
    """An array of single precision that is filled and read one slice at a time, and may be larger than the memory."""

    def __init__(self, shape: tuple[int, ...]) -> None:
        self.shape, self.slice_bytes = shape, 4 * prod(shape[-2:])
        self.held = np.empty(shape, np.float32) if 4 * prod(shape) <= MOST_STACK_BYTES else None
        self.scratch = Scratch()

    def put(self, place: tuple[int, ...], image: np.ndarray) -> None:
        """`place` is along all axes but the last two."""
        if self.held is None:
            self.scratch.write(self._offset(place), np.asarray(image, np.float32))
        else:
            self.held[place] = image

    def get(self, place: tuple[int, ...]) -> np.ndarray:
        if self.held is None:
            return self.scratch.read(self._offset(place), np.empty(self.shape[-2:], np.float32))
        return self.held[place]

    def array(self) -> np.ndarray:
        return self.scratch.mapped(self.shape, np.dtype(np.float32)) if self.held is None else self.held

    def _offset(self, place: tuple[int, ...]) -> int:
        return int(np.ravel_multi_index(place, self.shape[:-2])) * self.slice_bytes
