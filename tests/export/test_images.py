import shutil
import subprocess

import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
import xraylib
from conftest import SMALL, image, needs, simulated, volume

import ctrecon


def read_series(folder):
    return SimpleITK.ReadImage(SimpleITK.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))


def test_every_format_puts_the_phantom_in_the_same_place(cli, tmp_path):
    volume().save(tmp_path / "r.h5")
    for kind, name in (("tiff", "a.tif"), ("nifti", "a.nii.gz"), ("dicom", "series")):
        cli("export", tmp_path / "r.h5", "-o", tmp_path / name, "--format", kind, "--kev", 70, "--hu")
        cli("export", tmp_path / "r.h5", "-o", tmp_path / name, "--format", kind, "--kev", 70, status=2)
    tiff, nifti, dicom = (
        SimpleITK.ReadImage(tmp_path / "a.tif"),
        SimpleITK.ReadImage(tmp_path / "a.nii.gz"),
        read_series(tmp_path / "series"),
    )
    for read in (tiff, nifti, dicom):
        assert np.allclose(SimpleITK.GetArrayFromImage(read), volume().monoenergetic(70, hu=True), atol=0.51)
    for read in (nifti, dicom):  # DICOM's y runs down the rows
        centre = np.argwhere(SimpleITK.GetArrayFromImage(read) > 150).mean(0)[::-1]
        assert read.TransformContinuousIndexToPhysicalPoint(centre.tolist()) == pytest.approx((9, -6, 7), abs=1)
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert (file.imagej_metadata["unit"], file.imagej_metadata["spacing"], file.pages[0].resolution[0]) == (
            "mm",
            3,
            pytest.approx(1 / 3),
        )


def test_dicom_values_and_validity(tmp_path):
    ctrecon.export_images(image(), tmp_path / "vmi", "dicom", kev=[70])
    dataset = pydicom.dcmread(tmp_path / "vmi" / "slice_0000.dcm")
    hu = dataset.pixel_array * dataset.RescaleSlope + dataset.RescaleIntercept
    assert (dataset.ImageType[3], dataset.MultienergyCTCharacteristicsSequence[0].MonoenergeticEnergyEquivalent) == (
        "VMI",
        70,
    )
    assert abs(hu[simulated().regions["water"]].mean()) < 10
    assert hu[simulated().regions["iodine"]].mean() == pytest.approx(
        10 * xraylib.CS_Total(53, 70) / xraylib.CS_Total_CP("H2O", 70), rel=0.06
    )
    needs(shutil.which("dciodvfy"), "needs dciodvfy, from dicom3tools")
    ctrecon.export_images(volume(), tmp_path / "maps", "dicom")
    ctrecon.export_images(
        ctrecon.reconstruct(simulated(SMALL, "dual_kvp").scan),
        tmp_path / "derived",
        "dicom",
        derived=["vnc", "electron-density", "effective-z"],
    )
    paths = list(tmp_path.rglob("slice_0000.dcm"))
    assert len(paths) == 8
    for path in paths:
        report = subprocess.run(["dciodvfy", path], capture_output=True, text=True, errors="replace").stderr
        assert "CTImage" in report
        assert "Error" not in report, report


def test_names_stay_inside_the_export_folder(tmp_path):
    paths = ctrecon.export_images(volume(), tmp_path, "tiff")
    assert sorted(paths) == sorted(tmp_path.iterdir())
    assert len(paths) == 4
