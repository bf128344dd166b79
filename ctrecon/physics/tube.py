"""Tube spectra from SpekPy. It is slow to load, so each one is cached on disk."""

import hashlib
from functools import cache
from importlib.metadata import version

import numpy as np

from ctrecon.errors import InputError
from ctrecon.io.assets import cache_folder
from ctrecon.io.output import atomic
from ctrecon.physics.materials import known_material

_ANODES = {
    "W": (10, 500),
    "Mo": (20, 50),
    "Rh": (20, 50),
    "Cr": (20, 50),
    "Cu": (20, 50),
    "Ag": (20, 50),
    "Au": (20, 50),
}


@cache
def tube_spectrum(kvp: float, anode: str, angle_deg: float) -> tuple[np.ndarray, np.ndarray]:
    """Energies, and the relative photons in each step, with no filter."""
    import xraylib

    elements = list(known_material(anode).elements)
    symbol = xraylib.AtomicNumberToSymbol(elements[0])
    if len(elements) > 1 or symbol not in _ANODES:
        raise InputError(f"anode: there is no model of {anode}; choose from {', '.join(_ANODES)}, or give a spectrum")
    low, high = _ANODES[symbol]
    if not low <= kvp <= high:
        raise InputError(f"kvp: a {symbol} anode is modelled from {low} to {high} kV, not at {kvp:g}; give a spectrum")
    key = hashlib.sha256(repr((kvp, symbol, angle_deg, version("spekpy"))).encode()).hexdigest()[:24]
    path = cache_folder() / f"{key}.npy"
    try:
        table = np.load(path)
    except (OSError, ValueError, EOFError):
        import spekpy

        with np.errstate(all="ignore"):
            table = np.array(spekpy.Spek(kvp=kvp, th=angle_deg, dk=0.5, targ=symbol).get_spectrum())
        table[1] /= table[1].sum()
        with atomic(path) as partial:
            np.save(partial, table)
    return table[0], table[1]
