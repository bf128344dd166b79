"""Two ranks, and each route that their sums can take."""

import sys
from importlib.util import find_spec
from pathlib import Path

from conftest import needs
from launchers import on_ranks


def test_sums_over_ranks(counters, write_scan):
    """It needs the emulated device, whose memory any MPI can read."""
    needs(find_spec("mpi4py"), "needs mpi4py")
    run = on_ranks(
        2, sys.executable, "-m", "mpi4py", Path(__file__).parents[1] / "files" / "device_ranks.py", write_scan()
    )
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("all routes agree") == 2
