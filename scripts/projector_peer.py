"""Prints the seconds for one forward and one back projection, by whichever release of ctrecon is on the path.

python projector_peer.py SCAN.toml BACKEND THREADS
"""

import sys
import timeit

import numpy as np

import ctrecon
from ctrecon.projectors.choose import make_projector

try:
    from ctrecon.backend.selection import open_backend
except ImportError:  # the first release
    from ctrecon.selection import open_backend


def main() -> None:
    scan, backend = ctrecon.load_scan(sys.argv[1]), open_backend(sys.argv[2], threads=int(sys.argv[3]))
    pair = make_projector(scan.acquisitions[0].placement.geometry, scan.grid, backend)
    x = backend.array(np.random.default_rng(0).random((len(scan.materials), *scan.grid.shape), np.float32))
    print(min(timeit.repeat(lambda: float(pair.adjoint(pair.forward(x)).max()), number=1, repeat=3)))


if __name__ == "__main__":
    main()
