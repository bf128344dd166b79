"""The papers' own results, and the quick versions of the reproductions, each run as a program."""

import json
import os
import re
import subprocess
import sys
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from conftest import maps, simulated

import ctrecon

ROOT = Path(__file__).resolve().parents[2]
TABLE_5_1 = {  # PSNR in dB, and 1 − SSIM
    "water": (94.60, 6.02e-8),
    "bone": (131.86, 7.51e-12),
    "60 keV": (108.34, 4.35e-9),
    "100 keV": (109.96, 3.04e-9),
}


@dataclass
class Output:
    folder: Path
    rows: dict[str, list[str]]  # of the printed tables, under their first cell

    def numbers(self, row, *columns):
        return [float(self.rows[row][column]) for column in columns]

    def curves(self, name):
        with np.load(self.folder / f"{name}.npz") as saved:
            return dict(saved)


@pytest.fixture(scope="module")
def reproduce(tmp_path_factory):
    """Runs a script, once for all the tests that ask for it."""

    @cache
    def run(name, *words):
        folder = tmp_path_factory.mktemp(name)
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        done = subprocess.run(
            [sys.executable, ROOT / "scripts" / f"reproduce_{name}.py", "--quick", "-o", folder, *words],
            capture_output=True,
            encoding="utf-8",
            env=os.environ | {"PYTHONPATH": path, "PYTHONUTF8": "1", "OPENBLAS_NUM_THREADS": "1"},
        )
        assert done.returncode == 0, done.stderr
        assert "RuntimeWarning" not in done.stderr
        assert "the paper's" in done.stdout
        lines = [re.split(r" {2,}", line) for line in done.stdout.splitlines()]
        return Output(folder, {first: rest for first, *rest in lines})

    return run


def assert_drawn(output, *names):
    for name in names:
        assert (output.folder / f"{name}.png").stat().st_size > 5000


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
    assert np.allclose(np.array(seen)[at], expected[f"x_{key}"][: len(at)], 0, 1e-11)
    if f"loss_{key}" in expected:
        assert np.allclose(result.history["objective"][at], expected[f"loss_{key}"], 1e-11, 0)
    assert (result.iterations, result.converged) == (count, False)


@pytest.mark.slow
class TestADMM:
    @pytest.fixture
    def output(self, reproduce, data):
        return reproduce("admm", "--data", data)

    def test_the_gradient_ratio(self, output):
        assert output.rows["CT: gradient ratio at the truth"][0] == "0.00076913432"

    @pytest.mark.parametrize(("sigma", "least"), [(1, 42.2155), (10, 43.7354), (100, 46.7189)])
    def test_restricted_strong_convexity(self, output, sigma, least):
        alpha = output.curves("admm")[f"ct {sigma} alpha"]
        assert len(alpha) == 20
        assert alpha.min() == pytest.approx(least, rel=1e-5)

    @pytest.mark.parametrize(("curve", "key"), [("rmse", "x_sigma10"), ("rmse of mean", "x_mean_sigma10")])
    def test_the_rmse_is_over_the_pixels_alone(self, output, data, curve, key):
        expected = np.load(data / "barber_sidky" / "expected.npz")
        theirs = [np.linalg.norm(x - expected["truth"]) / np.sqrt(25 * 25) for x in expected[key][:4]]
        assert output.curves("admm")[f"ct 10 {curve}"][[0, 1, 2, 9]] == pytest.approx(theirs, rel=1e-11)

    @pytest.mark.parametrize("key", ["loss", "loss_of_mean", "rmse", "rmse_of_mean"])
    def test_quantile_regression(self, output, data, key):
        theirs = json.loads((data / "barber_sidky" / "quantile_regression.json").read_text())
        curves, at = output.curves("admm"), [n - 1 for n in theirs["iterations"] if n <= 100]
        ours = np.transpose([curves[f"quantile {sigma:g} {key}"][at] for sigma in theirs["sigma"]])
        assert np.allclose(ours, theirs[key][: len(at)], 1e-11, 0)

    def test_it_draws(self, output):
        assert_drawn(output, "admm")


