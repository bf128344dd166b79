"""What the commands say when they cannot do just what was asked. Nothing here reconstructs."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import ctrecon
from ctrecon.export import account
from ctrecon.physics.materials import known_material
from ctrecon.reconstruction import inspection, jobs, preview


def slab():
    """Four slices of 1 mm, at z = 8.5 to 11.5."""
    return ctrecon.Result({"water": np.ones((4, 12, 12))}, 1.0, [known_material("water")], centre_mm=(0, 0, 10))


def small_scan(**changes):
    counts = np.random.default_rng(0).poisson(1e4 * np.exp(-np.hanning(16)), (24, 16))
    keys = {"axes": ["view", "column"], "geometry": "parallel", "angles_deg": {"stop": 360}, "pitch_mm": 1}
    return ctrecon.Scan(["water"], counts=counts, flat=1e4, **keys, **changes)


@pytest.mark.parametrize(
    ("command", "warning"),
    [
        ("regions --circle 0,0,3 -o t.xlsx", "t.xlsx is written as CSV"),
        ("regions --circle 0,0,3 -o t.csv", None),
        ("export -o e.png --format tiff", "e.png is written as a folder"),
        ("export -o run_0.5 --format tiff", None),
        ("regions --circle 0,0,10,4", "circle 0 0 10 4 lies partly outside"),
        ("regions --circle 5,0,3", "partly outside"),
        ("regions --box 0,0,5,2,2,10", "partly outside"),
        ("regions --circle 0,0,10,2 --box -6,-6,8,6,6,12", None),
    ],
)
def test_warnings_on_a_result(command, warning, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    slab().save("r.h5")
    printed = cli(*command.split(), "r.h5")
    assert warning in printed if warning else "Warning" not in printed


def test_a_negative_radius_is_named():
    with pytest.raises(ctrecon.InputError, match=r"radius.*above zero, and not -3"):
        slab().region(circle_mm=(0, 0, -3))


def test_derived_images_with_commas(cli, tmp_path):
    slab().save(tmp_path / "r.h5")
    cli("export", tmp_path / "r.h5", "-o", tmp_path / "e.tif", "--derived", "vnc,effective-z")
    assert {path.name for path in tmp_path.glob("*.tif")} == {"e_vnc_70keV.tif", "e_effective-z.tif"}


def test_reconstruct_warns_before_it_solves(cli, write_scan, tmp_path, monkeypatch):
    def stop(*arguments):
        raise ctrecon.InputError("not solved")

    monkeypatch.setattr(jobs, "_run", stop)
    printed = cli("reconstruct", write_scan(), "-o", tmp_path / "x.tif", "--prior", "none", "--strength", 2, status=2)
    assert "x.tif is written as HDF5" in printed
    assert "strength has no effect" in printed
    assert "Warning" not in cli("reconstruct", write_scan(), "-o", tmp_path / "x.h5", "--strength", 2, status=2)


def test_a_quick_look_tells_that_its_axis_was_found():
    result = ctrecon.reconstruct(small_scan(energy_keV=40, axis_column="auto"), binning=2, solver="two-step")
    assert "the axis was found at column 7." in " ".join(account.corrections(result))


def test_inspect_calls_a_tube_nominal_and_names_the_bins():
    found = inspection.inspect(small_scan(tube={"kvp": 60}, detector={"kind": "integrating"}))
    assert any(line.startswith("  Spectrum  nominal") for line in found.lines)
    assert "nominal" not in " ".join(inspection.inspect(small_scan(energy_keV=40)).lines)
    preview._draw_spectra(axes := Figure().subplots(), found.acquisitions[0])
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["bin 0"]
