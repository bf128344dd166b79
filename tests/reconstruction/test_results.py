import json
from dataclasses import replace

import h5py
import numpy as np
import pytest
from conftest import ODD, SMALL, apart, image, maps, remade, simulated, volume

import ctrecon
from ctrecon.backend.selection import open_backend
from ctrecon.projectors.choose import make_projector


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


NOT_FLAGS = [None, "no", 2, np.zeros(2)]
NOT_ENERGIES = [None, "70", [40, 70], np.nan, -1, 0, 1e6, True]
NOT_PATHS = [3, b"x", ["a"], "a\0b"]
NOT_IMAGES = ["a", 1, np.ones((2, 2)), [[1], [1, 2]], *(np.full((48, 48), fill) for fill in (np.nan, "a", None, 1j))]
NOT_PLACES = [
    "a",
    3,
    (1, 2),
    (1, 2, None),
    (0, 0, np.inf, 1),
    [[1], [1, 2]],
    {"x": 1},
    (1j, 0, 5, 5),
    (900, 900, 901, 9),
]
CIRCLE = {"circle_mm": (0, 0, 9)}
WRONG = [
    ("monoenergetic", {}, "kev", NOT_ENERGIES),
    ("monoenergetic", {"kev": 70}, "hu", NOT_FLAGS),
    ("virtual_non_contrast", {}, "kev", NOT_ENERGIES),
    ("virtual_non_contrast", {}, "hu", NOT_FLAGS),
    ("virtual_non_contrast", {}, "without", [3, "iodin", [None], [["iodine"]], [np.zeros(2)], np.array(3)]),
    ("region", {}, "mask", [None, np.zeros((48, 48)), *NOT_IMAGES]),
    ("region", {}, "circle_mm", [(0, 0, -1), *NOT_PLACES]),
    ("region", {}, "box_mm", NOT_PLACES[:-1]),
    ("region", CIRCLE, "recovery", NOT_FLAGS),
    ("region", CIRCLE, "threads", [0, 1.5, "2"]),
    ("region", CIRCLE, "scan", ["scan.toml"]),
    ("region", CIRCLE | {"recovery": True}, "scan", ["absent.toml", *NOT_PATHS]),
    ("compare", {}, "truth", [None, "a", {"water"}, np.ones((48, 48)), {}, *({"water": each} for each in NOT_IMAGES)]),
    ("save", {}, "path", [None, *NOT_PATHS]),
    ("save", {"path": "r.h5"}, "overwrite", NOT_FLAGS),
]


@pytest.mark.parametrize(("method", "others", "name", "values"), WRONG, ids=[f"{row[0]}-{row[2]}" for row in WRONG])
def test_a_wrong_argument_is_named(method, others, name, values, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for value in values:
        with pytest.raises(ctrecon.InputError, match=rf"\b{name}\b"):
            getattr(image(), method)(**others, **{name: value})
    assert not list(tmp_path.iterdir())


def test_load_result_names_a_wrong_path_or_a_damaged_file(tmp_path):
    for value in (None, *NOT_PATHS):
        with pytest.raises(ctrecon.InputError, match=r"^path: "):
            ctrecon.load_result(value)
    image().save(tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5", "r+") as file:
        file.attrs["settings"] = "{"
    with pytest.raises(ctrecon.InputError, match=r"r\.h5 is truncated, damaged"):
        ctrecon.load_result(tmp_path / "r.h5")


def test_maps_off_centre_are_kept_from_a_reader_of_format_1(tmp_path):
    replace(image(), centre_mm=(0, 0, 4)).save(tmp_path / "r.h5")
    with h5py.File(tmp_path / "r.h5") as file:
        assert (file.attrs["ctrecon_format"], list(file.attrs["centre_mm"])) == (2, [0, 0, 4])
