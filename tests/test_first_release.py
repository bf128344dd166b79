"""A program written against the first release keeps working. files/release1/README.md says what is kept of it."""

import csv
import inspect
import json
import pkgutil
import re
import runpy
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctrecon

RELEASE = Path(__file__).parent / "files" / "release1"
NAMES, ARGUMENTS, FLAGS, RUNS = (
    json.loads((RELEASE / f"{name}.json").read_text()) for name in ("names", "arguments", "flags", "published/runs")
)
IODINE_MG_CM3 = pytest.approx(10, rel=0.05)
STORED_ITERATIONS = (3, 12)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A copy of the files to work in."""
    monkeypatch.chdir(shutil.copytree(RELEASE, tmp_path / "release1"))
    # Its counts were made with no fluorescence, which only a stated format 1 keeps.
    Path("scan.toml").write_text(f"ctrecon_format = 1\n{Path('scan.toml').read_text()}")
    return Path.cwd()


@pytest.fixture
def command(monkeypatch, capsys):
    """Does what `python -m ctrecon` does, in this process. Gives the exit status and the error messages."""

    def run(words):
        monkeypatch.setattr(sys, "argv", ["ctrecon", *words])
        with pytest.raises(SystemExit) as stopped:
            runpy.run_module("ctrecon", run_name="__main__")
        return stopped.value.code, capsys.readouterr().err

    return run


@pytest.mark.parametrize(
    ("program", "printed"),
    [
        ("from_arrays.py", [IODINE_MG_CM3, pytest.approx(0.05, abs=0.045)]),  # the mean, and its error
        ("sparse_regression.py", pytest.approx([3, -2], abs=0.1)),
        ("capped.py", [IODINE_MG_CM3]),
        ("every_function.py", [IODINE_MG_CM3] * 2),
        ("every_solver.py", pytest.approx([3, 2] * 6, abs=1e-3)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_its_programs(folder, program, printed):
    # The folder changes, so a relative entry of PYTHONPATH would not find the package under test.
    home = Path(ctrecon.__file__).parent.parent
    start = f"import runpy, sys; sys.path.insert(0, {str(home)!r}); runpy.run_path({program!r}, run_name='__main__')"
    run = subprocess.run([sys.executable, "-X", "utf8", "-c", start], capture_output=True, encoding="utf-8")
    assert run.returncode == 0, run.stderr
    assert [float(number) for number in re.findall(r"-?\d+\.\d+", run.stdout)] == printed


def test_its_command_lines(folder, command):
    for line in (folder / "commands.sh").read_text().splitlines():
        typed, _, written = line.partition("#")
        if typed:
            status, errors = command(shlex.split(typed)[1:])
            assert status == 0, f"{typed}\n{errors}"
            assert [name for name in written.split() if not (folder / name).exists()] == [], typed
    with open("table.csv", encoding="utf-8") as table:
        means = [float(row["mean_g_cm3"]) for row in csv.DictReader(table) if row["material"] == "iodine"]
    assert 1000 * means[0] == IODINE_MG_CM3
    for name in ("result.h5", "out.h5", "results/scan.h5", "swept/strength_0.5.h5"):
        with h5py.File(name) as result:
            assert 1000 * result["materials/iodine"][10:14, 20:24].mean() == IODINE_MG_CM3, name


@pytest.mark.parametrize("required", FLAGS, ids=lambda required: required.split()[0])
def test_its_flags(folder, command, required):
    """The first fault in a line is the one reported. So if that is a made-up flag at its end, the rest was taken."""

    def is_taken(flag):
        status, errors = command([*required.split(), *flag.split(), "--made-up"])
        assert status == 2
        return "--made-up" in errors

    assert [flag for flag in FLAGS[required] if not is_taken(flag)] == []
    assert not is_taken("--never-a-flag")


def test_its_names_under_both_paths():
    for public, defined in NAMES.items():
        package, _, name = public.rpartition(".")
        assert name in pkgutil.resolve_name(package).__all__
        module, _, name = defined.rpartition(".")
        assert pkgutil.resolve_name(f"{module}:{name}") is pkgutil.resolve_name(public), defined


def test_its_errors_are_caught_as_they_were():
    assert issubclass(ctrecon.InputError, ValueError)
    assert issubclass(ctrecon.RunError, RuntimeError)
    assert issubclass(pkgutil.resolve_name("ctrecon.solvers.Diverged"), ctrecon.RunError)


@pytest.mark.parametrize("name", ARGUMENTS)
def test_its_arguments(name):
    then, now = ARGUMENTS[name], inspect.signature(pkgutil.resolve_name(name))
    now = now.replace(parameters=[each for each in now.parameters.values() if each.name != "self"])
    by_position = now.bind_partial(*then["positional"]).arguments
    assert list(by_position) == then["positional"]
    now.bind(**dict.fromkeys(then["positional"] + then["keywords"]))
    now.bind(**dict.fromkeys(then["required"]))
    assert {key: now.parameters[key].default for key in then["defaults"]} == then["defaults"]


@pytest.mark.parametrize("backend", ["cpu", "numpy"])
@pytest.mark.parametrize("run", RUNS)
def test_its_published_iterates(run, backend):
    maps = []

    def note(state):
        if state.iteration in STORED_ITERATIONS:
            maps.append(np.array(list(state.materials.values())))

    result = ctrecon.reconstruct(
        RELEASE / "published" / "scan.toml", published=True, precision="double", iterations=STORED_ITERATIONS[-1],
        backend=backend, threads=1, callback=note, **RUNS[run],
    )  # fmt: skip
    with np.load(RELEASE / "published" / "iterates.npz") as stored:
        wanted = stored[f"{run}: maps"]
        peaks = np.abs(wanted).max((2, 3), keepdims=True)
        assert_allclose(maps / peaks, wanted / peaks, 0, 1e-10)
        assert_allclose(result.history["objective"], stored[f"{run}: objective"], 1e-10)
