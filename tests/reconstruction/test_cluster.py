"""Ranks, checkpoints, memory limits and batches."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pytest
from conftest import SMALL, SMALL_VOLUME, apart, counts_of, needs, on_loopback, remade, simulated

import ctrecon
from ctrecon.io.arrays import Stored
from ctrecon.model import memory
from ctrecon.reconstruction.options import Options
from validation.inside import footprint

COMMAND = [sys.executable, "-m", "ctrecon"]


def on_ranks(count, *words):
    mpiexec = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    needs(mpiexec, "needs mpiexec")
    script = "exec " + shlex.join([mpiexec, "-n", str(count), *map(str, words)])
    return subprocess.run(on_loopback(script), capture_output=True, text=True, timeout=200)


@pytest.mark.parametrize(
    ("phantom", "scanner", "options"),
    [
        (SMALL_VOLUME, "cone", {}),
        (SMALL, "dual_kvp", {"solver": "epd", "prior": "log"}),
        (SMALL, "k_edge", {"solver": "lbfgs"}),
    ],
)
def test_two_ranks_equal_one(phantom, scanner, options, tmp_path):
    scan, options = (
        simulated(phantom, scanner, gain_spread=0.02).save(tmp_path),
        options | {"precision": "double", "iterations": 8},
    )
    run = on_ranks(2, *COMMAND, "reconstruct", scan, "-o", tmp_path / "two.h5", *Options.flags(options))
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("on each of 2 ranks") == 1
    assert apart(ctrecon.load_result(tmp_path / "two.h5"), ctrecon.reconstruct(scan, **options)) < 1e-8


def test_each_rank_reads_its_own_views_and_a_failed_one_ends_the_job(write_scan, tmp_path):
    (tmp_path / "spy.py").write_text(
        "import os, sys\nfrom ctrecon.scan.acquisition import Acquisition as A\nfrom ctrecon.cli import main\n"
        "rank, raw = int(os.environ['PMI_RANK']), A.raw\n"
        "def spy(self, views, *rest):\n"
        "    assert 34 * rank <= views.start < views.stop <= 34 * rank + 34\n"
        "    if rank and '--overwrite' in sys.argv: raise OSError('the disk fell off')\n"
        "    return raw(self, views, *rest)\n"
        "A.raw = spy\nsys.exit(main())"
    )
    words = (sys.executable, tmp_path / "spy.py", "reconstruct", write_scan(), "-o", tmp_path / "out.h5")
    assert on_ranks(2, *words).returncode == 0
    failed = on_ranks(2, *words, "--overwrite")
    assert failed.returncode == 1
    assert "the disk fell off" in failed.stderr


def test_a_checkpoint_of_two_ranks_resumes_on_one(write_scan, tmp_path):
    options = {"precision": "double", "checkpoint_every": 3}
    on_ranks(
        2, *COMMAND, "reconstruct", write_scan(), "-o", tmp_path / "a.h5", "--iterations=3", *Options.flags(options)
    )
    seen = []
    resumed = ctrecon.reconstruct(
        write_scan(), checkpoint=tmp_path / "a.checkpoint.h5", resume=True, callback=seen.append, **options
    )
    assert seen[0].iteration == 4
    assert apart(resumed, ctrecon.reconstruct(write_scan(), precision="double")) < 1e-8


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM, signal.SIGINT])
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


@pytest.mark.parametrize("stop", [5, 14, 19])
@pytest.mark.parametrize(
    "options",
    [
        {"prior": "log-sum", "nonnegative": True, "mean": True},
        {"prior": "lp", "tolerance": 0},
        {"solver": "epd", "prior": "mcp"},
        {"solver": "mocca", "inner": 2},
        {"solver": "lbfgs"},
        {"published": True, "sigma": 100},
    ],
    ids=str,
)
def test_every_solver_resumes_exactly(options, stop, tmp_path):
    def interrupt(state):
        if state.iteration == stop:
            raise KeyboardInterrupt

    options = options | {"iterations": 24}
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


@pytest.mark.parametrize("options", [{}, {"solver": "mocca", "inner": 2}, {"solver": "epd"}], ids=str)
def test_chunks_from_disk_give_the_same_maps(options, caplog):
    scan, options = (
        simulated(SMALL_VOLUME, "cone", view_count=200).scan,
        options | {"iterations": 3, "precision": "double"},
    )
    counted = memory.Needs(scan, footprint(scan, **options), 4)
    limit = int(
        1.1 * (memory.estimate(scan, footprint(scan, **options)) - counted.usual * counted.working - counted.kept / 2)
    )
    with caplog.at_level("INFO", "ctrecon"):
        chunked = ctrecon.reconstruct(scan, max_memory=limit, **options)
    assert "chunks from disk" in caplog.text
    assert apart(chunked, ctrecon.reconstruct(scan, **options)) < 1e-9


def test_what_cannot_fit_is_refused_before_the_data_are_read(write_scan, monkeypatch):
    scan = ctrecon.load_scan(write_scan())
    monkeypatch.setattr(Stored, "part", None)
    with pytest.raises(ctrecon.InputError, match=r"needs at least \d+ MB.*allows 20 MB"):
        ctrecon.reconstruct(scan, max_memory="20MB")


@pytest.fixture
def three_scans(write_scan, tmp_path):
    for name in ("first", "last"):
        shutil.copy(write_scan(), tmp_path / f"{name}.toml")
    (tmp_path / "bad.toml").write_text("materials = 3")
    return [tmp_path / f"{name}.toml" for name in ("first", "bad", "last")]


def statuses(printed):
    return [line.split()[1] for line in printed.strip().splitlines()[-3:]]


def test_a_batch_goes_on_past_a_bad_scan_and_then_does_only_what_is_missing(cli, three_scans, tmp_path):
    words = ("batch", *three_scans, "-o", tmp_path / "out", "--prior", "log", "--iterations", 4)
    assert statuses(cli(*words, "--jobs", 2, status=1)) == ["done", "refused", "done"]
    assert ctrecon.load_result(tmp_path / "out" / "last.h5").settings["options"]["prior"] == "log"
    shutil.copy(three_scans[0], three_scans[1])
    assert statuses(cli(*words)) == ["skipped", "done", "skipped"]
    assert "both be written" in cli(*words[:2], tmp_path / "out" / "first.toml", *words[2:], status=2)


def test_a_batch_and_the_documented_job_script_on_a_real_slurm(three_scans, tmp_path):
    needs(os.geteuid() == 0 and shutil.which("slurmctld") and shutil.which("munged"), "needs Slurm, munge and root")
    root = Path(__file__).parent
    (tmp_path / "job.sh").write_text(
        (root.parent / "docs" / "clusters.md").read_text().split("```bash\n")[1].split("```")[0]
    )
    batch = shlex.join(map(str, [*COMMAND, "batch", *three_scans, "-o", "out", "--slurm", "--sbatch", "time=5"]))
    (tmp_path / "work.sh").write_text(f"sbatch --wait --nodes=1 --ntasks-per-node=2 job.sh\n{batch}\n")
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    command = on_loopback(f"exec bash {root / 'files' / 'one_node_slurm.sh'} bash work.sh")
    run = subprocess.run(command, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=280)
    assert statuses(run.stdout) == ["done", "refused", "done"], run.stdout + run.stderr
    assert "on each of 2 ranks" in "".join(path.read_text() for path in tmp_path.glob("slurm-*.out"))
    assert ctrecon.load_result(tmp_path / "result.h5").converged
