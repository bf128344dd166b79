"""No command replaces a file unasked, or an input at all; and a user's words stay words in what it writes."""

import csv
import hashlib
import os
import shutil
import tomllib
from dataclasses import replace

import nibabel
import numpy as np
import pydicom
import pytest
import tifffile
from conftest import SMALL, image, simulated

import ctrecon
from ctrecon.calibration.fitted import Calibration
from ctrecon.calibration.verdict import Curve

DATA = "in/counts_0.npy"
# Each command's words, an input of it, and all that it writes.
COMMANDS = {
    "simulate": ("simulate in/phantom.toml k_edge -o out", "in/phantom.toml", "scan.toml truth.npz counts_0.npy"),
    "describe": ("describe in/frames -o out/new.toml", "in/frames/view_1.tif", "new.toml"),
    "inspect": ("inspect in/scan.toml -o out/look.png", DATA, "look.png"),
    "calibrate": ("calibrate in/scan.toml -o out/f_0.5.toml", DATA, "f_0.5.toml f_0.5.calibration.h5 f_0.5.png"),
    "wedge": ("calibrate --wedge in/w.csv --material Al --kvp 80 -o out/f.toml", "in/w.csv", "f.toml f.png"),
    "reconstruct": ("reconstruct in/scan.toml -o out/r_0.5", DATA, "r_0.5 r_0.5.png r_0.5.checkpoint.h5"),
    "sweep": (
        "sweep in/scan.toml -o out --strengths 1,2",
        DATA,
        "sweep.png sweep.csv strength_1.h5 strength_2.h5 strength_2.checkpoint.h5",
    ),
    "demo": ("demo -o out", None, "result.h5 result.png"),
    "tiff": ("export in/r.h5 -o out --format tiff", DATA, "water.tif iodine.tif"),
    "nifti": ("export in/r.h5 -o out/m.nii", "in/r.h5", "m_water.nii m_iodine.nii"),
    "dicom": ("export in/r.h5 -o out --format dicom --kev 70", "in/scan.toml", "slice_0000.dcm"),
    "regions": ("regions in/r.h5 --truth in/truth.npz -o out/t.csv", "in/truth.npz", "t.csv t_metrics.csv"),
    "report": ("report in/r.h5 -o out/r.html", DATA, "r.html"),
}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    ctrecon.reconstruct(simulated().save(folder), solver="two-step").save(folder / "r.h5")
    shutil.copy(SMALL, folder / "phantom.toml")
    (folder / "w.csv").write_text("mm,T\n1,0.9\n2,0.82\n4,0.69\n8,0.5\n16,0.28\n")
    (folder / "frames").mkdir()
    for n in range(4):
        tifffile.imwrite(folder / "frames" / f"view_{n}.tif", np.full((6, 8), 100 + n, np.uint16))
    return folder


