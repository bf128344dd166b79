"""Compares `cuda` with `cpu` in each geometry, for each solver, with pixels from half to four times the rays' spacing.

With the joseph projector the maps should agree to 0.1 %, and with auto the regions' means to 1 %. It needs a CUDA
device, and exits with status 1 if either is missed. The column `rounding` shows how far the CPU's own maps move when
the counts change by the rounding of single precision, which some solvers amplify.
"""

import argparse
import logging
import sys
from itertools import product

import common  # noqa: F401 (it puts `validation` on the path)

import ctrecon
from ctrecon.reconstruction import methods
from validation.gpu_agreement import GEOMETRIES, MAPS_BAR, MEANS_BAR, maps_apart, means_apart, nudged, simulation


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--geometries", nargs="+", choices=GEOMETRIES, default=GEOMETRIES)
    parser.add_argument("--ratios", nargs="+", type=float, default=[0.5, 1, 2, 4], help="of pixel to ray spacing")
    parser.add_argument("--solvers", nargs="+", choices=methods.names(), default=methods.names())
    parser.add_argument("--size", type=int, help="pixels across (default 32 in an image, and 16 in a volume)")
    parser.add_argument("--iterations", type=int, help="at most (default: until it has converged)")
    parser.add_argument("--precision", choices=("single", "double"), default="single")
    arguments = parser.parse_args()
    logging.getLogger("ctrecon").setLevel(logging.ERROR)
    print("geometry  ratio  solver    iterations  rounding  joseph: maps  auto takes  auto: means")
    missed = False
    for geometry, ratio, solver in product(arguments.geometries, arguments.ratios, arguments.solvers):
        simulated = simulation(geometry, ratio, arguments.size)
        scan = simulated.scan
        options = {"solver": solver, "iterations": arguments.iterations, "precision": arguments.precision}
        cpu = ctrecon.reconstruct(scan, backend="cpu", threads=1, **options)
        rounding = maps_apart(ctrecon.reconstruct(nudged(scan), backend="cpu", threads=1, **options), cpu)
        joseph = auto = ctrecon.reconstruct(scan, backend="cuda", **options)
        (taken,) = auto.settings["projectors"]
        if taken != "joseph":
            joseph = ctrecon.reconstruct(scan, backend="cuda", projector="joseph", **options)
        maps, means = maps_apart(joseph, cpu), means_apart(simulated, auto, cpu)
        within = maps <= MAPS_BAR and means <= MEANS_BAR
        missed |= not within
        figures = f"{cpu.iterations:<12}{rounding:<10.4%}{maps:<14.4%}{taken:<12}{means:.4%}"
        print(f"{geometry:<10}{ratio:<7g}{solver:<10}{figures}{'' if within else '  MISSED'}", flush=True)
    return 1 if missed else 0


if __name__ == "__main__":
    sys.exit(main())
