"""The keywords of `Scan`, `simulate` and `calibrate`; what they refuse; and how a scan pickles and prints."""

import inspect
import multiprocessing
import operator
import pickle
import re
from concurrent.futures import ProcessPoolExecutor

import h5py
import numpy as np
import pytest
import scipy.io
import scipy.sparse
import tifffile
from conftest import SMALL, simulated
from numpy.testing import assert_array_equal

from ctrecon import InputError, Scan, calibrate, load_scan, reconstruct, simulate
from ctrecon.scan.description import AcquisitionKeys
from ctrecon.simulation.simulator import DATA_KEYS, SimulatorKeys

ENERGIES = np.arange(20.0, 100, 10)
COUNTS = np.arange(100.0, 196).reshape(2, 8, 6)
KEYS = {
    "materials": ["water"], "counts": COUNTS, "axes": ["bin", "view", "column"], "geometry": "parallel",
    "angles_deg": {"step": 22.5}, "pitch_mm": 1, "spectra": np.c_[ENERGIES, ENERGIES, ENERGIES[::-1]],
}  # fmt: skip
# What must go or come for a key to be read at all.
BESIDE = {
    "acquisition": dict.fromkeys(KEYS.keys() - {"materials"}),
    "minus_log": {"counts": None},
    "angles_rad": {"angles_deg": None},
    "vectors_mm": {"angles_deg": None, "pitch_mm": None},
}
NEVER_RIGHT = [
    np.nan,
    np.inf,
    "abc",
    "x" * 5000,
    "a\0b",
    "~no-such-user/x",
    1j,
    object(),
    [None],
    [[1], [1, 2]],
    {1: 2},
]
NO_PATHS = [None, 3, np.nan, True, b"x", ["x"], np.zeros(3), "a\0b", "x" * 5000]
NO_FLAGS = [None, "no", np.nan, 2, [True], np.zeros(2)]


def named(function):
    return [name for name, each in inspect.signature(function).parameters.items() if each.kind != each.VAR_KEYWORD]


def refuses(function, arguments, name, values):
    for value in values:
        with pytest.raises(InputError, match=rf"\b{name}\b"):
            function(**arguments | {name: value})


def test_the_signatures_have_the_keys_of_a_description():
    assert named(Scan) == ["materials", "image", "acquisition", *AcquisitionKeys.model_fields]
    of_a_scanner = [key for key in AcquisitionKeys.model_fields if key not in DATA_KEYS]
    assert named(simulate) == [
        "phantom",
        "scanner",
        "seed",
        "noise",
        "threads",
        *SimulatorKeys.model_fields,
        *of_a_scanner,
    ]


@pytest.mark.parametrize("function", [Scan, simulate, calibrate])
def test_each_argument_is_documented(function):
    listed = inspect.getdoc(function).partition("\nArgs:\n")[2]
    assert re.findall(r"^    (\w+): \S", listed, re.MULTILINE) == named(function)


@pytest.mark.parametrize("function", [Scan, simulate])
def test_documented_defaults_are_those_of_the_keys(function):
    text = re.sub(r"\n {8}", " ", inspect.getdoc(function))
    for name, field in (AcquisitionKeys.model_fields | SimulatorKeys.model_fields).items():
        if name in named(function) and isinstance(field.default, int | float):
            assert re.search(rf"^    {name}: .*Default: {field.default}\.$", text, re.MULTILINE), name


def test_only_the_keywords_given_reach_the_description():
    assert Scan(**KEYS, glare=0).description["acquisition"].keys() == KEYS.keys() - {"materials"} | {"glare"}
    with pytest.raises(InputError, match="put glare inside each acquisition"):
        Scan(["water"], acquisition=Scan(**KEYS).description["acquisition"], glare=0)


def test_none_removes_a_key_of_the_scanner():
    def photons(**changes):
        return simulate(SMALL, "photon_counting", view_count=8, **changes).scan.acquisitions[0].keys.photons

    assert [photons(), photons(photons=50), photons(photons=None)] == [[200_000], [50], None]


def test_unknown_keywords_get_a_suggestion():
    with pytest.raises(InputError, match="Did you mean 'pitch_mm'"):
        Scan(**KEYS, pitch=1)
    with pytest.raises(InputError, match=r"image=\{'pixel_mm'.*pitch_mm"):
        Scan(**KEYS, pixel_mm=1)
    for value in (1, None):
        with pytest.raises(InputError, match="Did you mean 'photons'"):
            simulate(SMALL, "k_edge", photon=value)
    with pytest.raises(InputError, match="Did you mean 'slabs'"):
        calibrate(Scan(**KEYS), slab="slabs.toml")
    with pytest.raises(InputError, match="flat belongs in a scan description"):
        simulate(SMALL, "k_edge", flat=1)


@pytest.mark.parametrize("name", named(Scan))
def test_wrong_arguments_of_a_scan(name):
    keys = {key: value for key, value in (KEYS | BESIDE.get(name, {})).items() if value is not None}
    refuses(Scan, keys, name, NEVER_RIGHT)


@pytest.mark.parametrize("name", named(simulate))
def test_wrong_arguments_of_simulate(name):
    refuses(simulate, {"phantom": SMALL, "scanner": "photon_counting", "view_count": 8}, name, NEVER_RIGHT)


