"""One scan on several MPI ranks."""

import sys

import pytest
from conftest import SMALL, SMALL_VOLUME, apart, simulated
from launchers import COMMAND, on_ranks

import ctrecon
from ctrecon.reconstruction.options import Options


@pytest.mark.parametrize(
    ("phantom", "scanner", "options"),
    [
        (SMALL_VOLUME, "cone", {}),
        (SMALL, "dual_kvp", {"solver": "epd", "prior": "log"}),
        (SMALL, "k_edge", {"solver": "lbfgs"}),
    ],
)
@pytest.mark.slow(but_for=["cone"])
def test_two_ranks_equal_one(phantom, scanner, options, tmp_path):
    scan, options = (
        simulated(phantom, scanner, gain_spread=0.02).save(tmp_path),
        options | {"precision": "double", "iterations": 8},
    )
    run = on_ranks(2, *COMMAND, "reconstruct", scan, "-o", tmp_path / "two.h5", *Options.flags(options))
    assert run.returncode == 0, run.stderr
    assert run.stdout.count("on each of 2 ranks") == 1
    assert apart(ctrecon.load_result(tmp_path / "two.h5"), ctrecon.reconstruct(scan, **options)) < 1e-8


@pytest.mark.slow
def test_two_ranks_give_the_error_bars_of_one(tmp_path):
    scan, options = simulated(SMALL, "k_edge").save(tmp_path), {"precision": "double", "uncertainty": True}
    run = on_ranks(2, *COMMAND, "reconstruct", scan, "-o", tmp_path / "two.h5", *Options.flags(options))
    assert run.returncode == 0, run.stderr
    two, one = ctrecon.load_result(tmp_path / "two.h5"), ctrecon.reconstruct(scan, **options)
    for name, deviations in one.uncertainty.items():
        assert two.uncertainty[name] == pytest.approx(deviations, abs=1e-3 * float(deviations.max()))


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
