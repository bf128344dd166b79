"""Many scans, here and on Slurm."""

import os
import re
import shlex
import shutil
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from conftest import needs, on_loopback, simulated
from launchers import COMMAND

import ctrecon
from ctrecon.backend.plain import NumpyBackend
from ctrecon.backend.ranks import Ranks
from ctrecon.cli import slurm
from ctrecon.model import memory
from ctrecon.reconstruction.methods import choose_options
from validation.inside import footprint


@pytest.fixture
def three_scans(write_scan, tmp_path):
    for name in ("first", "last"):
        shutil.copy(write_scan(), tmp_path / f"{name}.toml")
    (tmp_path / "bad.toml").write_text("materials = 3")
    return [tmp_path / f"{name}.toml" for name in ("first", "bad", "last")]


def statuses(printed, count=3):
    return [line.split()[1] for line in printed.strip().splitlines()[-count:]]


def test_a_batch_goes_on_past_a_bad_scan_and_then_does_only_what_is_missing(cli, three_scans, tmp_path):
    words = ("batch", *three_scans, "-o", tmp_path / "out", "--prior", "log", "--iterations", 4)
    assert statuses(cli(*words, "--jobs", 2, status=1)) == ["done", "refused", "done"]
    assert ctrecon.load_result(tmp_path / "out" / "last.h5").settings["options"]["prior"] == "log"
    shutil.copy(three_scans[0], three_scans[1])
    assert statuses(cli(*words)) == ["skipped", "done", "skipped"]


def test_scans_of_one_name_are_told_apart_and_done_only_as_they_stand(cli, tmp_path):
    one, other = (simulated(seed=n).save(tmp_path / name) for n, name in enumerate(("a", "b"), start=1))
    words, out = ("-o", tmp_path / "out", "--solver", "two-step"), tmp_path / "out"
    cli("batch", one, *words)
    assert statuses(cli("batch", other, one, *words), 2) == ["done", "skipped"]
    made = {path.name: ctrecon.load_result(path).provenance["description"] for path in out.glob("*.h5")}
    assert made == {"scan.h5": str(one), "b_scan.h5": str(other)}
    assert "nonnegative was False" in cli("batch", one, *words, "--nonnegative", status=1)
    one.write_text(f"# a remark\n{one.read_text()}")
    assert statuses(cli("batch", one, *words, "--threads", 1), 1) == ["skipped"]
    one.write_text(one.read_text().replace("pixel_mm = 2.0", "pixel_mm = 2.1"))
    shutil.copy(tmp_path / "a" / "counts_0.npy", tmp_path / "b")
    printed = cli("batch", one, other, *words, status=1)
    assert "another description" in printed
    assert "other data: acquisition[0].counts" in printed


def test_a_log_that_is_not_ours_is_kept(cli, write_scan, tmp_path):
    (tmp_path / "scan.log").write_text("my notes")
    assert "scan.log exists" in cli("batch", write_scan(), "-o", tmp_path, status=1)
    assert (tmp_path / "scan.log").read_text() == "my notes"


def test_a_rival_is_refused_and_sigterm_ends_the_child_with_its_state_saved(cli, write_scan, tmp_path):
    scan, out = write_scan(), tmp_path / "out"
    words = ["batch", str(scan), "-o", str(out), "--iterations=100000", "--tolerance=0"]
    with subprocess.Popen([*COMMAND, *words], stderr=subprocess.PIPE, text=True) as batch:
        try:
            while not ((out / "scan.log").exists() and "Iteration" in (out / "scan.log").read_text()):
                assert batch.poll() is None
                time.sleep(0.05)
            assert "another run is writing" in cli("reconstruct", scan, "-o", out / "scan.h5", "--overwrite", status=2)
        finally:
            batch.terminate()
        assert "1 of 1 scans unfinished" in batch.communicate()[1]
    assert sorted(os.listdir(out)) == ["scan.checkpoint.h5", "scan.log"]  # and so no lock of a living child


def test_a_users_words_cannot_leave_their_line_of_a_slurm_script(cli, write_scan, tmp_path, monkeypatch):
    pytest.importorskip("submitit")
    (tools := tmp_path / "bin").mkdir()
    for name in ("sbatch", "srun", "sinfo"):
        (tools / name).write_text(f'#!/bin/sh\n[ {name} = sbatch ] && cp "$1" {tmp_path}/script.sh\nexit 1\n')
        (tools / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tools}:{os.environ['PATH']}")
    words = ("batch", write_scan(), "-o", tmp_path / "a $(b) c" / "5%j\nd", "--slurm", "--sbatch")
    assert "on one line" in cli(*words, "comment=a\nb", status=2)
    assert "Slurm refused" in cli(*words, "comment=a; $(b) #c", status=2)
    lines = [shlex.split(line) for line in (tmp_path / "script.sh").read_text().splitlines() if "$(b)" in line]
    assert ["#SBATCH", "--comment=a; $(b) #c"] in lines
    assert lines[-1][-1] == str(tmp_path / "a $(b) c" / "ctrecon-slurm")


