"""Nikon's, Bruker's and Helsinki's files, in forms that the samples do not have."""

import numpy as np
import pytest
import scipy.io
import tifffile
from describing import acquisition_of, all_counts, distance_from_rays, frames, keys_of, wanted
from numpy.testing import assert_allclose, assert_array_equal

import ctrecon

FRAMES = frames(13, 6, 8)
NIKON = {
    "Name": "part [a]", "SrcToObject": 100, "SrcToDetector": 400, "DetectorPixelsX": 8, "DetectorPixelsY": 6,
    "DetectorPixelSizeX": 2, "DetectorPixelSizeY": 3, "WhiteLevel": 3000, "Projections": 12, "InitialAngle": 10,
    "AngularStep": 30, "XraykV": 120, "Filter_ThicknessMM": 0,
}  # fmt: skip
BRUKER = {
    "Filename Prefix": "rat_", "Number of Files": 14, "Number of Rows": 6, "Number of Columns": 8,
    "Object to Source (mm)": 50, "Camera to Source (mm)": 200, "Image Pixel Size (um)": 9, "Camera Pixel Size (um)": 9,
    "Rotation Step (deg)": 15, "Rotation Direction": "CW", "Source Voltage (kV)": 120, "Filter": "No Filter",
}  # fmt: skip


def write(path, section, settings, names, encoding="utf-8"):
    lines = [f"[{section}]", *(f"{key}={value}" for key, value in settings.items())]
    path.write_bytes("\r\n".join(lines).encode(encoding))
    for name, frame in zip(names, FRAMES, strict=False):
        tifffile.imwrite(path.parent / name, frame)
    return path


def nikon(folder, encoding="utf-8", **changes):
    names = [f"part [a]_{n + 1:04}.tif" for n in range(13)]
    return write(folder / "part.xtekct", "XTekCT", NIKON | changes, names, encoding)


def bruker(folder, changes=(), name="rat_.log"):
    names = [f"{dict(changes).get('Filename Prefix', 'rat_')}{n:04}.tif" for n in range(13)]
    return write(folder / name, "Acquisition", BRUKER | dict(changes), names)


@pytest.mark.parametrize("encoding", ["cp1252", "utf-16"])
def test_a_nikon_folder_with_a_closing_frame_and_a_lost_one(encoding, tmp_path):
    nikon(tmp_path, encoding, SrcToObject="100,0", Operator="Zoë")
    tifffile.imwrite(tmp_path / "part [a]_1_preview.tif", FRAMES[0])
    (tmp_path / "part [a]_0004.tif").unlink()
    kept, acquisition = [0, 1, 2, *range(4, 12)], acquisition_of(tmp_path)
    assert_array_equal(all_counts(acquisition)[0], FRAMES[kept])
    assert_allclose(np.degrees(acquisition.placement.angles), -10 - 30 * np.array(kept))
    assert "1 of the 12 frames are absent" in keys_of(tmp_path)[1].text


@pytest.mark.parametrize(
    ("stated", "shift", "roll", "tilt"),
    [
        ({"ObjectOffsetX": 0.7, "ObjectRoll": 2, "ObjectTilt": -3}, 0.7, 2, -3),
        ({"CentreOfRotationTop": 1.3, "CentreOfRotationBottom": 0.7}, 0.25, -np.degrees(np.arctan(0.6 / 18)), 0),
    ],
)
def test_nikons_offsets_put_the_rays_where_cil_does(stated, shift, roll, tilt, tmp_path):
    """In CIL's frame the first pixel is at the top right, and the object turns about a leaning axis."""
    acquisition = acquisition_of(nikon(tmp_path, DetectorOffsetX=1.5, DetectorOffsetY=-2, **stated))
    z, x = np.meshgrid(-2 - 3 * (np.arange(6) - 2.5), -1.5 - 2 * (np.arange(8) - 3.5), indexing="ij")
    pixels, source = np.stack([x + shift, 300 + 0 * x, z], -1), np.array([shift, -100, 0])
    roll, tilt = np.radians([roll, tilt])
    axis = np.array([np.sin(roll), np.sin(tilt) * np.cos(roll), np.cos(tilt) * np.cos(roll)])
    # Our z runs the other way along that axis, and the source starts on our −y.
    y = -(source - source @ axis * axis) / np.linalg.norm(source - source @ axis * axis)
    ours = np.array([np.cross(y, -axis), y, -axis])
    angles = -np.radians(10 + 30 * np.arange(12))
    turns = np.array([[[np.cos(a), -np.sin(a), 0], [np.sin(a), np.cos(a), 0], [0, 0, 1]] for a in angles])
    for points in (pixels, np.broadcast_to(source, pixels.shape)):
        assert distance_from_rays(acquisition, np.einsum("vij,rcj->vrci", turns @ ours, points)).max() < 1e-5


