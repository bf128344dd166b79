import os
import shutil
import subprocess
from contextlib import contextmanager
from functools import cache
from pathlib import Path

import numpy as np
import pytest
import tomli_w

import ctrecon
from ctrecon.cli import main
from ctrecon.model import memory
from ctrecon.model.plan import Plan, SlabPlan

DATA = Path(__file__).resolve().parents[2] / "shared" / "data"
SMALL = Path(__file__).parent / "files" / "small.toml"
SMALL_VOLUME = SMALL.with_name("small_volume.toml")
ODD = '<img src=x onerror="document.title=1"></script> é/$x$'


def pytest_addoption(parser):
    parser.addoption("--slow", action="store_true", help="also run the tests that are marked slow")


def is_slow(item):
    """`but_for` names the cases of a slow test that always run, each by a part of its id."""
    marker, case = item.get_closest_marker("slow"), item.name.partition("[")[2]
    return marker is not None and not any(part in case for part in marker.kwargs.get("but_for", ()))


def pytest_collection_modifyitems(config, items):
    if not config.getoption("--slow"):
        config.hook.pytest_deselected(items=[item for item in items if is_slow(item)])
        items[:] = [item for item in items if not is_slow(item)]


@cache
def simulated(phantom=SMALL, scanner="k_edge", **changes):
    return ctrecon.simulate(phantom, scanner, **changes)


@cache
def volume():
    scan = remade(simulated(SMALL_VOLUME, "cone"), materials=["water", {"name": ODD, "formula": "I"}])
    return ctrecon.reconstruct(scan, uncertainty=True)


@cache
def image():
    return ctrecon.reconstruct(simulated().scan)


def remade(simulation, materials=None, image=None, **changes):
    """The simulation's scan with keys changed, or removed by None."""
    description = simulation.scan.description
    listed = [{k: v for k, v in (keys | changes).items() if v is not None} for keys in description["acquisition"]]
    return ctrecon.Scan(materials or description["materials"], image or description["image"], listed)


def counts_of(simulation):
    return simulation.scan.description["acquisition"][0]["counts"].copy()


def maps(result):
    return np.stack(list(result.materials.values()))


def apart(one, other):
    """The largest relative rms difference of any map."""
    return max(np.linalg.norm(a - b) / np.linalg.norm(b) for a, b in zip(maps(one), maps(other), strict=True))


def needs(available, reason):
    """Skip where a tool is missing, but fail in CI, which installs them all."""
    if not available:
        (pytest.fail if os.environ.get("CTRECON_TEST_EVERYTHING") else pytest.skip)(reason)


def on_loopback(script):
    """The command that runs a shell script with no network but loopback. mpiexec and Slurm listen on all there is."""
    needs(shutil.which("unshare") and shutil.which("ip"), "needs unshare and ip")
    unshare = ["unshare", "-n" if os.geteuid() == 0 else "-rn"]
    needs(subprocess.run([*unshare, "true"], capture_output=True).returncode == 0, "cannot make a network namespace")
    return [*unshare, "sh", "-c", f"ip link set lo up && {script}"]


@pytest.fixture(autouse=True)
def one_thread_for_each_worker(monkeypatch):
    if "PYTEST_XDIST_WORKER" in os.environ:
        monkeypatch.setattr("ctrecon.backend.selection.usable_cores", lambda: 1)


@pytest.fixture
def in_slabs(monkeypatch):
    """A context in which every run streams thin slabs, with room for about one small image and any `reserve`."""

    @contextmanager
    def streaming(overflow="disk", reserve=0):
        slabs = SlabPlan(
            7,
            1000 if reserve else 10,
            shared=False,
            allowance=2e5,
            overflow=overflow,
            reserve=reserve,
            lodging=1.5 * reserve,
        )
        plan = Plan(5000, overflow, 1e9, slabs=slabs)
        with monkeypatch.context() as patch:
            patch.setattr(memory, "plan", lambda *_: plan)
            yield

    return streaming


@pytest.fixture
def data():
    needs(DATA.is_dir(), "../shared/data is absent")
    return DATA


@pytest.fixture
def cli(capsys):
    """Runs a command, checks its exit status, and returns what it printed."""

    def run(*words, status=0):
        found = main([str(word) for word in words])
        out, err = capsys.readouterr()
        assert found == status, err
        assert "Traceback" not in err
        return out + err

    return run


@pytest.fixture
def write_scan(tmp_path):
    """Saves a simulation with keys changed. Arrays among them become files."""

    def write(simulation=None, top=None, **changes):
        simulation = simulation or simulated()
        description = simulation.scan.description | (top or {})
        keys = {key: value for key, value in (description["acquisition"][0] | changes).items() if value is not None}
        for key, value in keys.items():
            if isinstance(value, np.ndarray):
                np.save(tmp_path / f"{key}.npy", value)
                keys[key] = f"{key}.npy"
        (tmp_path / "scan.toml").write_text(tomli_w.dumps(description | {"acquisition": [keys]}), encoding="utf-8")
        return tmp_path / "scan.toml"

    return write
