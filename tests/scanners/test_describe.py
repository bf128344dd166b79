"""Plain folders of frames, the command, and what it refuses."""

import re
import tomllib
from pathlib import Path

import numpy as np
import pytest
import tifffile
from conftest import apart, counts_of, remade, simulated
from describing import acquisition_of, all_counts, frames, keys_of, wanted
from numpy.testing import assert_array_equal

import ctrecon
from ctrecon import InputError
from ctrecon.scan.description import ScanKeys

FRAMES = frames(2, 12, 5, 7)
EDITS = {
    "geometry": "parallel", "angles_deg": {"stop": 180}, "pitch_mm": 1, "source_axis_mm": None,
    "source_detector_mm": None, "tube": None, "detector": None, "cumulative": False,
    "spectra": [[30, 1, 0], [60, 0, 1]],
}  # fmt: skip


def save(path, array):
    path.parent.mkdir(parents=True, exist_ok=True)
    tifffile.imwrite(path, array, photometric="minisblack")


@pytest.mark.parametrize(
    ("view", "flat"),
    [
        ("th{bin}/{view}.tif", "th{bin}/flat{view}.tif"),
        ("{level}/scan3_{view:04}.tif", "flats/{level}_{view}.tif"),
        ("p{view}_{bin}.tif", "OpenBeam{view}_{bin}.tif"),
        ("{keV}keV/p{view}_{degrees}deg.tif", "white_{keV}keV.tif"),
        ("counts_{bin}.tif", "flat_{bin}.tif"),
    ],
)
def test_thresholds_are_told_from_the_names(view, flat, tmp_path):
    for b, n in np.ndindex(2, 12):
        names = {"bin": b, "view": n, "level": ["low", "high"][b], "keV": [8, 45][b], "degrees": 15 * n}
        save(tmp_path / view.format(**names), FRAMES[b, n] if "{view" in view else FRAMES[b])
        save(tmp_path / flat.format(**names | {"view": n % 3}), np.full((5, 7), 4000 + b, "u2"))
    (tmp_path / "notes.txt").write_text("The sample was wet.\nIt dried on the stage.")
    acquisition = acquisition_of(tmp_path, **EDITS)
    assert_array_equal(all_counts(acquisition), FRAMES)
    assert acquisition.flat[:, 0, 0].tolist() == [4000, 4001]


def test_a_threshold_that_lost_a_frame_is_not_dropped(tmp_path):
    for b, n in list(np.ndindex(2, 12))[:-1]:
        save(tmp_path / f"p{n}_th{b}.tif", FRAMES[b, n])
    with pytest.raises(InputError, match=r"12 frames.*11 frames"):
        ctrecon.describe(tmp_path)


def test_voltages_in_the_names_make_acquisitions(tmp_path):
    for b, n in np.ndindex(2, 12):
        save(tmp_path / f"{[140, 80][b]}kV" / f"p{n}.tif", FRAMES[b, n])
    save(tmp_path / "dark.tif", FRAMES[0, 0])
    listed = tomllib.loads(ctrecon.describe(tmp_path).text)["acquisition"]
    assert [(keys["tube"]["kvp"], keys["counts"][-12:], keys["dark"][-8:]) for keys in listed] == [
        (80, "/80kV/p*.tif", "dark.tif"),
        (140, "140kV/p*.tif", "dark.tif"),
    ]


def test_raw_frames_need_their_type_and_shape(tmp_path):
    for n, frame in enumerate(FRAMES[0]):
        frame.tofile(tmp_path / f"p{n}.raw")
    keys, found = keys_of(tmp_path)
    assert "counts" in wanted(found)
    edits = EDITS | {"counts": keys["counts"] | {"dtype": "uint16", "shape": [5, 7]}, "spectra": None, "energy_keV": 50}
    assert_array_equal(all_counts(acquisition_of(tmp_path, **edits)), FRAMES[:1])


def test_from_a_folder_to_maps(cli, tmp_path):
    simulation, folder, path = simulated(), tmp_path / "frames", tmp_path / "work" / "scan.toml"
    for b, stack in enumerate(counts_of(simulation)):
        save(folder / f"bin{b}.tif", stack.reshape(len(stack), 1, -1))
    before = {file: file.read_bytes() for file in folder.iterdir()}
    assert "will not run until" in cli("describe", folder, "-o", path)
    assert before == {file: file.read_bytes() for file in folder.iterdir()}
    text = path.read_text()
    assert all(re.search(r"# (assumed|fill in): ", line) for line in text.splitlines()[3:] if re.match(r"\w+ =", line))
    refusal = cli("reconstruct", path, "-o", tmp_path / "out.h5", status=2)
    assert all(f"acquisition[0].{key}" in refusal for key in ("geometry", "pitch_mm", "tube.kvp", "detector.sensor"))
    assert "--overwrite" in cli("describe", folder, "-o", path, status=2)
    (keys,) = tomllib.loads(text)["acquisition"]
    assert keys["counts"][0] == "../frames/bin0.tif"
    scan = remade(simulation, counts=[path.parent / name for name in keys["counts"]], axes=keys["axes"])
    assert apart(*(ctrecon.reconstruct(each, iterations=2) for each in (scan, simulation.scan))) < 1e-5


def test_wrong_arguments(tmp_path):
    save(tmp_path / "a" / "p.tif", FRAMES[0])
    (tmp_path / "empty").mkdir()
    (tmp_path / "cut.h5").write_bytes(b"\x89HDF\r\n\x1a\n")
    (tmp_path / "cut.xml").write_text('<RTKThreeDCircularGeometry version="3"><Proj')
    sources = [tmp_path / name for name in ("absent", "empty", "cut.h5", "cut.xml", "a/p.tif")]
    wrong = {
        "sources": [None, 3, [], [None], b"a", "a\0b", "x" * 5000, np.zeros(2), [tmp_path / "a"] * 2, *sources],
        "output": [3, ["a.toml"], tmp_path / "a" / "p.tif"],
        "overwrite": ["no", None],
    }
    for name, values in wrong.items():
        for value in values:
            with pytest.raises(InputError, match=f"^{name}: "):
                ctrecon.describe(**{"sources": tmp_path / "a", "output": tmp_path / "scan.toml", name: value})
    assert not (tmp_path / "scan.toml").exists()


def test_the_manuals_descriptions_have_valid_keys():
    text = (Path(__file__).parents[2] / "docs" / "scans.md").read_text()
    examples = [block for block in re.findall(r"```toml\n(.*?)```", text, re.DOTALL) if "[[acquisition]]" in block]
    assert [len(ScanKeys.parse(tomllib.loads(block)).acquisition) for block in examples] == [1, 2]
