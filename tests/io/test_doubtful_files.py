"""Tables and series of frames that would give wrong maps if they were taken at face value."""

import numpy as np
import pytest

import ctrecon
from ctrecon import InputError
from ctrecon.io.attenuation import check_falls
from ctrecon.io.lists import read_list
from ctrecon.io.tables import read_table
from ctrecon.physics.materials import known_material

KEV = np.array([10.0, 15, 20, 30, 40, 60, 100])
MU = 5000 / KEV**3 + 0.17
ANGLES = 15.0 * np.arange(12)


def written(tmp_path, head, *columns, separator=","):
    np.savetxt(tmp_path / "t.csv", np.c_[*columns], "%.8g", separator, header=head, comments="", encoding="utf-8")
    return tmp_path / "t.csv"


@pytest.mark.parametrize(
    "head",
    [
        "Photon Tot. wo/\nEnergy Coherent",
        "Photon Photoel.\nEnergy Absorb.",
        "Photon Incoher.\nEnergy Scatter.",
        "Energy (keV) Total without coherent",
        "keV mu_compton(cm2/g)",
        "keV total_scattering",
        "keV transmission",
        "keV I/I0",
    ],
)
def test_a_lone_column_of_something_else_is_refused_unless_it_is_named(head, tmp_path):
    path = written(tmp_path, head, KEV, MU, separator=" ")
    with pytest.raises(InputError, match=r"only column is titled.*t\.csv:B"):
        read_table(path, "attenuation", "keV")
    assert np.allclose(read_table(path, "attenuation", "keV", columns="B").values[:, 0], MU)


@pytest.mark.parametrize(
    ("title", "warned"),
    [
        *((title, False) for title in ("", "value", "μ/ρ", "cm2/g", "PE", "mu alcohol", "total incl. coherent")),
        ("photo+compton+rayleigh", False),
        ("photoresist", True),
        ("mass absorption coefficient", True),
    ],
)
def test_other_lone_columns_are_read_with_a_warning_if_in_doubt(title, warned, tmp_path, caplog):
    table = read_table(written(tmp_path, title and f"keV,{title}", KEV, MU), "attenuation", material="PE")
    assert np.allclose(table.values[:, 0], MU)
    assert ("does not say" in caplog.text) == warned


def test_attenuation_rises_only_at_edges_and_by_pair_production():
    with pytest.raises(InputError, match="mostly rise"):
        ctrecon.Scan([{"name": "x", "table": np.c_[KEV, np.exp(-MU)]}], **keys(np.ones((1, 12, 1, 4))))
    for name, energies in (("I", [30, 40]), ("Pb", [12, 14, 15.5, 16]), ("Au", KEV), ("I", np.arange(33, 34, 0.01))):
        check_falls(name, np.array(energies), known_material(name).at(np.array(energies, float)))
    check_falls("lead", np.geomspace(100, 1e8, 7), np.array([5.5, 0.071, 0.05, 0.093, 0.115, 0.119, 0.12]))


@pytest.mark.parametrize("title", ["frame", "View No.", "projection_index", "ImageNumber"])
def test_angles_are_sorted_by_the_frames_numbers(title, tmp_path):
    order = np.random.default_rng(0).permutation(12)
    path = written(tmp_path, f"{title},angle", order + 1, ANGLES[order] + 0.5)
    assert read_list(path, None, "angles_deg").tolist() == (ANGLES + 0.5).tolist()


@pytest.mark.parametrize(("head", "turn"), [("", 12), ("index,angle", 12), ("frame,angle", 6)])
def test_an_order_in_doubt_is_refused(head, turn, tmp_path):
    with pytest.raises(InputError, match="column A do not rise"):
        read_list(written(tmp_path, head, np.arange(12)[::-1] % turn, ANGLES + 0.5), None, "angles_deg")


