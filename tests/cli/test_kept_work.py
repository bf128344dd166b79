"""What a stopped command had finished is kept, and the same command with --resume does only the rest."""

import os
import signal
from itertools import count

import numpy as np
import pytest
from conftest import apart, maps, simulated

import ctrecon
from ctrecon.calibration import fitting
from ctrecon.calibration.draft import Draft
from ctrecon.reconstruction import keeping, uncertainty
from ctrecon.reconstruction.checkpoint import Checkpoint, read_header
from ctrecon.reconstruction.schedule import Schedule
from ctrecon.scan.response import load_calibration


@pytest.fixture
def watch(monkeypatch):
    """Counts the calls of a function, and sends this process SIGTERM at one of them."""

    def watching(owner, name, stop_at=0):
        calls, function = [], getattr(owner, name)

        def watched(*arguments, **keywords):
            calls.append(name)
            if len(calls) == stop_at:
                signal.raise_signal(signal.SIGTERM)
            return function(*arguments, **keywords)

        monkeypatch.setattr(owner, name, watched)
        return calls

    return watching


def test_a_signal_during_error_bars_costs_one_replicate(cli, watch, write_scan, tmp_path):
    scan, out = write_scan(), tmp_path / "out" / "r.h5"
    unbroken = ctrecon.reconstruct(scan, uncertainty=True)
    drawn = watch(uncertainty, "_draw_signal", stop_at=4)
    assert "The solve and 3 of" in cli("reconstruct", scan, "-o", out, "--uncertainty", status=1)
    assert apart(saved := ctrecon.load_result(out), unbroken) == 0
    assert not saved.uncertainty
    assert "--resume" in saved.warnings[-1]
    assert "use --resume to go on" in cli("reconstruct", scan, "-o", out, "--uncertainty", status=2)
    assert "Iteration" not in cli("reconstruct", scan, "-o", out, "--uncertainty", "--resume")
    for left_by_a_kill in (".lock-r.h5", ".lock-r.png"):
        out.with_name(left_by_a_kill).touch()
    assert "finished already" in cli("reconstruct", scan, "-o", out, "--uncertainty", "--resume")
    assert "use --overwrite" in cli("reconstruct", scan, "-o", out, "--strength=2", "--resume", status=2)
    assert len(drawn) == len(unbroken.replicates["water"]) + 1
    assert np.array_equal(ctrecon.load_result(out).replicates["iodine"], unbroken.replicates["iodine"])
    assert sorted(os.listdir(out.parent)) == ["r.h5", "r.png"]


def test_a_sweep_goes_on_from_its_last_strength(cli, watch, write_scan, tmp_path):
    scan, out = write_scan(), tmp_path / "out"
    unbroken = ctrecon.sweep(scan, [1, 2, 4])
    watch(Schedule, "solve", stop_at=3)
    words = ("sweep", scan, "-o", out, "--strengths", "1,2,4")
    assert "--resume" in cli(*words, status=1)
    finished = {path: path.read_bytes() for path in (out / "strength_4.h5", out / "strength_2.h5")}
    assert "other settings" in cli(*words, "--resume", "--prior", "tv", status=2)
    assert "2 of the 3 strengths" in cli(*words, "--resume")
    assert all(path.read_bytes() == content for path, content in finished.items())
    assert all(
        np.array_equal(maps(ctrecon.load_result(out / f"strength_{s:g}.h5")), maps(unbroken[s])) for s in unbroken
    )
    assert not list(out.glob("*checkpoint*"))


def test_a_calibration_goes_on_from_its_last_step(cli, watch, write_scan, tmp_path):
    scan, out = write_scan(simulated(glare=0.03), glare=None), tmp_path / "out"
    fits, drafts = watch(fitting, "_descend"), watch(Draft, "_solve")
    ctrecon.calibrate(scan).save(tmp_path / "unbroken.toml")
    needed = len(fits), len(drafts)
    watch(fitting, "_descend", stop_at=3)
    assert "--resume" in cli("calibrate", scan, "-o", out / "fit.toml", status=1)
    assert "--resume" in cli("calibrate", scan, "-o", out / "fit.toml", status=2)
    cli("calibrate", scan, "-o", out / "fit.toml", "--resume")
    assert (len(fits), len(drafts)) == (2 * needed[0], 2 * needed[1])  # no step was made twice
    one, other = (load_calibration(path, None, 0) for path in tmp_path.rglob("*.calibration.h5"))
    assert np.array_equal(one.spectra.counts, other.spectra.counts)
    assert one.glare == other.glare > 0.01
    assert sorted(os.listdir(out)) == ["fit.calibration.h5", "fit.png", "fit.toml"]


def test_a_calibration_takes_no_step_of_other_data(watch, write_scan, tmp_path, monkeypatch):
    drafts = watch(Draft, "_solve")
    monkeypatch.setattr(fitting, "_descend", lambda *_: 1 / 0)  # the first draft is enough
    for seed in (1, 1, 2):
        with pytest.raises(ZeroDivisionError):
            ctrecon.calibrate(write_scan(simulated(seed=seed)), checkpoint=tmp_path / "kept", resume=True)
    assert len(drafts) == 2


def test_a_long_run_saves_by_the_clock_unasked_and_a_short_one_does_not(cli, watch, write_scan, tmp_path, monkeypatch):
    words = ("reconstruct", write_scan(), "-o", tmp_path / "r.h5", "--iterations=9", "--tolerance=0", "--overwrite")
    saves, seconds = watch(Checkpoint, "save"), [0]
    monkeypatch.setattr(keeping, "now", lambda: seconds[0])
    cli(*words)
    assert not saves
    ticks = count(25, 25)
    monkeypatch.setattr("ctrecon.cli.solving.log_objective", lambda _: seconds.insert(0, next(ticks)))
    cli(*words)
    assert len(saves) == 2
    assert read_header(tmp_path / "r.checkpoint.h5").iterations == 7


def test_a_checkpoint_that_comes_out_damaged_does_not_replace_the_last(tmp_path, monkeypatch):
    def spoil(path):
        content = bytearray(path.read_bytes())
        content[len(content) // 2] ^= 4
        path.write_bytes(content)

    def after(state):
        monkeypatch.setattr("ctrecon.reconstruction.checkpoint._send_to_disk", spoil)

    with pytest.raises(ctrecon.RunError, match="is as it was"):
        ctrecon.reconstruct(simulated().scan, checkpoint=tmp_path / "c.h5", checkpoint_every=1, callback=after)
    assert os.listdir(tmp_path) == ["c.h5"]
    assert read_header(tmp_path / "c.h5").iterations == 1
