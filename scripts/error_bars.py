"""The reported deviation over the one observed in independent scans, for every prior and solver."""

import logging
from pathlib import Path

import common
import numpy as np

import ctrecon
from ctrecon.penalties.base import REGISTRY

PRIORS = ["tv", "joint-tv", "log-sum", "log-sum-split", *(name for name in REGISTRY if name != "l1"), "none"]
CASES = {name: {"prior": name} for name in PRIORS} | {
    name: {"solver": name} for name in ("epd", "mocca", "lbfgs", "two-step")
}


def ratios(phantom: str | Path, scans: int, asked: int, **options: object) -> dict[str, np.ndarray]:
    """Reported over observed for each material, and the cost. Only the first `asked` scans report a deviation.

    Pixels are those in the object, and count by their rms. `regions` is the geometric mean of `each region`.
    """
    simulations = [ctrecon.simulate(phantom, "k_edge", seed=seed) for seed in range(scans)]
    results = [ctrecon.reconstruct(own.scan, uncertainty=n < asked, **options) for n, own in enumerate(simulations)]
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


def main() -> None:
    parser = common.parser(__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"default: all of {', '.join(CASES)}")
    parser.add_argument("--threads", type=int)
    arguments = parser.parse_args()
    logging.getLogger("ctrecon").setLevel(logging.ERROR)
    for name in arguments.cases or CASES:
        found = ratios("mouse", *((3, 1) if arguments.quick else (32, 6)), threads=arguments.threads, **CASES[name])
        cost = found.pop("cost")
        spans = "; ".join(f"{key} {values.min():.2f} to {values.max():.2f}" for key, values in found.items())
        print(f"{name}: {spans}; {cost:.1f} times the cost", flush=True)


if __name__ == "__main__":
    main()
