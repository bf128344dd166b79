"""Scans with nothing wrong, on which cleaning and its checks must stay quiet."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import ctrecon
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
