"""Small scans of each geometry at any ratio of pixel to ray spacing, and how far two results of one lie apart."""

import tempfile
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import tomli_w

import ctrecon

GEOMETRIES = ("parallel", "fan", "cone", "helical")
MAPS_BAR, MEANS_BAR = 1e-3, 1e-2  # between `cuda` and `cpu`: with the joseph projector, and with auto
_WIDTH_MM = 96
_CONE = {"source_axis_mm": 300, "source_detector_mm": 500}


@cache
def simulation(geometry: str, ratio: float, size: int | None = None) -> Any:
    """Lopsided water with an iodine insert, on `size` pixels across that are `ratio` times the rays' spacing."""
    volume = geometry in ("cone", "helical")
    size = size or (16 if volume else 32)
    pixel, dims = _WIDTH_MM / size, 3 if volume else 2
    shapes = [
        {"name": "water", "centre_mm": [2, -1, 0][:dims], "size_mm": [82, 72, 46][:dims], "g_cm3": {"water": 1.0}},
        {"name": "iodine", "centre_mm": [15, 9, 2][:dims], "size_mm": [32, 30, 30][:dims], "g_cm3": {"iodine": 0.01}},
    ]
    phantom = {
        "materials": ["water", "iodine"],
        "image": {"shape": [size * 5 // 8, size, size][-dims:], "pixel_mm": pixel},
        "shape": [shape | {"kind": "ellipse"} for shape in shapes],
    }
    keys: dict[str, Any] = {"pitch_mm": pixel / ratio}
    if geometry != "parallel":
        pitch = pixel / ratio * _CONE["source_detector_mm"] / _CONE["source_axis_mm"]
        keys = _CONE | {"geometry": "cone" if volume else "fan", "pitch_mm": pitch}
    keys["column_count"] = int(np.ceil(1.05 * size * ratio))
    if geometry == "helical":
        keys |= {"curved": True, "turns": 2, "feed_mm_per_turn": 30, "row_count": int(np.ceil(36 / pixel * ratio))}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "phantom.toml")
        path.write_text(tomli_w.dumps(phantom), encoding="utf-8")
        return ctrecon.simulate(path, "k_edge", **keys)


def nudged(scan: Any) -> Any:
    """The scan with each count changed by about the rounding of single precision."""
    description = scan.description
    (keys,) = description["acquisition"]
    change = 1e-7 * np.random.default_rng(0).standard_normal(keys["counts"].shape)
    acquisition = keys | {"counts": keys["counts"] * (1 + change)}
    return ctrecon.Scan(description["materials"], description["image"], [acquisition])


def maps_apart(found: Any, wanted: Any) -> float:
    """The largest rms difference of a map, over that map's rms."""
    pairs = zip(found.materials.values(), wanted.materials.values(), strict=True)
    return max(float(np.linalg.norm(a - b) / np.linalg.norm(b)) for a, b in pairs)


def means_apart(simulated: Any, found: Any, wanted: Any) -> float:
    """The largest relative difference in a region's mean, over the materials that are truly in each region."""
    return max(
        abs(float(found.materials[name][mask].mean() / wanted.materials[name][mask].mean()) - 1)
        for mask in simulated.regions.values()
        for name, truth in simulated.truth.items()
        if truth[mask].mean() > 0.1 * truth.max()
    )
