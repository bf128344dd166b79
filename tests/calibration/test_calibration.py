import numpy as np
import pytest
import tomli_w
from conftest import SMALL, remade

import ctrecon
from validation import measures
from validation.measures import worst_mean

COUNTER = {"kind": "counting", "sensor": "CdTe", "thickness_mm": 1.6}
NOMINAL = {"tube": {"kvp": 120, "filters_mm": {"Al": 3}}, "detector": COUNTER | {"thresholds_keV": [22, 34, 51, 65]}}
TRUE = {
    "spectra": None,
    "tube": {"kvp": 120, "filters_mm": {"Al": 5}},
    "detector": COUNTER | {"thresholds_keV": [24, 36, 53, 67], "pixel_mm": 1.0},  # whatever the pitch of a scan
}


@pytest.mark.slow
def test_the_quail(data, tmp_path):
    found = measures.quail(data, tmp_path)
    assert 0.92 < found["water"] < 1.15
    assert found["flatness"] < 0.04
    assert found["stray bone"] < 0.03
    assert found["bone"] > 0.5


def test_the_disc_from_its_other_views(data, tmp_path):
    assert measures.calibrated_disc(data, tmp_path) == pytest.approx((1.19, 1), rel=0.03)


@pytest.mark.parametrize("per_pixel", [False, True])
@pytest.mark.slow
def test_slabs_bring_iodine_back(tmp_path, per_pixel):
    before, after = measures.slab_calibration(tmp_path, per_pixel)
    assert after < 0.03 < before


def test_a_step_wedge_with_a_flat(tmp_path):
    simulation = ctrecon.simulate(SMALL, "k_edge", **TRUE, flat_frames=1000)
    spectra, mu = simulation.scan.acquisitions[0].response.spectra.through(simulation.scan.materials)
    flat, mm = simulation.scan.description["acquisition"][0]["flat"], np.repeat([10.0, 30, 60, 100], 16)
    np.save(tmp_path / "wedge.npy", flat * (spectra.shares().T @ np.exp(-mu[:, :1] * mm / 10))[:, None, None])
    (tmp_path / "slabs.toml").write_text(
        tomli_w.dumps({"slab": [{"counts": "wedge.npy", "mm": {"water": mm.tolist()}}]})
    )
    calibration = ctrecon.calibrate(remade(simulation, **NOMINAL), slabs=tmp_path / "slabs.toml")
    assert all(after < before / 3 for _, before, after, _ in calibration.misfits)


@pytest.mark.parametrize("flags", [(), ("--known", SMALL)])
def test_the_command_writes_a_scan_that_is_ready_and_reusable(flags, cli, write_scan, tmp_path):
    simulation = ctrecon.simulate(SMALL, "k_edge", **TRUE, flat_frames=1000, glare=0.03)
    scan, new = write_scan(simulation, **NOMINAL, glare=None), tmp_path / "fitted" / "new.toml"
    assert "Assumed" in cli("calibrate", scan, "-o", new, *flags)
    assert new.with_suffix(".png").exists()
    assert worst_mean(ctrecon.reconstruct(new), simulation) < 0.04 < worst_mean(ctrecon.reconstruct(scan), simulation)
    other = ctrecon.simulate("disc", "k_edge", **TRUE, flat_frames=1000, glare=0.03)
    reused = remade(other, **NOMINAL, glare=None, calibration=new.with_suffix(".calibration.h5"))
    assert worst_mean(ctrecon.reconstruct(reused), other) < 0.01
    cli("calibrate", scan, "-o", new, status=2)
    cli("calibrate", scan, "-o", scan, "--overwrite", status=2)
    assert "'water'" in cli("calibrate", scan, "-o", tmp_path / "x.toml", "--anchor", "watr", status=2)