def test_none_arrays_and_huge_numbers_where_they_cannot_be():
    for name in ("materials", "counts", "axes", "geometry", "pitch_mm", "curved", "glare", "image"):
        refuses(Scan, KEYS, name, [np.zeros((2, 3))] if name == "image" else [None, np.zeros((2, 3))])
    arguments = {"phantom": SMALL, "scanner": "photon_counting", "view_count": 8}
    refuses(simulate, arguments, "seed", [None, -1, 1.5, True])
    refuses(simulate, arguments, "noise", NO_FLAGS)
    for name in ("photons", "turns", "angles_deg", "pitch_mm", "source_detector_mm", "centre_row"):
        refuses(simulate, arguments, name, [1e300])
    for name in ("view_count", "flat_frames"):
        refuses(simulate, arguments, name, [10**30])


@pytest.mark.parametrize("name", named(calibrate)[1:])
def test_wrong_arguments_of_calibrate(name):
    folders = ["abc", "~no-such-user/x"] if name == "checkpoint" else []  # which would be made
    values = [value for value in NEVER_RIGHT if value not in folders]
    refuses(calibrate, {"scan": Scan(**KEYS)}, name, [*values, np.zeros(3)])


def test_wrong_paths(tmp_path):
    refuses(load_scan, {}, "path", NO_PATHS)
    refuses(calibrate, {}, "scan", [*NO_PATHS, simulated()])
    refuses(simulated().save, {}, "folder", NO_PATHS)
    refuses(simulated().save, {"folder": tmp_path}, "overwrite", NO_FLAGS)
    assert not list(tmp_path.iterdir())


def test_a_calibration_prints_and_checks_where_it_is_saved(tmp_path):
    found = calibrate(simulated(scanner="photon_counting", view_count=24).scan, known=SMALL, per_pixel=np.False_)
    lines = repr(found).splitlines()
    assert len(lines) == 6
    assert [float(n) for n in re.findall(r"\d\.[\de-]+", lines[1])] == pytest.approx(
        found.misfits_over_noise[0][1:], rel=0.01
    )
    refuses(found.save, {}, "path", NO_PATHS)
    refuses(found.save, {"path": tmp_path / "new.toml"}, "overwrite", NO_FLAGS)
    assert not list(tmp_path.iterdir())


@pytest.fixture
def scans(tmp_path, monkeypatch):
    """The same counts from memory and from each format, named relative to a folder that is then left."""
    monkeypatch.chdir(tmp_path)
    np.save("c.npy", COUNTS)
    np.savez("c.npz", counts=COUNTS)
    scipy.io.savemat("c.mat", {"counts": COUNTS})
    with h5py.File("c.h5", "w") as file:
        file["counts"] = COUNTS
    tifffile.imwrite("c.tif", COUNTS, photometric="minisblack")
    for n, page in enumerate(COUNTS):
        tifffile.imwrite(f"page{n}.tif", page)
    sources = [COUNTS, "c.npy", "c.npz:counts", "c.mat:counts", "c.h5:counts", "c.tif", "page*.tif"]
    made = [Scan(**KEYS | {"counts": source, "mask": source, "flat": source}) for source in sources]
    monkeypatch.chdir(tmp_path.parent)
    return made


def test_scans_of_every_format_go_through_a_process_pool(scans):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        for scan in scans:
            assert_array_equal(pool.submit(scan.acquisitions[0].raw, range(8)).result(), COUNTS)
            returned = pool.submit(operator.attrgetter("acquisitions"), scan).result()[0]
            assert_array_equal(returned.layout.rays(returned.mask, range(2, 5)), COUNTS[:, 2:5])
            assert_array_equal(returned.flat, COUNTS.mean(1, keepdims=True))


def test_a_pickle_names_its_files_and_notices_when_they_change(scans, tmp_path):
    pickled = pickle.dumps(scans[1])
    assert COUNTS.tobytes() in pickle.dumps(scans[0])
    assert COUNTS.tobytes() not in pickled
    np.save(tmp_path / "c.npy", COUNTS[:, :4])
    acquisition = pickle.loads(pickled).acquisitions[0]
    with pytest.raises(InputError, match=r"c\.npy has changed"):
        acquisition.raw(range(4))


def test_an_unpickled_scan_gives_the_same_maps(write_scan):
    scan = load_scan(write_scan())
    one, other = (reconstruct(each, iterations=2).materials for each in (scan, pickle.loads(pickle.dumps(scan))))
    assert_array_equal(list(one.values()), list(other.values()))


def test_a_scan_with_a_matrix_pickles_and_prints():
    matrix = scipy.sparse.csr_array(np.tri(5, 4))
    keys = {"counts": np.ones(5), "axes": ["ray"], "geometry": "matrix", "matrix_cm": matrix, "energy_keV": 60}
    scan = pickle.loads(pickle.dumps(Scan(["water"], {"shape": [2, 2]}, **keys)))
    assert_array_equal(scan.acquisitions[0].placement.geometry.matrix.toarray(), np.tri(5, 4))
    assert repr(scan).endswith("acquisition[0]: matrix, 5 rays, 1 bin, 60 keV")


def test_scans_and_simulations_print_briefly():
    assert repr(Scan(**KEYS)).splitlines() == [
        "Scan of water",
        "  image: 6 × 6 at 1 mm",
        "  acquisition[0]: parallel, 8 views of 1 × 6 pixels, 2 bins, spectra to 90 keV",
    ]
    simulation = simulated(scanner="dual_kvp")
    assert repr(simulation) == f"Simulation: {simulation.scan!r}\n  regions: water, iodine"
    assert len(repr(simulation).splitlines()) == 5
