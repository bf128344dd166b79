"""The reported deviation over the one observed in independent scans."""

from pathlib import Path

import numpy as np

import ctrecon


def ratios(phantom: str | Path, scans: int, asked: int, **options: object) -> dict[str, np.ndarray]:
    """Reported over observed for each material, and the cost. Only the first `asked` scans report a deviation.

    Pixels are those in the object, and count by their rms. `regions` is the geometric mean of `each region`.
    """
    simulations = [ctrecon.simulate(phantom, "k_edge", seed=seed) for seed in range(scans)]
    results = [ctrecon.reconstruct(made.scan, uncertainty=n < asked, **options) for n, made in enumerate(simulations)]
    masks, inside = simulations[0].regions.values(), sum(simulations[0].truth.values()) > 0.1
    pixels, regions = [], []
    for name in results[0].materials:
        observed = np.var([result.materials[name][inside] for result in results], 0, ddof=1).mean()
        pixels.append(np.mean([result.uncertainty[name][inside] ** 2 for result in results[:asked]]) / observed)
        measured = np.array([[result.region(mask)[name][:2] for mask in masks] for result in results])
        regions.append(np.mean(measured[:asked, :, 1] ** 2, 0) / measured[..., 0].var(0, ddof=1))
    return {
        "pixels": np.sqrt(pixels),
        "regions": np.exp(np.log(regions).mean(1) / 2),
        "each region": np.sqrt(regions),
        "cost": np.median([result.solve_seconds / result.history["seconds"][-1] for result in results[:asked]]),
    }
