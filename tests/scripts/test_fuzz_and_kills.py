"""A few of the inputs of scripts/fuzz.py for each parser, and a few of the kills of scripts/kill_commands.py."""

import subprocess
import sys
from pathlib import Path
from random import Random

import pytest
from conftest import needs

from ctrecon.errors import InputError
from validation.fuzzing.harness import BYTES, fuzz

SCRIPTS = Path(__file__).parents[2] / "scripts"


@pytest.fixture(autouse=True)
def on_linux():
    needs(sys.platform == "linux", "needs Linux")


def script(name, *words):
    run = subprocess.run([sys.executable, SCRIPTS / name, *words], capture_output=True, text=True)
    assert run.returncode == 0, run.stdout + run.stderr
    return run.stdout


def test_any_input_gives_data_or_an_input_error():
    assert "0 faults in 380 inputs" in script("fuzz.py", "--count", "20")


@pytest.mark.parametrize(("target", "seed"), [("table", "5029"), ("phantom", "6046")], ids=["vast energy", "deep key"])
def test_hard_inputs_are_refused(target, seed):
    assert "0 data, 1 refused, 0 fault" in script("fuzz.py", target, "--first", seed, "--count", "1")


def test_the_fuzzer_sees_each_kind_of_fault(tmp_path):
    def refuse():
        raise InputError("no")

    def spin():
        while True:
            pass

    reads = [int, refuse, lambda: 1 / 0, lambda: bytearray(2 * BYTES), spin, int]

    def target(folder, random):
        return reads[[Random(n).random() for n in range(6)].index(random.random())] if random else int

    found = fuzz(target, range(6), tmp_path / "parser", seconds=0.2)
    assert found.outcomes == {"data": 2, "refused": 1, "fault": 3}
    assert [fault.split(" at ")[0] for fault in found.faults.values()] == [
        "ZeroDivisionError",
        "MemoryError",
        "too slow",
    ]


def test_killed_commands_lose_nothing():
    cases = ("simulate", "error bars", "export dicom")
    assert "9 kills, 0 with faults" in script("kill_commands.py", "--each", "3", "--only", *cases)
