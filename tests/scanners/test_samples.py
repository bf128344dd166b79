"""Files that real scanners and other programs wrote."""

import shutil
import tomllib

import numpy as np
import pytest
from describing import acquisition_of, keys_of, wanted

import ctrecon
from ctrecon.reconstruction.inspection import look_over

BEAM = {"pitch_mm": 0.01, "energy_keV": 25}


def test_nikon(data):
    keys, found = keys_of(data / "scanner_files" / "nikon")
    assert [keys[key] for key in ("source_axis_mm", "source_detector_mm", "pitch_mm", "flat")] == pytest.approx(
        [76.7512, 1127.464, 0.2, 60_000]
    )
    assert keys["angles_deg"] == pytest.approx({"start": -3.365, "step": -0.1145767})
    assert (keys["views"], keys["tube"]) == ({"stop": 3142}, {"kvp": 160, "filters_mm": {"Copper": 0.25}})
    assert all(words in found.text for words in ("13.6148 µm", "2000 × 1500", "140 µA"))
    assert wanted(found) == ["counts"]


def test_bruker(data):
    keys, found = keys_of(data / "scanner_files" / "bruker" / "Tooth091~04.log")
    assert [keys[key] for key in ("source_axis_mm", "source_detector_mm", "pitch_mm", "flat")] == pytest.approx(
        [78.411, 174.07267, 0.0222, 57_000]
    )
    assert (keys["angles_deg"], keys["centre_row"]) == ({"start": 0, "step": 0.4}, 1091 - 580)
    assert keys["tube"] == {"kvp": 80, "filters_mm": {"Al": 1}}
    assert all(words in found.text for words in ("9.999986 µm", "1092 × 1632", "482 views", "0.136°", "5 of 5"))
    assert wanted(found) == ["counts"]


@pytest.mark.parametrize(("name", "views"), [("k11-18014.nxs", 3001), ("every_tenth.nx", 301)])
def test_nexus(data, name, views):
    source = data / "scanner_files" / "nexus" / name
    assert wanted(keys_of(source)[1]) == ["energy_keV", "pitch_mm"]  # the ring's 3 GeV is no photon energy
    acquisition = acquisition_of(source, **BEAM)
    assert acquisition.layout.sizes == {"bin": 1, "view": views, "row": 22, "column": 26}
    assert np.degrees(acquisition.placement.angles[[0, -1]]) == pytest.approx([89.995, 269.995], abs=1e-3)
    assert acquisition.dark.mean() == pytest.approx(99.2, abs=0.2)
    assert (acquisition.flat + acquisition.dark).mean() == pytest.approx(45_317, rel=2e-3)


def test_nexus_without_the_files_that_it_links_to(data, tmp_path):
    keys, found = keys_of(shutil.copy(data / "scanner_files" / "nexus" / "k11-18014.nxs", tmp_path))
    assert wanted(found) == ["angles_deg", "counts", "energy_keV", "pitch_mm"]
    assert keys["counts"]["file"].endswith("imaging/data")


def test_the_tooth(data):
    keys, found = keys_of(data / "tooth")
    assert wanted(found) == ["energy_keV", "pitch_mm"]
    assert look_over(ctrecon.Scan(["water"], acquisition=[keys | BEAM]))[0].axis == pytest.approx(296, abs=0.6)


@pytest.mark.parametrize("name", ["quail", "acrylic_disc"])
def test_helsinki_files_give_the_descriptions_that_were_written_by_hand(data, name, tmp_path):
    found = ctrecon.describe(data / name, tmp_path / "scan.toml")
    assert not found.missing
    ours, theirs = (tomllib.loads((folder / "scan.toml").read_text()) for folder in (tmp_path, data / name))
    for one, other in zip(ours["acquisition"], theirs["acquisition"], strict=True):
        assert one["minus_log"].endswith(other["minus_log"])
        assert one["tube"] == {"anode": "W"} | other["tube"]
        assert all(one[key] == other[key] for key in other.keys() - {"minus_log", "tube", "axis_column"})


def test_a_timepix_frame(data):
    keys, _ = keys_of(data / "scanner_files" / "timepix")
    scan = ctrecon.Scan(
        ["water"], counts=keys["counts"], axes=keys["axes"], geometry="parallel", angles_deg=[0], **BEAM
    )
    assert scan.acquisitions[0].raw(range(1)).sum() == 41_786
    assert keys["detector"]["kind"] == "counting"
