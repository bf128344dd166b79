"""Sound scans of one object in several geometries, and the mishaps of a lab done to their counts."""

from dataclasses import dataclass, replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, Self

import numpy as np
import tomli_w

import ctrecon
from ctrecon.simulation.simulator import Simulation

HOLDER = {"kind": "ellipse", "centre_mm": [58, -22], "size_mm": [12, 26], "g_cm3": {"water": 1.3}}
STEEL_LIKE = {"kind": "ellipse", "centre_mm": [-17, -9], "size_mm": [12, 12], "g_cm3": {"iodine": 9.0}}
EXTRAS = {"holder": [HOLDER], "metal": [STEEL_LIKE], "": []}
GEOMETRIES = ("fan", "cone")


@cache
def _simulated(geometry: str, scanner: str, extra: str, move: tuple[float, ...], changes: tuple) -> Simulation:
    """`move` is the object's turn in degrees, and then its shift along x, y and z in mm."""
    dims, (degrees, *shift) = 3 if geometry == "cone" else 2, move
    cos, sin = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))

    def shape(name: str, x: float, y: float, z: float, size: list[float], densities: dict[str, float]) -> dict:
        centre = np.add([x * cos - y * sin, x * sin + y * cos, z], shift)[:dims].tolist()
        place = {"centre_mm": centre, "size_mm": size[:dims], "angle_deg": 25 + degrees}
        return {"name": name, "kind": "ellipse", "g_cm3": densities, "margin_pixels": 1} | place

    shapes = [shape("water", -2, 1, 0, [80, 66, 30], {"water": 1.0})]
    shapes += [shape("iodine", 12, 8, 1, [22, 20, 16], {"iodine": 0.009})]
    shapes += [more | {"size_mm": [*more["size_mm"], 20][:dims]} for more in EXTRAS[extra]]
    shapes = [one | {"centre_mm": [*one["centre_mm"], 0][:dims]} for one in shapes]
    image = {"shape": [18, 48, 48], "pixel_mm": 2.0} if dims == 3 else {"shape": [64, 64], "pixel_mm": 1.5}
    keys = {"geometry": geometry, "view_count": 60 if dims == 3 else 140} | dict(changes)
    with TemporaryDirectory() as folder:
        phantom = Path(folder) / "phantom.toml"
        phantom.write_text(tomli_w.dumps({"materials": ["water", "iodine"], "image": image, "shape": shapes}))
        return ctrecon.simulate(phantom, scanner, **keys)


@dataclass(frozen=True)
class Trial:
    simulation: Simulation
    acquisitions: list[dict[str, Any]]

    @classmethod
    def of(
        cls,
        geometry: str,
        scanner: str = "photon_counting",
        extra: str = "",
        move: tuple[float, ...] = (0, 0, 0, 0),
        **changes: Any,
    ) -> Self:
        simulation = _simulated(geometry, scanner, extra, move, tuple(changes.items()))
        return cls(simulation, simulation.scan.description["acquisition"])

    @property
    def counts(self) -> np.ndarray:
        """A copy, as [bin, view, row, column]."""
        return self.acquisitions[0]["counts"].astype(float)

    def flat(self, frames: int = 100) -> np.ndarray:
        bins, _, *detector = self.counts.shape
        air = self.simulation.scan.acquisitions[0].stated_open_beam().reshape(bins, 1, 1, 1)
        return np.random.default_rng(5).poisson(air, (bins, frames, *detector)).astype(float)

    def having(self, **changes: Any) -> Self:
        """With keys changed, or removed by None."""
        listed = [{k: v for k, v in (keys | changes).items() if v is not None} for keys in self.acquisitions]
        return replace(self, acquisitions=listed)

    def dimmed(self, gains: np.ndarray) -> Self:
        """With that share of the beam in each view."""
        return self.having(counts=np.random.default_rng(6).binomial(self.counts.astype(int), gains[:, None, None]))

    def columns(self, first: int, stop: int | None) -> Self:
        """As a narrower detector would have seen it."""
        counts = self.counts
        return self.having(counts=counts[..., first:stop], axis_column=(counts.shape[-1] - 1) / 2 - first)

    def scan(self, default_image: bool = False) -> ctrecon.Scan:
        description = self.simulation.scan.description
        return ctrecon.Scan(description["materials"], {} if default_image else description["image"], self.acquisitions)

    def errors(self, result: ctrecon.Result) -> np.ndarray:
        """Each map's RMSE in mg/cm³, over the regions, which stop a pixel short of every edge."""
        inside = np.any(list(self.simulation.regions.values()), 0)
        pairs = ((result.materials[name], truth) for name, truth in self.simulation.truth.items())
        return np.array([1000 * np.sqrt(np.mean((found - truth)[inside] ** 2)) for found, truth in pairs])
