"""Phantoms: TOML files of shapes whose densities add."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from scipy.ndimage import binary_erosion

from ctrecon.errors import InputError, about, suggest
from ctrecon.io import assets
from ctrecon.io.schema import Count, Keys, Number, OneOrMore, Positive, WholeNumber
from ctrecon.io.text import read_toml
from ctrecon.physics.shapes import Shape
from ctrecon.physics.speckle import Ground, scatter_specks
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.scan.description import ImageKeys, MaterialList
from ctrecon.scan.hardware import build_materials

_FACE = ((-1 / 3, 0), (0, 1 / 3), (1 / 3, -1 / 3))  # points on a pixel, along its columns and rows
_MOST_SPECKS = 10_000  # in one shape


class SpeckleKeys(Keys):
    count: Annotated[Count, Field(le=_MOST_SPECKS)]
    size_mm: Annotated[list[Positive], OneOrMore, Field(min_length=1, max_length=2)]
    g_cm3: Annotated[dict[str, Number], Field(min_length=1)]
    seed: Annotated[WholeNumber, Field(ge=0)] = 0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.size_mm[0] > self.size_mm[-1]:
            raise ValueError(f"size_mm is the least width and then the greatest, not {self.size_mm}")
        return self


class ShapeKeys(Keys):
    kind: Literal["ellipse", "cylinder", "box"]
    size_mm: Annotated[list[Positive], Field(min_length=2, max_length=3)]
    centre_mm: Annotated[list[Number], Field(min_length=2, max_length=3)] = Field(default_factory=lambda: [0.0, 0.0])
    angle_deg: Number = 0
    g_cm3: dict[str, Number]
    name: str | None = None
    margin_pixels: Annotated[WholeNumber, Field(ge=0, le=100)] = 2
    speckle: SpeckleKeys | None = None


class PhantomKeys(Keys):
    materials: MaterialList
    image: ImageKeys = Field(default_factory=ImageKeys)
    shape: Annotated[list[ShapeKeys], OneOrMore, Field(min_length=1, max_length=10_000)]


class Phantom:
    def __init__(self, name: str | Path) -> None:
        self.path = assets.find("phantoms", name)
        self.description = read_toml(self.path)
        with about(self.path):
            self.keys = keys = PhantomKeys.parse(self.description)
            self.materials = build_materials(keys.materials, self.path.parent)
            names = [material.name for material in self.materials]
            for n, shape in enumerate(keys.shape):
                tables = {"g_cm3": shape.g_cm3, "speckle.g_cm3": shape.speckle.g_cm3 if shape.speckle else {}}
                for key, densities in tables.items():
                    for unknown in densities.keys() - names:
                        raise InputError(
                            f"shape[{n}].{key}: {unknown!r} is not in materials. {suggest(unknown, names)}"
                        )
        self.densities = np.array([[shape.g_cm3.get(name, 0) for shape in keys.shape] for name in names], float)
        self.shapes = [
            Shape(s.kind, tuple(v / 10 for v in s.centre_mm), tuple(v / 10 for v in s.size_mm), np.radians(s.angle_deg))
            for s in keys.shape
        ]
        self.specks: list[tuple[Shape, np.ndarray]] = []  # each with its densities [material]
        for n, shape in enumerate(keys.shape):
            if shape.speckle:
                with about(f"{self.path}: shape[{n}].speckle"):
                    self.specks += self._specks_of(n, shape.speckle)

    def _specks_of(self, index: int, keys: SpeckleKeys) -> list[tuple[Shape, np.ndarray]]:
        """They keep clear of later shapes, so that gas stays empty and a vessel keeps its stated densities."""
        random = np.random.default_rng([keys.seed, index])
        widths = (keys.size_mm[0] / 10, keys.size_mm[-1] / 10)
        specks = scatter_specks(self.shapes[index], self.shapes[index + 1 :], keys.count, widths, random)
        densities = np.array([keys.g_cm3.get(material.name, 0) for material in self.materials], float)
        ground, placed = Ground(self.shapes[: index + 1], self.densities.T[: index + 1], specks), []
        for n, speck in enumerate(specks):
            drawn = densities if random.random() < 0.5 else -densities
            if (change := ground.add(n, drawn)) is None:
                raise InputError("g_cm3: whether it is added or subtracted, a speck could make a density negative")
            placed.append((speck, change))
        return placed

    def radius(self) -> float:
        """Of a cylinder about the axis that holds every shape, in cm."""
        return float(max(math.hypot(*shape.centre[:2]) + shape.radius() for shape in self.shapes))

    def through(self, beams: Beams) -> np.ndarray:
        """Line integrals [material, view, pixel] in g/cm²: exact chords, averaged over each pixel's face."""
        rise = beams.up if beams.rows > 1 else np.zeros_like(beams.up)
        chords = np.zeros((len(self.shapes), beams.views, beams.rows, beams.columns))
        texture = np.zeros((len(self.materials), *chords.shape[1:]))
        for across, up in _FACE:
            rays = replace(beams, centre=beams.centre + across * beams.across + up * rise).rays()
            chords += [shape.chords(*rays) for shape in self.shapes]
            if self.specks:
                texture += self._through_specks(*np.broadcast_arrays(*rays))
        lines = np.tensordot(self.densities / len(_FACE), chords, 1) + texture / len(_FACE)
        return lines.reshape(-1, beams.views, beams.pixels)

    def _through_specks(self, points: np.ndarray, directions: np.ndarray) -> np.ndarray:
        """Most rays miss any one speck, so chords are found only for those that pass near it, as seen along z."""
        lines = np.zeros((len(self.materials), *points.shape[:-1]))
        dx, dy = directions[..., 0].copy(), directions[..., 1].copy()
        moment, length = points[..., 0] * dy - points[..., 1] * dx, np.hypot(dx, dy)
        for speck, densities in self.specks:
            near = np.nonzero(np.abs(moment - speck.centre[0] * dy + speck.centre[1] * dx) <= speck.radius() * length)
            chords = speck.chords(points[near], directions[near])
            for line, density in zip(lines, densities, strict=True):
                line[near] += density * chords
        return lines

    def draw(self, grid: Grid) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The maps, and a mask for each named shape: its inside, a margin clear of its edge and of later shapes."""
        maps = np.zeros((len(self.materials), *grid.shape), np.float32)
        masks: dict[str, np.ndarray] = {}
        for shape, keys, densities in zip(self.shapes, self.keys.shape, self.densities.T, strict=True):
            coverage = shape.coverage(grid)
            for image, density in zip(maps, densities.tolist(), strict=True):
                image += density * coverage
            for mask in masks.values():
                mask &= coverage == 0
            if keys.name:
                masks[keys.name] = (coverage == 1) | masks.get(keys.name, False)
        for speck, densities in self.specks:  # they are part of their shape, and so leave its mask whole
            maps += np.multiply.outer(densities, speck.coverage(grid))
        for name, mask in masks.items():
            if margin := min(keys.margin_pixels for keys in self.keys.shape if keys.name == name):
                masks[name] = binary_erosion(mask, iterations=margin, border_value=1)
        images = {material.name: image for material, image in zip(self.materials, maps, strict=True)}
        return images, {name: mask for name, mask in masks.items() if mask.any()}
