import shutil
import subprocess
from dataclasses import replace

import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
import xraylib
from conftest import ODD, SMALL, image, needs, simulated, volume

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


def test_a_part_of_a_volume_keeps_its_place(cli, tmp_path):
    """Slices 11 to 15 of the 20, whose middle is at z = 10.5 mm."""
    whole = volume()
    maps = {name: values[11:16] for name, values in whole.materials.items()}
    replace(whole, materials=maps, uncertainty={}, replicates={}, centre_mm=(0, 0, 10.5)).save(tmp_path / "r.h5")
    part = ctrecon.load_result(tmp_path / "r.h5")
    for region in ({"circle_mm": (9, 6, 10, 6)}, {"box_mm": (0, 0, 4.5, 12, 12, 13.5)}):
        assert part.region(**region)[ODD][::2] == whole.region(**region)[ODD][::2]
    with pytest.raises(ctrecon.InputError, match=r"z = 4\.5 to 16\.5 mm"):
        part.region(circle_mm=(0, 0, 0, 3))
    for name in ("a.tif", "a.nii", "a.dcm"):
        cli("export", tmp_path / "r.h5", "-o", tmp_path / name, "--kev", 70, "--hu")
    for read in (SimpleITK.ReadImage(tmp_path / "a.nii"), read_series(tmp_path / "a.dcm")):
        assert (read.GetOrigin(), read.GetSize()) == (pytest.approx((-34.5, -34.5, 4.5)), (24, 24, 5))
    with tifffile.TiffFile(tmp_path / "a.tif") as file:
        assert [file.imagej_metadata[f"{axis}origin"] for axis in "xyz"] == pytest.approx([11.5, 11.5, -1.5])
    SimpleITK.WriteImage((SimpleITK.ReadImage(tmp_path / "a.nii") > 150)[:, :, 1:], tmp_path / "drawn.nii")
    pixels = np.count_nonzero(part.monoenergetic(70, hu=True)[1:] > 150)
    assert f" {pixels}\n" in cli("regions", tmp_path / "r.h5", "--labels", tmp_path / "drawn.nii")


def test_dicom_does_not_call_a_deviation_a_material_map(tmp_path):
    folders = ctrecon.export_images(volume(), tmp_path, "dicom")
    water, _, deviation, _ = (pydicom.dcmread(folder / "slice_0010.dcm") for folder in folders)
    assert (water.ImageType[3], deviation.ImageType[3]) == ("MAT_SPECIFIC", "STD_DEVIATION")
    assert "Standard deviation" in deviation.ImageComments
    wanted = 1000 * volume().uncertainty["water"][10]
    assert np.allclose(deviation.pixel_array * deviation.RescaleSlope, wanted, atol=deviation.RescaleSlope)


@pytest.mark.parametrize("suffix", [".tif", ".TIFF", ".nii", ".nii.gz", ".dcm"])
def test_a_list_of_energies_and_a_format_from_the_suffix(suffix, cli, tmp_path):
    image().save(tmp_path / "r.h5")
    printed = cli("export", tmp_path / "r.h5", "-o", tmp_path / f"a{suffix}", "--kev", "40,70", "--kev", 90, "--hu")
    assert "Warning" not in printed
    files = {kev: tmp_path / f"a_{kev}keV{suffix.lower()}" for kev in (40, 70, 90)}
    (files[50],) = ctrecon.export_images(image(), tmp_path / f"b{suffix}", kev=50, hu=True)
    for kev, path in files.items():
        read = SimpleITK.GetArrayFromImage(SimpleITK.ReadImage(path))
        assert np.allclose(read, image().monoenergetic(kev, hu=True), atol=0.51)


@pytest.mark.parametrize(
    ("flags", "warning"),
    [
        ("-o a.tif --hu", "--hu has no effect"),
        ("-o a --format dicom --hu", "--hu has no effect"),
        ("-o a.nii --hu --derived effective-z --derived electron-density", "--hu has no effect"),
        ("-o a.nii --format tiff", "taken as a folder"),
        ("-o a.tif --hu --derived vnc --derived effective-z", None),
        ("-o a --format dicom", None),
    ],
)
def test_a_flag_without_effect_is_named(flags, warning, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image().save("r.h5")
    printed = cli("export", "r.h5", "-q", *flags.split())
    assert warning in printed if warning else printed == ""


def test_vnc_says_when_there_is_no_agent_to_remove(tmp_path, caplog):
    plain = replace(image(), materials={"water": image().materials["water"]}, _basis=image()._basis[:1])
    ctrecon.export_images(plain, tmp_path / "a.tif", derived="vnc")
    assert "removes nothing" in caplog.text


def test_no_image_takes_the_place_of_another(tmp_path):
    with pytest.raises(ctrecon.InputError, match="both be called 70keV"):
        ctrecon.export_images(image(), tmp_path, "tiff", kev=[70, 70.00000001])
