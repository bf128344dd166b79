"""Volumes in slabs on a GPU: streamed from the host, or one on each rank."""

import re
import sys
from importlib.util import find_spec
from pathlib import Path

import pytest
from conftest import SMALL, apart, needs, simulated
from launchers import on_ranks

import ctrecon
from ctrecon.backend.cuda import CudaBackend
from ctrecon.backend.selection import open_backend
from ctrecon.model import memory
from validation.full_size import Cluster, unread_cone
from validation.inside import footprint

OPTIONS = {"projector": "joseph", "iterations": 2}


def long_volume():
    return simulated(SMALL.with_name("long_volume.toml"), "cone", view_count=6)


@pytest.mark.parametrize("options", [{}, {"projector": "astra"}, {"prior": "tv"}, {"solver": "lbfgs"}], ids=str)
@pytest.mark.slow(but_for=["{}"])
def test_a_device_too_small_for_the_volume_streams_slabs_from_the_host(options, plans, leave_free, counters):
    scan, options = long_volume().scan, OPTIONS | options
    leave_free(1e9)
    wanted = ctrecon.reconstruct(scan, backend="cuda", **options)
    before = leave_free(0.55 * plans[-1].peak)
    plans.clear()
    found = ctrecon.reconstruct(scan, backend="cuda", **options)
    (plan,) = plans  # the first one held
    assert (plan.slabs.streamed, plan.slabs.overflow) == (True, "host")
    assert counters.totals["peak_device_bytes"] - before == pytest.approx(plan.peak, rel=0.15)
    assert apart(found, wanted) < (2e-2 if options["projector"] == "astra" else 1e-3)  # whose slabs' ends differ


def test_the_plan_is_near_the_peak_of_each_rank(counters, tmp_path):
    needs(find_spec("mpi4py"), "needs mpi4py")
    program = Path(__file__).parents[1] / "files" / "device_slabs.py"
    run = on_ranks(2, sys.executable, "-m", "mpi4py", program, long_volume().save(tmp_path))
    assert run.returncode == 0, run.stderr
    ratios = [float(ratio) for ratio in re.findall(r"plan over peak: (\d\.\d+)", run.stdout)]
    assert ratios == pytest.approx([1, 1], abs=0.2)


@pytest.mark.parametrize("projector", ["joseph", "auto"])
def test_a_full_size_scan_stays_on_eight_devices_of_80_gb(projector, monkeypatch):
    scan, backend = unread_cone(1024, 1440), open_backend("cuda")
    monkeypatch.setattr(CudaBackend, "free_memory", lambda backend: 80e9)
    monkeypatch.setattr(memory, "host_memory", lambda: 64e9)
    plan = memory.plan(scan, footprint(scan), backend, Cluster(8), None, projector)
    assert (plan.place, plan.in_step, plan.slabs.streamed) == ("resident", True, False)
    assert memory.MARGIN * plan.peak < 80e9
