"""Files that earlier code wrote open whole, and the work in them goes on. The samples are never made again."""

import json
import shutil
import zlib
from pathlib import Path

import h5py
import pytest
from conftest import apart

import ctrecon
from ctrecon.reconstruction.pieces import Pieces
from ctrecon.scan.response import load_calibration

FILES = Path(__file__).parents[1] / "files"
INSERT = (9, 9, 7)


@pytest.fixture
def samples(tmp_path, monkeypatch):
    """The folder of that name, laid over the scan that they share."""

    def enter(name):
        for source in dict.fromkeys(("format2", name)):
            shutil.copytree(FILES / source, tmp_path, dirs_exist_ok=True)
        monkeypatch.chdir(tmp_path)

    return enter


@pytest.mark.parametrize("name", ["format2", "release2"])
def test_a_part_of_a_volume_its_calibration_and_its_checkpoint(name, samples):
    samples(name)
    stored = ctrecon.load_result("result.h5")
    assert (stored.materials["water"].shape, stored.centre_mm) == ((2, 12, 12), pytest.approx((0, 0, 6)))
    iodine = stored.region(circle_mm=INSERT)["iodine"]
    assert iodine.mean == pytest.approx(0.009, rel=0.05)
    assert 0 < iodine.error < 3e-4
    ctrecon.write_report(stored, "report.html")
    ctrecon.export_images(stored, "dicom", "dicom", kev=[70])
    assert load_calibration(Path("scan.calibration.h5"), None, 0).object_scatter == 0.01
    seen = []
    resumed = ctrecon.reconstruct("scan.toml", checkpoint="checkpoint.h5", resume=True, callback=seen.append)
    assert seen[0].iteration == 4
    assert resumed.converged
    assert apart(resumed, ctrecon.reconstruct("scan.toml")) < 0.02


def test_checksums_and_provenance(samples, cli):
    samples("release2")
    with h5py.File("result.h5") as file:
        listed = [entry for entry in json.loads(file.attrs["ctrecon_checksums"]) if entry["attribute"] is None]
        assert len(listed) >= 10
        assert all(zlib.crc32(file[entry["path"]][...].tobytes()) == entry["crc32"] for entry in listed)
    assert "the spectra of the simulation" in cli("provenance", "result.h5", "--scan", "scan.toml")
    content = bytearray(Path("result.h5").read_bytes())
    content[len(content) // 2] ^= 1
    Path("result.h5").write_bytes(content)
    assert "is damaged" in cli("provenance", "result.h5", status=2)


def test_kept_work(samples, cli):
    samples("release2")
    assert "1 of them were solved before" in cli(
        "reconstruct", "scan.toml", "-o", "bars.h5", "--uncertainty", "--solver", "two-step", "--resume"
    )
    assert "1 of the 1 strengths are there" in cli("sweep", "scan.toml", "-o", "sweep", "--strengths", 1, "--resume")
    # Only the release that made a calibration's steps goes on from them, but they must do no harm.
    names = [path.name.partition(".")[0] for path in Path("fit.checkpoint").iterdir()]
    shapes = {Pieces(Path("fit.checkpoint")).read(name, lambda file, _: file["values"].shape) for name in names}
    assert None not in shapes
    assert (3, 6, 12, 12) in shapes


def test_a_checkpoint_under_the_name_that_the_first_release_gave_it(cli, tmp_path):
    folder = shutil.copytree(FILES / "format1", tmp_path / "old")
    (folder / "checkpoint.h5").rename(folder / "run_0.checkpoint.h5")
    assert "Resuming after iteration 3" in cli(
        "reconstruct", folder / "scan.toml", "-o", folder / "run_0.5", "--resume"
    )
