import pytest
from conftest import SMALL

import ctrecon
from ctrecon.io import progress


@pytest.mark.parametrize(
    "wrong",
    [{"photons": -1}, {"view_count": 0}, {"tube": {"kvp": 1}, "spectra": None, "detector": {"kind": "counting"}}],
)
def test_a_wrong_argument_is_blamed_and_not_the_scanner(wrong):
    with pytest.raises(ctrecon.InputError, match=f"^{next(iter(wrong))}"):
        ctrecon.simulate(SMALL, "k_edge", **wrong)


def test_a_wrong_scanner_is_blamed_and_not_the_arguments(tmp_path):
    (tmp_path / "own.toml").write_text('[[acquisition]]\ngeometry = "parallel"\nenergy_keV = 40\nphotons = -1\n')
    with pytest.raises(ctrecon.InputError, match=r"own\.toml: acquisition\[0\]: photons"):
        ctrecon.simulate(SMALL, tmp_path / "own.toml", view_count=10)


def test_a_long_simulation_tells_how_far_it_is(monkeypatch, caplog):
    monkeypatch.setattr(progress, "FIRST_LINE_SECONDS", 0)
    with caplog.at_level("INFO", "ctrecon"):
        ctrecon.simulate(SMALL, "k_edge", view_count=600, threads=1)
    assert "Simulating" in caplog.text
