"""The papers' own results, and quick versions of the reproductions in scripts/."""

import importlib
import json
import sys

import numpy as np
import pytest
import reproduce_admm
import reproduce_epd
import reproduce_mocca
from conftest import maps

import ctrecon


@pytest.mark.parametrize(
    ("options", "key", "count"),
    [
        ({"sigma": 10}, "sigma10", 100),
        ({"sigma": 10, "weight": 5, "prior": "joint-tv"}, "tv_sigma10", 100),
        ({"sigma": 10, "mean": True}, "mean_sigma10", 10),
        ({"sigma": 1, "backend": "numpy"}, "sigma1", 3),
        ({"sigma": 100}, "sigma100", 10),
    ],
)
def test_barber_and_sidkys_iterates(data, options, key, count):
    expected, seen = np.load(data / "barber_sidky" / "expected.npz"), []
    result = ctrecon.reconstruct(
        data / "barber_sidky" / "scan.toml", published=True, precision="double", iterations=count,
        callback=lambda state: seen.append(maps(state)), **options,
    )  # fmt: skip
    at = [n - 1 for n in expected["iterations"] if n <= count]
    assert np.allclose(np.array(seen)[at], expected[f"x_{key}"][: len(at)], 0, 1e-6)
    if f"loss_{key}" in expected:
        assert np.allclose(result.history["objective"][at], expected[f"loss_{key}"], 1e-9)
    assert (result.iterations, result.converged) == (count, False)


def test_the_gradient_ratio_and_restricted_strong_convexity(data):
    found = reproduce_admm.ct(data / "barber_sidky", 10, 20)
    assert found["gradient ratio"] == pytest.approx(reproduce_admm.GRADIENT_RATIO, rel=1e-7)
    assert min(found["alpha"]) > 0


def test_quantile_regression(data):
    theirs = json.loads((data / "barber_sidky" / "quantile_regression.json").read_text())
    for column, found in enumerate(reproduce_admm.quantile_regression(theirs["sigma"][:2], 100)):
        for row, count in enumerate(n for n in theirs["iterations"] if n <= 100):
            for key in found:
                assert found[key][count - 1] == pytest.approx(theirs[key][row][column], rel=1e-5)


def test_moccas_natural_splitting_wins():
    assert reproduce_mocca.log_sum(16, True, 150)[-1] < reproduce_mocca.log_sum(16, False, 150)[-1]


def test_mocca_is_proximal_gradient_with_one_inner_step():
    assert np.allclose(
        reproduce_mocca.errors_in_variables(200, 200), reproduce_mocca.proximal_gradient(200, 200, steps=1)[:, 1]
    )


@pytest.mark.parametrize("kind", ["partial volume", "phase retrieval"])
def test_epds_other_operators(kind):
    assert max(reproduce_epd.small_problem(kind, scheme, 1500) for scheme in (1, 4, 5)) < 1e-6


def test_table_5_1_on_a_small_grid():
    _, scores = reproduce_epd.table(24, 1500)
    assert all(scores[-1][key] > theirs for key, theirs in reproduce_epd.TABLE.items())


def test_published_steps_that_diverge_stop_with_a_message():
    with pytest.raises(ctrecon.RunError, match="smaller sigma"):
        ctrecon.reconstruct(reproduce_epd.dual_energy(24, 34, None)[0], solver="epd", published=True, sigma=2)


def test_the_published_epd_makes_progress():
    _, scores = reproduce_epd.traced(
        *reproduce_epd.dual_energy(24, 34, None), 300, solver="epd", published=True, sigma=0.05
    )
    assert scores[-1]["60 keV"] > scores[0]["60 keV"] + 10


@pytest.mark.parametrize("paper", ["admm", "epd", "mocca", "invex"])
def test_each_script_prints_and_draws(paper, request, tmp_path, monkeypatch, capsys):
    if paper == "admm":
        request.getfixturevalue("data")
    monkeypatch.setattr(sys, "argv", ["script", "--quick", "-o", str(tmp_path)])
    monkeypatch.setattr("logging.Logger.setLevel", lambda *_: None)
    importlib.import_module(f"reproduce_{paper}").main()
    assert "the paper's" in capsys.readouterr().out
    assert (tmp_path / f"{paper}.png").stat().st_size > 5000
