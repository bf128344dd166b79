"""Stopping a run, and going on with it."""

import os
import signal
import subprocess
import time

import numpy as np
import pytest
from conftest import apart, counts_of, remade, simulated
from launchers import COMMAND

import ctrecon


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
@pytest.mark.slow(but_for=["9", "15"])
def test_a_killed_run_resumes_to_the_unbroken_result(number, cli, write_scan, tmp_path):
    words = ["reconstruct", str(write_scan()), "-o", str(tmp_path / "out.h5"), "--iterations=150", "--tolerance=0"]
    words += ["--checkpoint-every=2"] * (number == signal.SIGKILL)
    with subprocess.Popen([*COMMAND, *words], stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True) as run:
        next(line for line in run.stdout if line.startswith("Iteration 10:"))
        time.sleep(0.013)
        run.send_signal(number)
        error = run.communicate()[1]
    assert (run.returncode == -number) if number == signal.SIGKILL else (run.returncode == 1 and "--resume" in error)
    assert not (tmp_path / "out.h5").exists()
    assert "Resuming after" in cli(*words, "--resume")
    assert (
        apart(ctrecon.load_result(tmp_path / "out.h5"), ctrecon.reconstruct(write_scan(), iterations=150, tolerance=0))
        == 0
    )


METHODS = [
    {"prior": "log-sum", "nonnegative": True, "mean": True},
    {"prior": "lp", "tolerance": 0},
    {"solver": "epd", "prior": "mcp"},
    {"solver": "mocca", "inner": 2},
    {"solver": "lbfgs"},
    {"published": True, "sigma": 100},
]
LONG_DEFAULT = {"tolerance": 0, "iterations": 40}  # the default prior keeps its lines after 30


@pytest.mark.parametrize(
    ("options", "stop"),
    [
        *((options, stop) for options in METHODS for stop in (5, 14, 19)),
        ({}, 5),
        *((LONG_DEFAULT, stop) for stop in (5, 29, 30, 33)),
    ],
    ids=str,
)
def test_every_solver_resumes_exactly(options, stop, tmp_path):
    def interrupt(state):
        if state.iteration == stop:
            raise KeyboardInterrupt

    options = {"iterations": 24} | options
    with pytest.raises(KeyboardInterrupt):
        ctrecon.reconstruct(
            simulated().scan, checkpoint=tmp_path / "c.h5", checkpoint_every=1, callback=interrupt, **options
        )
    resumed, unbroken = (
        ctrecon.reconstruct(simulated().scan, **options, **more)
        for more in ({"checkpoint": tmp_path / "c.h5", "resume": True}, {})
    )
    assert apart(resumed, unbroken) == 0
    assert np.array_equal(resumed.history["objective"], unbroken.history["objective"])


def test_a_checkpoint_of_something_else_is_refused(tmp_path):
    options = {"checkpoint": tmp_path / "c.h5", "checkpoint_every": 1, "resume": True, "iterations": 2}
    ctrecon.reconstruct(simulated().scan, **options)
    with pytest.raises(ctrecon.InputError, match="other settings: strength was 1"):
        ctrecon.reconstruct(simulated().scan, strength=2, **options)
    counts = counts_of(simulated())
    counts[0, 5, 0, 5] += 1
    for scan in (
        remade(simulated(), counts=counts),
        remade(simulated(), axis_column=23),
        remade(simulated(), scatter=0.01),
    ):
        with pytest.raises(ctrecon.InputError, match="another scan"):
            ctrecon.reconstruct(scan, **options)
    os.truncate(tmp_path / "c.h5", 2000)
    with pytest.raises(ctrecon.InputError, match="damaged"):
        ctrecon.reconstruct(simulated().scan, **options)