@pytest.mark.slow
class TestEPD:
    @pytest.fixture
    def output(self, reproduce):
        return reproduce("epd")

    @pytest.mark.parametrize(("operator", "most"), [("partial volume", 1e-12), ("phase retrieval", 1.1e-7)])
    def test_every_scheme_solves_the_other_operators(self, output, operator, most):
        iterations, worst = output.numbers(operator, 0, 1)
        assert iterations == 1500
        assert worst < most

    @pytest.mark.parametrize(
        ("scheme", "measures"),
        [
            ("1", (0.36617, 2.5262e-4, 0.32682)),
            ("2", (0.36636, 2.5372e-4, 0.32690)),
            ("3", (0.36635, 2.5424e-4, 0.32695)),
            ("4", (0.36455, 2.3989e-4, 0.32522)),
            ("5", (0.36620, 2.5220e-4, 0.32678)),
            ("6", (0.36467, 2.4000e-4, 0.32526)),
            ("ncpd", (0.29599, 1.1713e-4, 0.25988)),
        ],
    )
    def test_the_schemes_side_by_side(self, output, scheme, measures):
        """Our own RE, RD and RT, held more closely than any two schemes agree."""
        assert output.numbers(f"scheme {scheme}", 0, 1, 2) == pytest.approx(measures, rel=1e-4)

    @pytest.mark.parametrize("image", TABLE_5_1)
    def test_lbfgs_reaches_the_psnr_of_table_5_1_on_a_small_grid(self, output, image):
        passes, psnr, dissimilarity, *quoted = output.numbers(f"Test 1, L-BFGS: {image}", 0, 1, 2, 3, 4)
        assert tuple(quoted) == TABLE_5_1[image]
        assert passes < 600
        assert psnr >= TABLE_5_1[image][0]
        assert 0 < dissimilarity < 1e-7

    @pytest.mark.parametrize(
        ("test", "psnr", "dissimilarity"), [(1, 39.541, 0.016405), (2, 33.795, 0.086519), (3, 31.573, 0.12651)]
    )
    def test_the_published_iteration_in_each_test(self, output, test, psnr, dissimilarity):
        found = output.numbers(f"Test {test}, EPD, published: 60 keV", 1, 2)
        assert found == pytest.approx([psnr, dissimilarity], rel=1e-3)

    def test_it_draws(self, output):
        assert_drawn(output, "epd", "epd_schemes", "epd_operators")


@pytest.mark.slow
def test_the_published_epd_makes_progress_and_its_rate_is_carried_on(reproduce):
    output = reproduce("epd_rate")
    first, last, goal, per_decade, per_thousand, geometric, power = output.numbers("60 keV", *range(7))
    assert [first, last, goal] == pytest.approx([15.794, 45.95, TABLE_5_1["60 keV"][0]], abs=0.01)
    counts, psnr = np.loadtxt(output.folder / "epd_rate.csv", delimiter=",", skiprows=1, usecols=(0, 3)).T
    gain = psnr[-1] - np.interp(150, counts, psnr)
    assert [per_decade, per_thousand] == pytest.approx([gain / np.log10(2), gain / 0.150], rel=0.03)
    assert geometric == pytest.approx(300 + 1000 * (goal - last) / per_thousand, rel=0.02)  # two digits are printed
    assert power == pytest.approx(300 * 10 ** ((goal - last) / per_decade), rel=0.02)
    assert_drawn(output, "epd_rate")


def test_published_steps_that_diverge_stop_with_a_message():
    with pytest.raises(ctrecon.RunError, match="smaller sigma"):
        ctrecon.reconstruct(simulated(scanner="dual_kvp").scan, solver="epd", published=True, sigma=2)


@pytest.mark.slow
class TestMOCCA:
    @pytest.fixture
    def output(self, reproduce):
        return reproduce("mocca")

    @pytest.mark.parametrize(("balance", "factor"), [(4, 10), (8, 6), (16, 1.4), (32, 1.002)])
    def test_the_natural_splitting_wins(self, output, balance, factor):
        natural, split = (output.curves("mocca")[f"{form} {balance}"] for form in ("natural", "split"))
        assert natural[-1] < split[-1]
        assert factor * natural[-30:].mean() < split[-30:].mean()

    @pytest.mark.parametrize("size", [100, 200])
    def test_it_is_proximal_gradient_with_one_inner_step(self, output, size):
        curves = output.curves("mocca")
        assert len(curves[f"mocca {size}"]) == 300
        assert np.allclose(curves[f"mocca {size}"], curves[f"proximal {size}, 1 step"], 1e-11, 1e-8)

    def test_a_close_inner_tolerance_diverges_with_the_longer_step_alone(self, output):
        curves = output.curves("mocca")
        assert curves["proximal 100, ε = 0.01"][-1] > 0
        assert curves["proximal 200, ε = 0.01"][-1] == pytest.approx(curves["mocca 200"][-1], rel=0.01)

    def test_log_sum_needs_extrapolation(self, output):
        without, *others = output.numbers("log-sum, λ = 64", *range(5))
        assert without > 1.2 * others[-1]
        assert others == pytest.approx([1439.2, 1438.1, 1438.0, 1438.0], abs=0.11)

    def test_errors_in_variables_does_not(self, output):
        assert output.numbers("errors in variables, η = λ = 100", *range(5)) == pytest.approx([-23235] * 5, abs=1.1)

    def test_it_draws(self, output):
        assert_drawn(output, "mocca", "mocca_theta")


@pytest.mark.slow
def test_the_invex_papers_times_stand_beside_the_same_penalties(reproduce):
    output = reproduce("invex")
    theirs = {name: output.rows[name][3] for name in ("l1", "mcp", "lp", "log-lp", "log")}
    assert theirs == {"l1": "0.66", "mcp": "0.86", "lp": "1.06", "log-lp": "2.8", "log": "-"}
    assert_drawn(output, "invex")
