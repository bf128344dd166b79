"""The examples run as the manual says. The cluster's is in cli/test_batch.py, which starts a Slurm."""

import csv
import os
import re
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]


def run(folder, *command):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"}
    done = subprocess.run(command, cwd=folder, env=environment, capture_output=True, encoding="utf-8")
    assert done.returncode == 0, done.stderr
    return done


def test_k_edge_imaging(tmp_path):
    done = run(tmp_path, sys.executable, "-X", "utf8", ROOT / "examples" / "k_edge.py")
    means, errors = zip(*(map(float, pair) for pair in re.findall(r"(\S+) ± (\S+)", done.stdout)), strict=True)
    assert means == pytest.approx([12, 0, 6, 6], abs=0.15)
    assert all(0.01 <= error <= 0.06 for error in errors)
    assert done.stderr == ""
    assert {path.name for path in tmp_path.iterdir()} == {"k_edge.h5", "k_edge.html", "k_edge.png"}


def test_two_voltages_from_a_scanners_folders(tmp_path):
    run(tmp_path, "bash", ROOT / "examples" / "dual_voltage" / "run.sh")
    with open(tmp_path / "table.csv", encoding="utf-8-sig") as table:
        means = [float(row["mean_g_cm3"]) for row in csv.DictReader(table)]
    assert means == pytest.approx([1, 0, 0.5, 0.9, 0.75, 0.45], abs=0.04)  # water and bone in each region
    assert "Assumed" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_the_reference_is_up_to_date():
    run(ROOT, sys.executable, "scripts/make_reference.py", "--check")
