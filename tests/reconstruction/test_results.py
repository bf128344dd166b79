import json

import h5py
import numpy as np
import pytest
from conftest import ODD, SMALL, apart, maps, remade, simulated, volume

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
