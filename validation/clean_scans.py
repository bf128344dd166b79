"""Scans with nothing wrong, on which cleaning and its checks must stay quiet."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ctrecon
from ctrecon.physics.materials import known_material
from validation import bodies, measures
from validation.anatomy import beam

Maker = Callable[[], ctrecon.Scan]
_FLAT = ("contrast", "disc", "four_materials", "head", "mouse", "trunk")


def tube_of_bone(x_mm: float, diameter_mm: float, wall_mm: float, photons: float = 2e5) -> ctrecon.Scan:
    """In water. Near the axis its wall makes ridges that stand still, or nearly, as those of a faulty pixel do."""
    wall, bore = {"bone": 1.8, "water": -1.0}, {"bone": -1.8, "water": 1.0}
    listed = [(0, 0, 110, {"water": 1.0}), (-30, 14, 16, {"iodine": 0.008})]
    listed += [(x_mm, 0, diameter_mm, wall), (x_mm, 0, diameter_mm - 2 * wall_mm, bore)]
    return bodies.discs(96, 1.25, listed).scan(beam(120, photons, (20, 34, 50, 65, 80)))


def centred_discs(discs: list[tuple[float, dict[str, float]]], axis: float) -> tuple[np.ndarray, dict[str, Any]]:
    """Counts and the other keys of a scan of discs (diameter in mm, densities) whose chords are exact."""
    energies, pitch_mm = np.array([40.0, 70.0]), 0.83
    offsets, depth = (np.arange(151) - axis) * pitch_mm, np.zeros((2, 151))
    for diameter, densities in discs:
        chords_cm = 0.2 * np.sqrt(np.maximum((diameter / 2) ** 2 - offsets**2, 0))
        for name, density in densities.items():
            material = known_material(name)
            depth += density * np.outer(np.interp(energies, material.energies, material.values), chords_cm)
    counts = np.random.default_rng(0).poisson(1e5 * np.exp(-depth)[:, None], (2, 90, 151)).astype(float)
    keys = {"axes": ["bin", "view", "column"], "geometry": "parallel", "pitch_mm": pitch_mm, "axis_column": axis}
    return counts, keys | {"angles_deg": np.arange(90) * 2.0, "spectra": np.c_[energies, 1e5 * np.eye(2)]}


def simulated() -> Iterator[tuple[str, Maker]]:
    def made(phantom: str, scanner: str, **changes: object) -> ctrecon.Scan:
        return ctrecon.simulate(phantom, scanner, **changes).scan

    for name, (phantom, scanner, changes) in measures.PHANTOMS.items():
        yield name, partial(made, phantom, scanner, **changes)
    for phantom in _FLAT:
        yield f"{phantom}, no noise", partial(made, phantom, "photon_counting", noise=False)
        yield f"{phantom}, 1,000 photons", partial(made, phantom, "k_edge", photons=1e3)
        yield f"{phantom}, with a flat", partial(made, phantom, "k_edge", flat_frames=200)
    for name, make in bodies.SCANS.items():
        yield name, lambda make=make: make()[1]
    for place in ((0, 14, 1.5), (0, 36, 1.5), (0, 80, 3), (0.7, 50, 2), (3, 90, 4), (5, 24, 3)):
        yield "tube of bone at {} mm, {} by {} mm".format(*place), partial(tube_of_bone, *place, 2e6)


def measured(data: Path) -> Iterator[tuple[str, Maker]]:
    """Those of the outside data that come with a description."""
    for path in sorted(data.glob("*/scan*.toml")):
        yield str(path.relative_to(data)), partial(ctrecon.load_scan, path)
    yield "tooth", partial(measures.single_energy, data, "tooth")
