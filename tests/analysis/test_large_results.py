"""Whatever is done with a result gives the same in slabs, and never holds a whole map."""

import json
import pickle
import re
import sys
from dataclasses import replace
from pathlib import Path

import nibabel
import numpy as np
import pydicom
import pytest
from conftest import ODD, volume

import ctrecon
from ctrecon.analysis import volumes
from ctrecon.analysis.drawn import read_labels
from ctrecon.analysis.metrics import total_variation
from ctrecon.analysis.places import telling_planes
from ctrecon.export.figures import draw_result
from ctrecon.export.strengths import sweep_table
from ctrecon.io.mapped import mapping_of

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")


def thin_slabs(monkeypatch, voxels):
    monkeypatch.setattr(volumes, "SLAB_VOXELS", voxels)
    monkeypatch.setattr(volumes, "MAPPED_BYTES", 0)


def everything(path, folder):
    """The figures and files that come of a result."""
    result = ctrecon.load_result(path)
    water = result.materials["water"]
    truth = {"water": np.roll(water, 1, 0)}
    figures = [*result.region(circle_mm=(9, 6, 7, 6))[ODD], *result.region(water > 0.5)["water"]]
    figures += [
        *result.compare(truth)["water"].values(),
        *(x for row in sweep_table({1: result})[1:] for x in row[1:6]),
    ]
    for kind in ("tiff", "nifti", "dicom"):
        ctrecon.export_images(result, folder / kind, kind, kev=60, derived=["vnc", "effective-z"])
    ctrecon.write_report(result, folder / "r.html")
    page = (folder / "r.html").read_text(encoding="utf-8")
    exact = [file.read_bytes() for file in sorted(folder.glob("[tn]*/*"))]
    exact += [pydicom.dcmread(file).PixelData for file in sorted(folder.glob("dicom/*/*"))]
    exact += [re.search(r'id="regions".*</table>', page)[0], json.loads(re.search(r'json">(.*)</script>', page)[1])]
    exact += [plane.cut(water).tobytes() for plane in telling_planes(result.materials.values())]
    return figures, [*exact, result.electron_density().tobytes()]


def test_slabs_change_nothing(tmp_path, monkeypatch):
    volume().save(tmp_path / "r.h5")
    figures, exact = everything(tmp_path / "r.h5", tmp_path / "whole")
    thin_slabs(monkeypatch, 5 * volume().materials["water"][0].size)
    volume().save(tmp_path / "r.h5")
    in_slabs = everything(tmp_path / "r.h5", tmp_path / "slabs")
    assert in_slabs[0] == pytest.approx(figures, rel=1e-9, nan_ok=True)
    assert in_slabs[1] == exact


def test_the_measures_in_slabs_are_those_of_their_definitions(monkeypatch):
    from skimage.metrics import structural_similarity

    image, truth = np.random.default_rng(0).random((2, 33, 80, 9))
    thin_slabs(monkeypatch, 1)
    found = replace(volume(), materials={"water": image}).compare({"water": truth})["water"]
    assert found["ssim"] == pytest.approx(structural_similarity(image, truth, data_range=np.ptp(truth)))
    assert total_variation(image) == pytest.approx(sum(np.abs(np.diff(image, axis=n)).sum() for n in range(3)))


@pytest.mark.parametrize("name", ["a.npy", "a.npz", "turned.nii.gz", "unplaced.nii"])
def test_large_labels_land_in_their_place(name, tmp_path, monkeypatch):
    grid, path = volume()._grid, tmp_path / name
    labels = np.random.default_rng(1).integers(3, size=grid.shape, dtype=np.uint8)
    labels[:2] = 0
    np.save(tmp_path / "a.npy", labels[None])
    np.savez_compressed(tmp_path / "a.npz", labels)
    (exported,) = ctrecon.export_images(volume(), tmp_path / "e.nii", kev=70)
    drawn = nibabel.Nifti1Image(labels.T, nibabel.load(exported).affine).slicer[:, :, 2:]
    drawn.as_reoriented([[2, -1], [0, 1], [1, -1]]).to_filename(tmp_path / "turned.nii.gz")
    nibabel.Nifti1Image(labels.T, None).to_filename(tmp_path / "unplaced.nii")
    thin_slabs(monkeypatch, 3 * labels[0].size)
    monkeypatch.setattr("ctrecon.analysis.nifti._THICK", 1)
    masks = read_labels(str(path), grid)
    assert np.array_equal(sum(value * volumes.whole(mask) for value, mask in masks.items()), labels)


def test_a_map_left_in_its_file_is_an_array_like_any_other(tmp_path, monkeypatch):
    volume().save(path := tmp_path / "r.h5")
    stored, wanted = path.read_bytes(), volume().materials["water"].copy()
    thin_slabs(monkeypatch, 1)
    result = ctrecon.load_result(path)
    water = result.materials["water"]
    assert (type(water), mapping_of(water) is not None) == (np.ndarray, True)
    water[3:5] *= 1000
    wanted[3:5] *= 1000
    assert result.region(wanted != 0)["water"].mean == pytest.approx(wanted[wanted != 0].mean())
    assert path.read_bytes() == stored
    result.save(path)
    for found in (result, pickle.loads(pickle.dumps(result)), ctrecon.load_result(path)):
        assert np.array_equal(found.materials["water"], wanted)


def resident(field):
    return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])


@on_linux
def test_no_step_holds_a_whole_map(tmp_path, monkeypatch, cli):
    shape, path = (144, 256, 256), tmp_path / "r.h5"
    thin_slabs(monkeypatch, 1 << 17)
    monkeypatch.setattr(volumes, "_MOST_SAMPLES", 1 << 16)
    monkeypatch.setattr("ctrecon.export.viewer._MOST_VALUES", 1 << 17)
    scratch = np.memmap(tmp_path / "scratch", np.float32, "w+", shape=(2, *shape))
    scratch[0, :, 20:-20, 20:-20], scratch[1, 30:90, 99:150, 99:150] = 1, 0.01
    del scratch
    scratch = np.memmap(tmp_path / "scratch", np.float32, "r+", shape=(2, *shape))
    result = replace(volume(), materials=dict(zip(volume().materials, scratch, strict=True)))
    result.uncertainty, result.replicates = {}, {}
    steps = {
        "save": lambda: result.save(path),
        "derived": lambda: ctrecon.load_result(path).monoenergetic(70),
        "picture": lambda: draw_result(result, tmp_path / "r.png"),
        "tiff": lambda: cli("export", path, "-o", tmp_path / "a.tif", "--kev", 70),
        "nifti": lambda: cli("export", path, "-o", tmp_path / "a.nii", "--derived", "electron-density"),
        "dicom": lambda: cli("export", path, "-o", tmp_path / "a.dcm", "--kev", 70),
        "regions": lambda: cli("regions", path, "--box", "0,0,99,99"),
        "report": lambda: cli("report", path, "-o", tmp_path / "r.html"),
        "compare": lambda: result.compare({"water": scratch[0]}),
    }
    draw_result(replace(volume(), uncertainty={}), tmp_path / "r.png")  # which loads the fonts
    growth = {}
    for name, step in steps.items():
        Path("/proc/self/clear_refs").write_text("5")  # starts the peak afresh
        before = resident("VmRSS")
        step()
        growth[name] = (resident("VmHWM") - before) / scratch[0].nbytes
    assert max(growth.values()) < 0.75, growth
