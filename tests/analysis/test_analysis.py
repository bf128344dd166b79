import csv
from dataclasses import replace

import numpy as np
import pytest
import SimpleITK
from conftest import image, simulated, volume
from skimage.metrics import structural_similarity

import ctrecon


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


def test_names_stay_text_in_every_table(cli, tmp_path):
    water, iodine = image().materials.values()
    basis = [image()._basis[0], replace(image()._basis[1], name="=1+1")]
    replace(image(), materials={"water": -water, "=1+1": iodine}, _basis=basis).save(tmp_path / "r.h5")
    names = ["=1+1", "+a", "-a", "@a", " =a", "a=b"]
    np.savez(tmp_path / "truth.npz", **{"=1+1": iodine}, **{f"roi_{name}": water > 0.5 for name in names})
    cli("regions", tmp_path / "r.h5", "--truth", tmp_path / "truth.npz", "-o", tmp_path / "t.csv")
    means, metrics = (
        list(csv.reader((tmp_path / name).read_text().splitlines())) for name in ("t.csv", "t_metrics.csv")
    )
    assert [row[0] for row in means[1::2]] == ["'=1+1", "'+a", "'-a", "'@a", "' =a", "a=b"]
    assert means[2][1] == metrics[1][0] == "'=1+1"
    assert float(means[1][2]) == pytest.approx(-1, abs=0.05)  # a negative number stays a number


def test_regions_ignores_no_flag_and_replaces_no_input(cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    image().save("r.h5")
    simulated().save(tmp_path)
    np.savez("other.npz", bone=np.ones((48, 48)))
    np.save("labels.npy", np.ones((48, 48)))
    circle = ("regions", "r.h5", "--circle", "0,0,9")
    assert cli(*circle, "-q").count("Warning") == 0
    assert "--overwrite has no effect" in cli(*circle, "--overwrite")
    assert "--scan goes with --recovery" in cli(
        "regions", "r.h5", "--truth", "truth.npz", "--scan", "scan.toml", status=2
    )
    assert "none of the maps" in cli(*circle, "--truth", "other.npz", status=2)
    assert "--labels" in cli(*circle, "--labels", "", status=2)
    for flag, name in (("--labels", "labels.npy"), ("--truth", "truth.npz")):
        assert "itself" in cli(*circle, flag, name, "-o", name, "--overwrite", status=2)
    assert "mean_g_cm3" not in cli(*circle, "-o", "other.npz", status=2)  # refused before the work