def asked(scans, given=None, **options):
    return slurm.request(scans, choose_options(options), given or {})


def mebibytes(request):
    return int(request["mem"].removesuffix("M"))


@pytest.fixture
def large_scan(write_scan, tmp_path):
    """A million rays, and an image of 2048²."""
    counts, angles = np.full((6, 1000, 1, 1000), 200, np.uint8), {"start": 0, "step": 0.18}
    image = {"shape": [2048, 2048], "pixel_mm": 0.05}
    np.save(tmp_path / "large.npy", counts)
    path = write_scan(top={"image": image}, counts="large.npy", angles_deg=angles, pitch_mm=0.1)
    return path.rename(tmp_path / "large.toml")


def test_a_job_asks_for_what_its_largest_scan_needs(large_scan, tmp_path, monkeypatch):
    monkeypatch.setattr(slurm, "_nodes", lambda partition: [(64, 500_000)])
    small = simulated().save(tmp_path / "small")
    few, many = asked([small]), asked([small, tmp_path / "missing.toml", large_scan])
    assert (few["cpus-per-task"], many["cpus-per-task"]) == (1, 4)
    assert mebibytes(few) < 600 < 1100 < mebibytes(many) < 1600
    assert mebibytes(asked([large_scan], precision="double")) > mebibytes(many) + 500
    assert mebibytes(asked([large_scan], max_memory="700MB")) < mebibytes(many)
    assert asked([large_scan], threads=3)["cpus-per-task"] == 3
    assert asked([large_scan], {"gpus": "1"})["cpus-per-task"] == 2

    # With that grant, the run keeps everything in memory; with half, it does not fit.
    scan, arguments = ctrecon.load_scan(large_scan), (NumpyBackend(), Ranks())
    monkeypatch.setenv("SLURM_MEM_PER_NODE", str(mebibytes(many)))
    assert memory.plan(scan, footprint(scan), *arguments).place == "resident"
    monkeypatch.setenv("SLURM_MEM_PER_NODE", str(mebibytes(many) // 2))
    with pytest.raises(ctrecon.InputError, match="needs at least"):
        memory.plan(scan, footprint(scan), *arguments)


def test_the_users_options_win_and_no_job_outgrows_the_nodes(large_scan, monkeypatch):
    monkeypatch.setattr(slurm, "_nodes", lambda partition: [(8, 500), (2, 1000)])
    given = {"mem-per-cpu": "1G", "c": "7", "time": "5"}
    assert asked([large_scan], given) == {"mem-per-cpu": "1G", "cpus-per-task": "7", "time": "5"}
    assert (asked([large_scan])["cpus-per-task"], asked([large_scan])["mem"]) == (2, "950M")
    monkeypatch.setattr(slurm, "_nodes", lambda partition: [(8, 1)])
    assert "mem" not in asked([large_scan])


def test_a_batch_and_the_cluster_example_on_a_real_slurm(large_scan, three_scans, tmp_path):
    needs(os.geteuid() == 0 and shutil.which("slurmctld") and shutil.which("munged"), "needs Slurm, munge and root")
    tests = Path(__file__).parents[1]
    shutil.copy(tests.parent / "examples" / "cluster_job.sh", tmp_path)

    def batch(*words):
        return shlex.join(map(str, [*COMMAND, "batch", *words, "--slurm", "--sbatch", "time=5"]))

    lines = [
        "ctrecon simulate balls cone -o scan",
        "sbatch --wait --nodes=1 --ntasks-per-node=2 cluster_job.sh scan/scan.toml",
        batch(large_scan, "-o", "large", "--sbatch", "mem=400M") + " > large.txt",
        batch(*three_scans, "-o", "out"),
        "scontrol --oneliner show job > jobs.txt",
    ]
    (tmp_path / "work.sh").write_text("\n".join(lines))
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    command = on_loopback(f"exec bash {tests / 'files' / 'one_node_slurm.sh'} bash work.sh")
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=280)
    assert statuses(run.stdout) == ["done", "refused", "done"], run.stdout + run.stderr
    assert "on each of 2 ranks" in "".join(path.read_text() for path in tmp_path.glob("slurm-*.out"))
    assert ctrecon.load_result(tmp_path / "result.h5").converged
    assert "scan.toml" in (tmp_path / "report.html").read_text(encoding="utf-8")
    granted = re.findall(
        r"JobName=ctrecon .* CPUs/Task=(\d+) .* MinMemoryNode=(\w+)", (tmp_path / "jobs.txt").read_text()
    )
    # The large scan wants four CPUs, of which the node has two, and is refused the memory that it was not given.
    assert sorted(granted) == [*[("1", re.search(r"mem=(\d+M)", run.stdout)[1])] * 3, ("2", "400M")]
    assert "needs at least" in (tmp_path / "large.txt").read_text()
