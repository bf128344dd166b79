"""Files that earlier code wrote open whole, and the work in them goes on. The samples are never made again."""

import shutil
from pathlib import Path

import pytest
from conftest import apart

import ctrecon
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


@pytest.mark.parametrize("name", ["format2"])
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
