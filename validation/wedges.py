"""Step wedges from SpekPy and xraylib alone, with none of the code that fits them."""

import numpy as np
import spekpy
import xraylib

DENSITIES = {"Al": 2.699, "Cu": 8.96, "Sn": 7.31, "Ti": 4.54, "H2O": 1.0, "CsI": 4.51, "Gd2O2S": 7.32, "CdTe": 5.85}


def _passed(name: str, energies: np.ndarray, mm: np.ndarray | float) -> np.ndarray:
    per_mm = np.array([xraylib.CS_Total_CP(name, energy) for energy in energies.tolist()]) * DENSITIES[name] / 10
    return np.exp(-np.multiply.outer(mm, per_mm))


def transmissions(
    material: str,
    mm: np.ndarray,
    kvp: float,
    filters: dict[str, float],
    sensor: str,
    thresholds: tuple = (),
    floor: float = 0.03,
) -> np.ndarray:
    """[thickness, bin], for 0.5 mm of a sensor that integrates or, given thresholds, counts with 15 % in a tail."""
    energies, photons = spekpy.Spek(kvp=kvp, th=20, dk=1).get_spectrum()
    photons = photons * (1 - _passed(sensor, energies, 0.5))
    for name, thickness in filters.items():
        photons = photons * _passed(name, energies, thickness)
    weights = energies[:, None]
    if thresholds:
        above = 0.85 / (1 + np.exp((thresholds - weights) / 2)) + 0.15 * (1 - thresholds / weights).clip(0)
        weights = -np.diff(above, append=0)
    weights = weights * photons[:, None]
    return (1 - floor) * _passed(material, energies, mm) @ weights / weights.sum(0) + floor


WEDGES = {  # the material and its thickest plate; then the voltage, filters, sensor and thresholds
    "Al, 60 kV": ("Al", 40, 60, {"Al": 1.0}, "CsI"),
    "Al, 140 kV behind tin": ("Al", 40, 140, {"Al": 3.0, "Sn": 0.4}, "Gd2O2S"),
    "Cu, 100 kV behind titanium": ("Cu", 6, 100, {"Ti": 0.9}, "CsI"),
    "water, 80 kV behind copper": ("H2O", 250, 80, {"Cu": 0.3}, "Gd2O2S"),
    "Al, 120 kV in four bins": ("Al", 50, 120, {"Al": 6.0}, "CdTe", (20, 35, 55, 85)),
}


def held_out(name: str, noise: float = 0.003) -> tuple[float, list[str]]:
    """The rms error in −ln T between eight noisy plates, and the fit's warnings."""
    import ctrecon

    material, thickest, kvp, *beam = WEDGES[name]
    mm = thickest * np.geomspace(0.05, 1, 15)
    true = transmissions(material, mm, kvp, *beam)
    seen = true[::2] * np.exp(noise * np.random.default_rng(0).standard_normal(true[::2].shape))
    found = ctrecon.calibrate(wedge=np.column_stack([mm[::2], seen]), material=material, kvp=kvp, predict=mm[1::2])
    return float(np.sqrt(np.mean(np.log(found.predicted[:, 1:] / true[1::2]) ** 2))), found.warnings
