"""The resolution that a result reports, beside the one seen in inserts of known size."""

import numpy as np

import ctrecon
from validation.anatomy import FINER, Body, beam

THRESHOLDS = (20, 34, 50, 65, 80)
SIZE, RADIUS = 160, 75  # of the image and of the water, in pixels of 1 mm
DIAMETERS = np.array([1.5, 2.2, 3.2, 4.7, 7, 10, 15, 22])  # mm
# About a fifth of water's attenuation, which is the contrast that the reported resolution is for.
CONTRASTS = {"water": 0.2, "bone": 0.12, "iodine": 0.005, "gadolinium": 0.004}


def inserts(materials: tuple[str, ...], chosen: str) -> tuple[Body, list[np.ndarray]]:
    """A water disc with inserts of the `chosen` material, more of the smaller ones; and the share of each size."""
    y, x = (np.indices((FINER * SIZE,) * 2) - (FINER * SIZE - 1) / 2) / FINER
    maps = {name: np.zeros_like(x) for name in materials} | {"water": 1.0 * (np.hypot(x, y) < RADIUS)}
    sizes = []
    for n, diameter in enumerate(DIAMETERS):
        angle, radii = 2 * np.pi * (3 * n % 8) / 8, (24, 37, 50, 63) if diameter < 6 else (50,)
        near = [np.hypot(x - radius * np.cos(angle), y - radius * np.sin(angle)) for radius in radii]
        sizes.append(np.clip((diameter / 2 - np.min(near, 0)) * FINER + 0.5, 0, 1))
        maps[chosen] = maps[chosen] + CONTRASTS[chosen] * sizes[-1]
    return Body(maps, 1.0), [Body({"share": size}, 1.0).truth["share"] for size in sizes]


def reported_and_seen(
    materials: tuple[str, ...], chosen: str, photons: float, **options: object
) -> tuple[float, float]:
    """Diameters in mm from which an insert keeps half its contrast. What is seen lies within `DIAMETERS`."""
    body, shares = inserts(materials, chosen)
    result = ctrecon.reconstruct(body.scan(beam(120, photons, THRESHOLDS)), **options)
    plain = np.hypot(*(np.indices((SIZE, SIZE)) - (SIZE - 1) / 2)) < RADIUS - 5
    contrast = result.materials[chosen] - np.median(result.materials[chosen][plain])
    kept = np.array([(contrast * share).sum() / (CONTRASTS[chosen] * share**2).sum() for share in shares])
    rising = np.minimum.accumulate(kept[::-1])[::-1]
    return result.resolution_mm[chosen], float(np.interp(0.5, rising, DIAMETERS))