def test_nikons_logged_angles_are_used_only_if_they_are_uneven(tmp_path):
    for step, expected in ((30.01, 10 + 30 * np.arange(12)), (137.5, 137.5 * np.arange(12))):
        rows = "".join(f"{n + 1}\t{n * step % 360:07.3f}\t{n}.5\n" for n in range(12))
        (tmp_path / "_ctdata.txt").write_text(
            f"Projections\tExposure\n12\t1.0\nProjection\tAngle(deg)\tTime(s)\n{rows}"
        )
        assert_allclose(
            np.exp(1j * acquisition_of(nikon(tmp_path)).placement.angles), np.exp(-1j * np.radians(expected))
        )


def test_what_a_nikon_file_lacks_or_contradicts_is_asked_for(tmp_path):
    changes = {"SrcToObject": "", "DetectorPixelsX": 16, "Filter_ThicknessMM": 1, "Filter_Material": "Unobtainium"}
    assert wanted(keys_of(nikon(tmp_path, **changes))[1]) == ["pitch_mm", "source_axis_mm", "tube"]
    with pytest.raises(ctrecon.InputError, match=r"part.xtekct: AngularStep should be a number"):
        keys_of(nikon(tmp_path, AngularStep="1.2.3"))


def test_an_old_bruker_folder_with_a_reconstruction_in_it(tmp_path):
    bruker(tmp_path)
    write(tmp_path / "rat__rec.log", "Acquisition", BRUKER, ["rat__rec0001.tif", "rat__arc.tif"])
    acquisition = acquisition_of(tmp_path)
    assert_array_equal(all_counts(acquisition)[0], FRAMES)
    assert_allclose(np.degrees(acquisition.placement.angles), -15 * np.arange(13))
    assert acquisition.keys.pitch_mm == [0.036]  # the log does not state its binning


@pytest.mark.parametrize(
    ("said", "filters"),
    [
        ("Al 0.5 + Cu 0.038", {"Al": 0.5, "Cu": 0.038}),
        ("0,5 mm Al+40um Cu", {"Al": 0.5, "Cu": 0.04}),
        ("Al+Cu", "FILL IN"),
        ("User 1", "FILL IN"),
        ("", "FILL IN"),
    ],
)
def test_brukers_filters(said, filters, tmp_path):
    assert keys_of(bruker(tmp_path, {"Filter": said}))[0]["tube"]["filters_mm"] == filters


def test_bruker_scans_that_are_no_plain_circle_do_not_run_as_one(tmp_path):
    changes = {"Scanning Trajectory": "SPIRAL", "Flat Field Correction": "OFF"}
    assert wanted(keys_of(bruker(tmp_path, changes))[1]) == ["feed_mm_per_turn", "flat"]
    logs = [
        bruker(tmp_path, {"Filename Prefix": f"s~0{n}", "Scanning position": f"{n} mm"}, f"{n}.log") for n in (0, 1)
    ]
    assert wanted(ctrecon.describe(logs)) == ["heights_mm"] * 2


def test_a_helsinki_volume_from_a_counting_detector(tmp_path):
    parameters = {
        "distanceSourceOrigin": 20, "distanceSourceDetector": 50, "distanceUnit": "cm", "pixelSize": 0.01,
        "pixelSizePost": 0.04, "angles": np.arange(13) ** 1.2, "voltage": "120", "xRayFilter": "None",
        "ThresholdLow": "20", "ThresholdHigh": "55 keV",
    }  # fmt: skip
    low = FRAMES.transpose(2, 0, 1) / 1000
    scipy.io.savemat(
        tmp_path / "a.mat", {"Ct": {"sinogramLow": low, "sinogramHigh": low / 2, "parameters": parameters}}
    )
    keys, found = keys_of(tmp_path / "a.mat")
    assert wanted(found) == ["axis_column", "detector"]
    assert [keys[key] for key in ("source_axis_mm", "pitch_mm")] == [200, 0.4]
    assert keys["detector"]["thresholds_keV"] == [20, 55]
    acquisition = acquisition_of(tmp_path, axis_column=3, detector={"kind": "counting", "thresholds_keV": [20, 55]})
    assert_allclose(all_counts(acquisition), [FRAMES / 1000, FRAMES / 2000])
    assert_allclose(np.degrees(acquisition.placement.angles), parameters["angles"])
