"""A result says what made it, and a changed input is noticed."""

import hashlib
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from conftest import counts_of, remade, simulated

import ctrecon
from ctrecon.reconstruction.methods import choose_options
from ctrecon.reconstruction.sameness import difference
from ctrecon.scan.response import load_calibration, save_calibration

OLD = Path(__file__).parents[1] / "files" / "format1"
QUICK = {"iterations": 1, "threads": 1}
COUNTS = "acquisition[0].counts"


def sha256(path):
    return hashlib.sha256(path.read_bytes()).hexdigest()


def change_one_count(path):
    """And leave the file's size and date as they were."""
    status, counts = path.stat(), np.load(path)
    counts.flat[counts.size // 3] += 1
    np.save(path, counts)
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))


@pytest.fixture
def calibrated(tmp_path):
    """A scan with a calibration of today's format, and its result."""
    folder = Path(shutil.copytree(OLD, tmp_path / "scan"))
    file = folder / "scan.calibration.h5"
    save_calibration(file, [load_calibration(file, None, 0)], ["Fitted to water."])
    ctrecon.reconstruct(folder / "scan.toml", **QUICK).save(tmp_path / "r.h5")
    return folder


def test_the_record_names_inputs_versions_and_device(calibrated, tmp_path, cli):
    record = ctrecon.load_result(tmp_path / "r.h5").provenance
    files = {"description": "scan.toml", COUNTS: "counts_0.npy", "acquisition[0].calibration": "scan.calibration.h5"}
    for key, name in files.items():
        assert record["inputs"][key]["sha256"] == sha256(calibrated / name)
    assert list(record["calibrations"].values()) == [["Fitted to water."]]
    assert (record["versions"]["ctrecon"], record["versions"]["numpy"]) == (ctrecon.__version__, np.__version__)
    assert (record["ranks"], record["threads"], len(record["devices"])) == (1, 1, 1)
    with h5py.File(calibrated / "scan.calibration.h5", "r+") as file:
        file.attrs["note"] = "mine"
    printed = cli("provenance", tmp_path / "r.h5")
    assert all(text in printed for text in (sha256(calibrated / "counts_0.npy"), np.__version__, "Fitted to water."))
    moved = calibrated.rename(tmp_path / "moved")
    assert "missing" in cli("provenance", tmp_path / "r.h5", status=1)
    cli("provenance", tmp_path / "r.h5", "--scan", moved / "scan.toml")
    assert "does not record" in cli("provenance", OLD / "result.h5", status=2)


def test_a_changed_input_is_noticed_by_all_that_go_back_to_it(calibrated, tmp_path, cli):
    result = tmp_path / "r.h5"
    assert "changed" not in cli("report", result, "-o", tmp_path / "before.html")
    change_one_count(calibrated / "counts_0.npy")
    assert f"changed since the result was made: {COUNTS}." in cli("provenance", result, status=1)
    assert COUNTS in cli("report", result, "-o", tmp_path / "after.html")
    assert "have changed since" in (tmp_path / "after.html").read_text(encoding="utf-8")
    assert "changed since: acquisition[0].counts (counts_0.npy)" in cli(
        "regions", result, "--circle", "0,0,9", "--recovery", status=2
    )


def test_a_result_is_done_only_for_the_same_data_description_and_options(calibrated, tmp_path):
    def differs(text=lambda text: text, **options):
        (moved / "other.toml").write_text(text((moved / "scan.toml").read_text()))
        return difference(tmp_path / "r.h5", ctrecon.load_scan(moved / "other.toml"), choose_options(QUICK | options))

    moved = calibrated.rename(tmp_path / "moved")
    shutil.copy(moved / "counts_0.npy", moved / "copy.npy")
    assert differs(lambda text: "# a comment\n" + text.replace("counts_0", "copy"), threads=2) == ""
    assert "iterations was 1" in differs(iterations=2)
    assert "another description" in differs(lambda text: text.replace('"iodine"', '"gadolinium"'))
    change_one_count(moved / "counts_0.npy")
    assert "other data: acquisition[0].counts" in differs()


def test_inputs_are_recorded_as_they_were_when_the_run_began(write_scan, tmp_path):
    path = write_scan()
    before = sha256(path)
    result = ctrecon.reconstruct(path, callback=lambda _: path.write_text("# gone"), **QUICK)
    assert result.provenance["inputs"]["description"]["sha256"] == before
    assert result.check_inputs()["description"] == "changed"


def test_arrays_given_in_python_are_recorded(tmp_path):
    counts = counts_of(simulated())
    result = ctrecon.reconstruct(remade(simulated(), counts=counts), **QUICK)
    result.save(tmp_path / "r.h5")
    loaded = ctrecon.load_result(tmp_path / "r.h5")
    assert loaded.check_inputs()[COUNTS] == "not known"
    assert set(loaded.check_inputs(remade(simulated(), counts=np.asfortranarray(counts))).values()) == {"same"}
    counts[1, 2, ..., 3] += 1
    with pytest.raises(ctrecon.InputError, match=r"changed since: acquisition\[0\].counts \(an array\)"):
        result.region(circle_mm=(0, 0, 9), recovery=True)


def test_a_quick_look_takes_only_samples_of_large_inputs(write_scan, tmp_path, monkeypatch):
    monkeypatch.setattr("ctrecon.io.fingerprints.LARGE_BYTES", 1000)
    path = write_scan()
    assert "sha256" in ctrecon.reconstruct(path, **QUICK).provenance["inputs"][COUNTS]
    monkeypatch.setattr("ctrecon.io.fingerprints._file_hash", lambda file: sha256(path) if file == path else 1 / 0)
    result = ctrecon.reconstruct(path, binning=2, **QUICK)
    assert result.check_inputs()[COUNTS] == "same"
    os.utime(tmp_path / "counts.npy", (1, 1))
    assert result.check_inputs()[COUNTS] == "redated"
    np.save(tmp_path / "counts.npy", np.load(tmp_path / "counts.npy") + 1)
    assert result.check_inputs()[COUNTS] == "changed"
