"""Phantoms: TOML files of shapes whose densities add."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy.ndimage import binary_erosion

from ctrecon.errors import InputError, about, suggest
from ctrecon.io import assets
from ctrecon.io.schema import Keys, Number, OneOrMore, Positive
from ctrecon.io.text import read_toml
from ctrecon.physics.shapes import Shape
from ctrecon.projectors.geometry import Beams, Grid
from ctrecon.scan.description import ImageKeys, MaterialList
from ctrecon.scan.hardware import build_materials

_FACE = ((-1 / 3, 0), (0, 1 / 3), (1 / 3, -1 / 3))  # points on a pixel, along its columns and rows


class ShapeKeys(Keys):
    kind: Literal["ellipse", "cylinder", "box"]
    size_mm: Annotated[list[Positive], Field(min_length=2, max_length=3)]
    centre_mm: Annotated[list[Number], Field(min_length=2, max_length=3)] = Field(default_factory=lambda: [0.0, 0.0])
    angle_deg: Number = 0
    g_cm3: dict[str, Number]
    name: str | None = None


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
                for unknown in shape.g_cm3.keys() - names:
                    raise InputError(f"shape[{n}].g_cm3: {unknown!r} is not in materials. {suggest(unknown, names)}")
        self.densities = np.array([[shape.g_cm3.get(name, 0) for shape in keys.shape] for name in names], float)
        self.shapes = [
            Shape(s.kind, tuple(v / 10 for v in s.centre_mm), tuple(v / 10 for v in s.size_mm), np.radians(s.angle_deg))
            for s in keys.shape
        ]

    def radius(self) -> float:
        """Of a cylinder about the axis that holds every shape, in cm."""
        halves = (math.hypot(*s.size[:2]) / 2 if s.kind == "box" else max(s.size[:2]) / 2 for s in self.shapes)
        return float(max(math.hypot(*s.centre[:2]) + half for s, half in zip(self.shapes, halves, strict=True)))

    def through(self, beams: Beams) -> np.ndarray:
        """Line integrals [material, view, pixel] in g/cm²: exact chords, averaged over each pixel's face."""
        rise = beams.up if beams.rows > 1 else np.zeros_like(beams.up)
        chords = np.zeros((len(self.shapes), beams.views, beams.rows, beams.columns))
        for across, up in _FACE:
            rays = replace(beams, centre=beams.centre + across * beams.across + up * rise).rays()
            chords += [shape.chords(*rays) for shape in self.shapes]
        return np.tensordot(self.densities / len(_FACE), chords, 1).reshape(-1, beams.views, beams.pixels)

    def draw(self, grid: Grid) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
        """The maps, and a mask for each named shape: its inside, two pixels clear of its edge and of later shapes."""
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
        masks = {name: binary_erosion(mask, iterations=2, border_value=1) for name, mask in masks.items()}
        images = {material.name: image for material, image in zip(self.materials, maps, strict=True)}
        return images, {name: mask for name, mask in masks.items() if mask.any()}
