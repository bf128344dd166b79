import csv
import json
import shutil
import subprocess
from dataclasses import replace
from functools import cache

import h5py
import numpy as np
import pydicom
import pytest
import SimpleITK
import tifffile
import xraylib
from conftest import SMALL, SMALL_VOLUME, apart, maps, needs, remade, simulated
from skimage.metrics import structural_similarity

import ctrecon
from ctrecon.backend.selection import open_backend
from ctrecon.projectors.choose import make_projector
from validation import error_bars

ODD = '<img src=x onerror="document.title=1"></script> é/$x$'


@cache
def volume():
    scan = remade(simulated(SMALL_VOLUME, "cone"), materials=["water", {"name": ODD, "formula": "I"}])
    return ctrecon.reconstruct(scan, uncertainty=True)


@cache
def image():
    return ctrecon.reconstruct(simulated().scan)


def test_the_file_reads_with_h5py_alone_and_comes_back_whole(tmp_path):
    volume().save(tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        assert {"ctrecon_version", "pixel_mm", "solver", "backend", "converged", "solve_seconds"} < set(file.attrs)
        assert (file.attrs["ctrecon_format"], file["materials/water"].attrs["units"]) == (1, "g/cm^3")
        assert file["history/objective"].shape == file["history/seconds"].shape == (file.attrs["iterations"],)
        assert [type(item) for item in file["uncertainty"].values()] == [h5py.Dataset] * 2
    loaded = ctrecon.load_result(tmp_path / "r.h5")
    assert list(loaded.materials) == ["water", ODD]
    assert loaded.region(circle_mm=(9, 6, 7, 6)) == volume().region(circle_mm=(9, 6, 7, 6))
    assert np.array_equal(loaded.effective_atomic_number(), volume().effective_atomic_number())


def test_the_settings_repeat_the_run(write_scan, tmp_path):
    ctrecon.reconstruct(write_scan(), prior="mcp", strength=2, iterations=9).save(tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        settings = json.loads(file.attrs["settings"])
    del settings["scan"]["ctrecon_format"]
    assert (
        apart(
            ctrecon.reconstruct(ctrecon.Scan(**settings["scan"]), **settings["options"]),
            ctrecon.load_result(tmp_path / "r.h5"),
        )
        == 0
    )


@pytest.mark.parametrize("case", ["tv", "log", "lp", "two-step"])
def test_the_reported_deviation_is_the_observed_one(case):
    # With only two regions, fewer scans would leave the observed deviation itself too uncertain.
    found = error_bars.ratios(SMALL, 96, 12, **error_bars.CASES[case])
    for ratios in (found["pixels"], found["regions"]):
        assert 0.75 < min(ratios) <= max(ratios) < 1.33


def test_edges_that_snap_to_pixels_get_their_full_deviation():
    pixels = error_bars.ratios("contrast", 16, 3, prior="log-lp")["pixels"]
    assert 0.75 < min(pixels) <= max(pixels) < 1.33


def test_asking_for_the_deviation_leaves_the_maps_alone():
    assert (
        apart(*(ctrecon.reconstruct(simulated().scan, prior="lp", uncertainty=asked) for asked in (False, True))) == 0
    )


def test_derived_images():
    water, iodine = simulated().regions.values()
    assert image().monoenergetic(60)[water].mean() == pytest.approx(0.2059, rel=5e-3)
    assert (
        abs(image().virtual_non_contrast(hu=True)[iodine].mean())
        < 10
        < 200
        < image().monoenergetic(70, hu=True)[iodine].mean()
    )
    assert image().electron_density()[water].mean() == pytest.approx(1, abs=5e-3)
    assert image().effective_atomic_number()[water].mean() == pytest.approx(7.42, abs=0.1)
    assert image().effective_atomic_number()[iodine].mean() == pytest.approx(11.26, abs=0.1)
    tables = replace(image(), _basis=[replace(material, elements={}) for material in image()._basis])
    assert np.allclose(tables.electron_density()[iodine], image().electron_density()[iodine], 0.01)
    assert np.array_equal(tables.virtual_non_contrast(), image().virtual_non_contrast())
    with pytest.raises(ctrecon.InputError, match="outside the table"):
        image().monoenergetic(5000)


def test_regions_and_metrics(cli, tmp_path):
    image().save(tmp_path / "r.h5")
    simulated().save(tmp_path)
    np.save(tmp_path / "labels.npy", 3 * simulated().regions["iodine"])
    flags = (
        "--circle",
        "18,12,7",
        "--box",
        "-20,-10,-10,0",
        "--labels",
        tmp_path / "labels.npy",
        "--truth",
        tmp_path / "truth.npz",
    )
    assert "psnr_db" in cli("regions", tmp_path / "r.h5", *flags, "-o", tmp_path / "t.csv")
    rows = [row for row in csv.DictReader((tmp_path / "t.csv").read_text().splitlines()) if row["material"] == "iodine"]
    assert [float(row["mean_g_cm3"]) for row in rows] == pytest.approx([0.01, 0, 0.01], abs=2e-4)
    assert float(rows[1]["volume_mm3"]) == pytest.approx(200)
    measures = next(csv.DictReader((tmp_path / "t_metrics.csv").read_text().splitlines()))
    assert float(measures["relative_misfit"]) == image().relative_misfit
    assert "no pixel" in cli("regions", tmp_path / "r.h5", "--circle", "500,0,1", status=2)
    truth = simulated().truth["water"].astype(float)
    found = image().compare({"water": truth})["water"]
    assert found["ssim"] == pytest.approx(
        structural_similarity(image().materials["water"].astype(float), truth, data_range=1)
    )
    assert found["psnr_db"] == pytest.approx(-20 * np.log10(found["rmse"]))


@pytest.mark.parametrize("options", [{}, {"mean": True, "nonnegative": True, "iterations": 3}], ids=str)
def test_the_relative_misfit_is_that_of_the_maps(options):
    scan = remade(simulated(SMALL, "photon_counting"))
    result, (acquisition,) = ctrecon.reconstruct(scan, clean=False, **options), scan.acquisitions
    spectra, mu = acquisition.response.spectra.through(scan.materials)
    lines = make_projector(acquisition.placement.geometry, scan.grid, open_backend("cpu")).forward(maps(result))
    model = np.log(spectra.shares().T @ np.exp(-mu @ lines.reshape(2, -1)))
    counts = scan.description["acquisition"][0]["counts"].reshape(len(model), -1)
    measured = np.log(counts / acquisition.stated_open_beam().reshape(-1, 1))
    assert result.relative_misfit == pytest.approx(np.sum((model - measured) ** 2) / np.sum(measured**2), rel=0.01)


def test_labels_drawn_on_an_export_land_in_their_place(cli, tmp_path):
    volume().save(tmp_path / "r.h5")
    (exported,) = ctrecon.export_images(volume(), tmp_path / "a.nii", "nifti", kev=[70], hu=True)
    drawn = SimpleITK.ReadImage(exported) > 150
    wanted = volume().region(volume().monoenergetic(70, hu=True) > 150)["water"]
    for name, labels in (("same.nii", drawn), ("turned.nii.gz", SimpleITK.DICOMOrient(drawn[2:, 1:-1, 3:], "SAR"))):
        SimpleITK.WriteImage(labels, tmp_path / name)
        cli("regions", tmp_path / "r.h5", "--labels", tmp_path / name, "-o", tmp_path / "t.csv", "--overwrite")
        row = next(csv.DictReader((tmp_path / "t.csv").read_text().splitlines()))
        assert (float(row["mean_g_cm3"]), float(row["error_g_cm3"])) == wanted[:2]
    drawn.SetOrigin((0, 0, 0))
    SimpleITK.WriteImage(drawn, tmp_path / "moved.nii")
    (tmp_path / "cut.nii").write_bytes((tmp_path / "same.nii").read_bytes()[:500])
    np.save(tmp_path / "flat.npy", np.ones((4, 4)))
    for name, cause in (("moved.nii", "affine"), ("cut.nii", "truncated"), ("flat.npy", "(4, 4)")):
        assert cause in cli("regions", tmp_path / "r.h5", "--labels", tmp_path / name, status=2)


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
    for own in (tiff, nifti, dicom):
        assert np.allclose(SimpleITK.GetArrayFromImage(own), volume().monoenergetic(70, hu=True), atol=0.51)
    for own in (nifti, dicom):  # DICOM's y runs down the rows
        centre = np.argwhere(SimpleITK.GetArrayFromImage(own) > 150).mean(0)[::-1]
        assert own.TransformContinuousIndexToPhysicalPoint(centre.tolist()) == pytest.approx((9, -6, 7), abs=1)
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


def test_the_report_in_a_browser(cli, tmp_path):
    needs(browser := shutil.which("chromium") or shutil.which("google-chrome"), "needs Chromium")
    from playwright.sync_api import sync_playwright

    replace(volume(), warnings=[ODD]).save(tmp_path / "r.h5")
    cli("report", tmp_path / "r.h5", "-o", tmp_path / "r.html")
    with sync_playwright() as playwright:
        page, faults, requests = playwright.chromium.launch(executable_path=browser).new_page(), [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "r.html").as_uri())

        def canvases():
            return page.evaluate("[...document.querySelectorAll('canvas')].map(c => c.toDataURL())")

        first = canvases()
        page.fill("#kev", "40")
        assert [a != b for a, b in zip(first, canvases(), strict=True)] == [False] * 4 + [True] * 2
        page.fill("#slice", "13")
        assert all(a != b for a, b in zip(first, canvases(), strict=True))
        page.locator("#maps canvas").nth(1).hover(position={"x": 206, "y": 137})
        assert float(page.locator("#maps .ends span").nth(4).inner_text().split()[0]) == pytest.approx(10, rel=0.1)
        assert page.locator("figcaption").nth(1).text_content() == page.locator("#warnings li").text_content() == ODD
        assert page.locator("#residuals tr").count() == 6
        assert "--uncertainty" in page.inner_text("#command")
        assert (page.title(), faults) == ("ctrecon report", [])
        assert all(url.startswith(("file:", "data:")) for url in requests)
