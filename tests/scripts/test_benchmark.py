"""The benchmark's parts that need no peer still run. Nothing here judges a time."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from conftest import on_loopback

SCRIPT = Path(__file__).resolve().parents[2] / "scripts" / "benchmark.py"


def rows(*words):
    done = subprocess.run([sys.executable, SCRIPT, "--quick", *words], capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stdout + done.stderr
    return {first: rest for first, *rest in (re.split(r" {2,}", line.strip()) for line in done.stdout.splitlines())}


def test_eight_gpus_hold_a_full_size_volume():
    peak, plan = rows("full_size")["1024³, 1440 views: on each of 8 GPUs of 80.0 GB"]
    assert float(peak.removesuffix(" GB")) < 80
    assert plan.endswith("with a slab of the volume on each rank")


@pytest.mark.slow
def test_the_parts_on_volumes(data, tmp_path):
    on_loopback("")  # which the ranks need
    found = rows("--data", data, "--scans", tmp_path, "converged", "two_step", "large", "ranks", "cone_projector")
    assert abs(float(found["mean of iodine in its region, from the truth"][0].rstrip("%"))) < 5
    assert float(found["water at the centre"][0]) == pytest.approx(1, abs=0.03)
    assert float(found["the maps differ by"][0].rstrip("%")) < 1
    assert (tmp_path / "cone32" / "scan.toml").exists()