def test_an_unknown_unit_is_not_guessed(tmp_path):
    unknown = ["angle (mdeg)", "theta_mrad", "AngleMDeg", "angle [m°]", "angle (0.01 deg)", "angle / gon", "pos (enc)"]
    for title, key in [*((title, "angles_deg") for title in (*unknown, "rotation_steps")), ("z (in)", "heights_mm")]:
        with pytest.raises(InputError, match="which is not known"):
            read_list(written(tmp_path, title, ANGLES), None, key)
    for title in (
        "angle (°)",
        "Winkel [Grad]",
        "angle (measured)",
        "# scan of 3 May (Anna), 0.1 nm",
        "angle / degrees",
    ):
        assert read_list(written(tmp_path, title, ANGLES), None, "angles_deg").tolist() == ANGLES.tolist()


def keys(counts, **changes):
    beam = {"geometry": "parallel", "pitch_mm": 1, "angles_deg": {"stop": 180}, "spectra": [[30, 1, 0], [60, 0, 1]]}
    return {"counts": counts, "axes": ["bin", "view", "row", "column"]} | beam | changes


def saved(folder, low, high, name="th{bin}/v{view}.npy"):
    for b, numbers in enumerate((low, high)):
        for n in numbers:
            (path := folder / name.format(bin=b, view=n)).parent.mkdir(exist_ok=True)
            np.save(path, np.ones((2, 4)))
    return [str(folder / name.format(bin=b, view="*")) for b in range(2)]


def warnings_of(counts, **changes):
    return " ".join(ctrecon.Scan(["water"], **keys(counts, **changes)).acquisitions[0].placement.warnings)


def without(lost):
    return [n for n in range(13) if n != lost]


def test_thresholds_that_lost_different_frames_are_refused(tmp_path):
    counts = saved(tmp_path, without(3), without(8))
    with pytest.raises(InputError, match=r"counts: frame 4 of .* frame 3 of .*skip 3.*skip 8"):
        warnings_of(counts)
    assert any("counts: frame 4 of th0/v*.npy" in line for line in ctrecon.describe(tmp_path).missing)
    shared = [{"file": file, "frames": kept} for file, kept in zip(counts, ("0:7, 8:", "0:3, 4:"), strict=True)]
    assert not warnings_of(shared, angles_deg=ANGLES[:11])


@pytest.mark.parametrize("name", ["th{bin}/v{view}.npy", "th{bin}_v{view}.npy"])
def test_a_frame_lost_from_every_threshold_is_named(name, tmp_path):
    counts = saved(tmp_path, without(5), without(5), name)
    for given in (counts, str(tmp_path / name.format(bin="*", view="*"))):
        assert "skip 5, but angles_deg goes in even steps" in warnings_of(given)
    assert not warnings_of(counts, angles_deg=ANGLES)
    np.savetxt(tmp_path / "angles.csv", np.arange(13) * 15)
    found = ctrecon.describe(tmp_path)
    assert "skip 5" in " ".join(found.assumed)
    assert "acquisition[0].angles_deg: the angles of the 12 views; angles.csv has 13" in found.missing


@pytest.mark.parametrize(
    ("low", "high", "warned"),
    [
        (range(12), range(12, 24), False),
        (range(0, 24, 2), range(1, 24, 2), False),
        (*[[round(7.5 * n) for n in range(12)]] * 2, False),
        (range(12), range(1, 13), True),
    ],
)
def test_other_numberings_are_read(low, high, warned, tmp_path):
    assert bool(warnings_of(saved(tmp_path, low, high))) == warned


def test_what_describe_says_of_folders_tubes_and_raw_frames(cli, tmp_path):
    saved(tmp_path, range(4), range(4))
    printed = cli("describe", tmp_path / "th0", tmp_path / "th1", "-o", tmp_path / "scan.toml")
    assert f"the folder that holds them, {tmp_path.name}," in printed
    assert "nominal until it is calibrated" in printed
    (tmp_path / "raw").mkdir()
    (tmp_path / "raw" / "p.raw").write_bytes(bytes(16))
    assert "byte_order" in ctrecon.describe(tmp_path / "raw").text
