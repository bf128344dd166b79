"""Starts ctrecon in other processes."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

from conftest import needs, on_loopback

COMMAND = [sys.executable, "-m", "ctrecon"]


def on_ranks(count, *words):
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    needs(mpiexec, "needs mpiexec")
    script = "exec " + shlex.join([mpiexec, "-n", str(count), *map(str, words)])
    return subprocess.run(on_loopback(script), capture_output=True, text=True, timeout=200)