@pytest.fixture
def out(inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").symlink_to(inputs)
    (tmp_path / "out").mkdir()
    return tmp_path / "out"


@pytest.mark.parametrize("command", COMMANDS)
def test_each_output_is_checked_before_the_work(command, cli, out, monkeypatch):
    words, given, names = COMMANDS[command]
    for work in ("ctrecon.simulate", "ctrecon.calibrate", "ctrecon.reconstruction.jobs.run"):
        monkeypatch.setattr(work, lambda *_, **__: pytest.fail("the work began"))
    for path in (out / name for name in names.split()):
        path.write_text("mine")
        assert "--overwrite" in cli(*words.split(), status=2)
        assert (list(out.iterdir()), path.read_text()) == ([path], "mine")
        path.unlink()
        for link in (os.link, os.symlink) if given else ():
            link(os.path.realpath(given), path)
            assert "inputs are never changed" in cli(*words.split(), "--overwrite", status=2)
            path.unlink()


def test_runs_that_differ_after_a_dot_share_no_file(cli, out):
    for name in ("run_0.5", "run_0.7"):
        cli("reconstruct", "in/scan.toml", "-o", out / name, "--solver", "two-step")
    assert sorted(os.listdir(out)) == ["run_0.5", "run_0.5.png", "run_0.7", "run_0.7.png"]


def unfitted(scan, notes):
    curves = [Curve(*np.ones((4, 6, 3)))]
    return Calibration(notes, scan, [acquisition.response for acquisition in scan.acquisitions], curves)


def test_python_replaces_by_default_but_never_an_input(out):
    calibration = unfitted(ctrecon.load_scan("in/scan.toml"), [])
    (out / "fit.png").write_text("mine")
    with pytest.raises(ctrecon.InputError, match=r"fit\.png exists"):
        calibration.save(out / "fit.toml", overwrite=False)
    assert os.listdir(out) == ["fit.png"]
    calibration.save(out / "fit.toml")
    assert (out / "fit.png").read_bytes().startswith(b"\x89PNG")
    for save, path in ((calibration.save, "in/scan.toml"), (ctrecon.load_result("in/r.h5").save, DATA)):
        with pytest.raises(ctrecon.InputError, match="inputs are never changed"):
            save(path)


def test_a_note_of_a_calibration_stays_a_comment(out):
    unfitted(ctrecon.load_scan("in/scan.toml"), ["of a\nstray = 1\r\x1b"]).save(path := out / 'a "b" #1.toml')
    assert "stray" not in tomllib.loads(path.read_text())
    assert ctrecon.load_scan(path).acquisitions[0].keys.calibration == 'a "b" #1.calibration.h5:0'


@pytest.mark.parametrize("name", ["=1+1", "../-a\\b\n\x1b\"c' é" + "é" * 40])
def test_a_materials_name_stays_text_in_every_export(name, cli, out):
    found = image()
    basis = [found._basis[0], replace(found._basis[1], name=name)]
    maps = dict(zip(("water", name), found.materials.values(), strict=True))
    replace(found, materials=maps, _basis=basis).save("odd.h5")
    cli("regions", "odd.h5", "--circle", "0,0,9", "-o", "t.csv")
    with open("t.csv", encoding="utf-8", newline="") as file:
        assert list(csv.reader(file))[2][1] == ("'=1+1" if name[0] == "=" else name)
    for kind in ("tiff", "nifti", "dicom"):
        cli("export", "odd.h5", "-o", out / kind, "--format", kind)
        assert len(os.listdir(out / kind)) == 2
    assert sorted(os.listdir(out)) == ["dicom", "nifti", "tiff"]
    texts = [pydicom.dcmread(path).SeriesDescription for path in out.rglob("*.dcm")]
    texts += [nibabel.load(path).header["descrip"].item().decode() for path in (out / "nifti").iterdir()]
    assert len(texts) == 4
    assert all(isinstance(text, str) and text.isprintable() for text in texts)
    assert all(tifffile.TiffFile(path).imagej_metadata["unit"] == "mm" for path in (out / "tiff").iterdir())


def test_a_changed_input_is_noticed(cli, tmp_path):
    scan, result = simulated().save(tmp_path / "scan"), tmp_path / "r.h5"
    cli("reconstruct", scan, "-o", result, "--solver", "two-step")
    printed = cli("provenance", result)
    digest = hashlib.sha256((scan.parent / "counts_0.npy").read_bytes()).hexdigest()
    assert all(text in printed for text in (digest, f"numpy {np.__version__}", "Device", "not calibrated"))
    moved = scan.parent.rename(tmp_path / "moved")
    assert "--scan" in cli("provenance", result, status=1)
    cli("provenance", result, "--scan", moved / "scan.toml")
    counts = np.load(moved / "counts_0.npy")
    counts.flat[100] += 1
    np.save(moved / "counts_0.npy", counts)
    moved.rename(scan.parent)
    warning = "changed since the result was made: acquisition[0].counts"
    assert warning in cli("provenance", result, status=1)
    assert warning in cli("report", result, "-o", tmp_path / "r.html")
    assert "changed since" in cli("regions", result, "--circle", "18,12,8", "--recovery", status=2)
