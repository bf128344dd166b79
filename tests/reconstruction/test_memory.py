"""The estimate of a host's memory, and limits on it."""

import pytest
from conftest import SMALL_VOLUME, apart, simulated

import ctrecon
from ctrecon.io.arrays import Stored
from ctrecon.model import memory
from validation.inside import footprint


@pytest.mark.parametrize("options", [{}, {"solver": "mocca", "inner": 2}, {"solver": "epd"}], ids=str)
@pytest.mark.slow(but_for=["{}"])
def test_chunks_from_disk_give_the_same_maps(options, caplog):
    scan, options = (
        simulated(SMALL_VOLUME, "cone", view_count=64).scan,
        options | {"iterations": 3, "precision": "double"},
    )
    needs = footprint(scan, **options)
    counted = memory.Needs(scan, needs, 8)
    limit = int(1.1 * (memory.estimate(scan, needs, 8) - counted.usual(False) * counted.working - counted.kept / 2))
    with caplog.at_level("INFO", "ctrecon"):
        chunked = ctrecon.reconstruct(scan, max_memory=limit, **options)
    assert "chunks from disk" in caplog.text
    assert apart(chunked, ctrecon.reconstruct(scan, **options)) < 1e-9


def test_what_cannot_fit_is_refused_before_the_data_are_read(write_scan, monkeypatch):
    scan = ctrecon.load_scan(write_scan())
    monkeypatch.setattr(Stored, "part", None)
    with pytest.raises(ctrecon.InputError, match=r"needs at least \d+ MB.*allows 20 MB"):
        ctrecon.reconstruct(scan, max_memory="20MB")
