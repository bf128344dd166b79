import tomllib

import numpy as np
import pytest
import tomli_w
from conftest import remade

import ctrecon
from ctrecon.cli import main
from validation import wedges

MM = np.array([2.0, 4, 7, 10, 15, 20, 30, 40])
BEAM = (80, {"Al": 2.0, "Cu": 0.1}, "CsI")


@pytest.mark.parametrize("name", list(wedges.WEDGES)[1:])
def test_plates_between_those_that_were_fitted(name):
    error, warnings = wedges.held_out(name)
    assert error < 0.008
    assert not warnings


def test_the_command_prints_only_predictions_and_writes_a_beam_that_reconstructs(tmp_path, capsys):
    rows = np.column_stack([MM, wedges.transmissions("Al", MM, *BEAM)])
    (tmp_path / "wedge.csv").write_text("mm;T\n" + "".join(f"{mm};{t}\n".replace(".", ",") for mm, t in rows))
    (tmp_path / "other.txt").write_text("thickness\n25\n3,5\n")
    flags = ["--material", "aluminium", "--kvp", "80", "--predict", tmp_path / "other.txt", "-o", tmp_path / "new.toml"]
    assert main([str(word) for word in ("calibrate", "--wedge", tmp_path / "wedge.csv", *flags)]) == 0
    printed = np.loadtxt(capsys.readouterr().out.splitlines(), delimiter=",")
    assert printed[:, 0].tolist() == [25, 3.5]
    assert printed[:, 1:] == pytest.approx(wedges.transmissions("Al", printed[:, 0], *BEAM), rel=0.005)

    (keys,) = tomllib.loads((tmp_path / "new.toml").read_text())["acquisition"]
    chords = 2 * np.sqrt((15**2 - (np.arange(48) - 23.5) ** 2).clip(0))
    np.save(tmp_path / "rod.npy", np.tile(1e5 * wedges.transmissions("Al", chords, *BEAM).T, (60, 1)))
    keys |= {"counts": "rod.npy", "axes": ["view", "column"], "geometry": "parallel", "pitch_mm": 1, "photons": 1e5}
    scan = {"materials": ["Al"], "acquisition": [keys | {"angles_deg": {"step": 3}}]}
    (tmp_path / "rod.toml").write_text(tomli_w.dumps(scan))
    found = ctrecon.reconstruct(tmp_path / "rod.toml", clean=False).region(circle_mm=(0, 0, 10))
    assert found["Al"].mean == pytest.approx(2.699, rel=0.01)


def test_the_wrong_material_is_noticed():
    mm = MM / 8
    found = ctrecon.calibrate(wedge=np.column_stack([mm, wedges.transmissions("Al", mm, *BEAM)]), material="Cu", kvp=80)
    assert "Check the material" in found.warnings[0]


@pytest.mark.parametrize(
    ("column", "words"),
    [(100 * np.exp(-MM / 20), "not counts, per cent"), (MM / 50, "does not fall"), (0.5 * (MM < 5), "at least 3")],
)
def test_tables_of_something_else_are_refused(column, words):
    with pytest.raises(ctrecon.InputError, match=words):
        ctrecon.calibrate(wedge=np.column_stack([MM, column]), material="Al", kvp=80)


@pytest.mark.parametrize("declared", [None, 0.03])
def test_slabs_with_a_floor_of_scatter(declared, tmp_path):
    hardware = {"tube": {"kvp": 80, "filters_mm": {"Al": 2}}, "detector": {"kind": "integrating"}, "spectra": None}
    simulation = ctrecon.simulate(
        "disc", "k_edge", **hardware, view_count=2, column_count=8, flat_frames=1000, photons=1e7
    )
    flat, slabs = simulation.scan.description["acquisition"][0]["flat"], []
    for n, passed in enumerate(wedges.transmissions("Cu", MM / 8, *BEAM)[:, 0]):
        np.save(tmp_path / f"{n}.npy", flat * passed)
        slabs.append({"counts": f"{n}.npy", "mm": {"Cu": MM[n] / 8}})
    (tmp_path / "slabs.toml").write_text(tomli_w.dumps({"slab": slabs}))
    found = ctrecon.calibrate(remade(simulation, ["water"], scatter=declared), slabs=tmp_path / "slabs.toml")
    ((_, before, after, _),) = found.misfits
    assert after < 0.005
    assert before < 0.3 if declared else before > 0.5
