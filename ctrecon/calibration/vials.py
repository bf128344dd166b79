"""Tubes of known concentration in water, scanned beside the object."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctrecon.analysis.regions import select
from ctrecon.errors import InputError, about
from ctrecon.io.arguments import wrong
from ctrecon.physics.materials import Material, known_material
from ctrecon.projectors.geometry import Grid

_FORM = "X,Y,R,MATERIAL,MG_CM3, with the circle in mm"
_MOST_MG_CM3 = 2000
_MIDDLING_KEV = 60


@dataclass(frozen=True)
class Vial:
    x_mm: float
    y_mm: float
    radius_mm: float
    material: Material
    mg_cm3: float

    def __str__(self) -> str:
        return f"the vial at ({self.x_mm:g}, {self.y_mm:g}) mm"

    def contrast(self) -> float:
        """What its solute adds to the attenuation of water, as a share of that, at a middling energy."""
        return float(self.mg_cm3 / 1000 * self.material.at(_MIDDLING_KEV) / known_material("water").at(_MIDDLING_KEV))

    def inside(self, grid: Grid, share: float = 1.0) -> np.ndarray:
        """The pixels within that share of its radius, and at least one."""
        return select(grid, circle_mm=(self.x_mm, self.y_mm, max(share * self.radius_mm, 7.1 * grid.pixel)))


def read_vials(given: Any, materials: list[Material], grid: Grid) -> list[Vial]:
    """From one vial or a list of them. Each is a text as on the command line, or its five values."""
    if given is None:
        return []
    if not isinstance(given, Sequence):
        raise wrong("vial", f"{_FORM}, or a list of those", given)
    lone = isinstance(given, str) or (len(given) > 0 and not isinstance(given[0], Sequence))
    vials = [_vial(one, materials) for one in ([given] if lone else given)]
    for n, vial in enumerate(vials):
        with about("vial"):
            vial.inside(grid)
            for other in vials[:n]:
                if np.hypot(vial.x_mm - other.x_mm, vial.y_mm - other.y_mm) < max(vial.radius_mm, other.radius_mm):
                    raise InputError(f"{other} and {vial} overlap")
    return vials


def _vial(given: Any, materials: list[Material]) -> Vial:
    try:
        fields = given.split(",") if isinstance(given, str) else list(given)
        x, y, radius, mg_cm3 = (float(field) for field in (*fields[:3], fields[-1]))
        name = ",".join(fields[3:-1]).strip()  # NIST's names hold commas
    except (TypeError, ValueError, IndexError):
        raise wrong("vial", _FORM, given) from None
    if not (name and np.isfinite([x, y, radius]).all() and radius > 0):
        raise wrong("vial", _FORM, given)
    if not 0 <= mg_cm3 <= _MOST_MG_CM3:
        raise InputError(f"vial: the concentration should be from 0 to {_MOST_MG_CM3} mg/cm³, not {mg_cm3:g}")
    with about("vial"):
        named = next((material for material in materials if material.name == name), None)
        return Vial(x, y, radius, named or known_material(name), mg_cm3)
