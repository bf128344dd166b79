import numpy as np
import pytest
from conftest import SMALL, SMALL_VOLUME, apart, counts_of, maps, remade, simulated

import ctrecon
from ctrecon.analysis.metrics import total_variation
from ctrecon.backend.selection import open_backend
from ctrecon.model import fit
from ctrecon.penalties.base import REGISTRY
from ctrecon.solvers import FixedStep, LineSearch
from validation import measures
from validation.inside import first_solver
from validation.measures import worst_mean

PRIORS = ["none", "aligned-tv", "joint-tv", "log-sum", "log-sum-split", *REGISTRY]


def test_the_five_bin_benchmark(data):
    result, rmse, bias = measures.five_bin(data)
    assert result.converged
    assert result.iterations <= 30
    assert np.less_equal(rmse, [0.1, 0.1, 5]).all()
    assert bias < 0.01
    assert not result.warnings


@pytest.mark.slow
def test_the_invex_penalties_have_less_bias_than_tv_on_it(data):
    _, rmse, bias = measures.five_bin(data, prior="tv")
    assert np.less_equal(rmse, [0.075, 0.085, 1.7]).all()
    assert bias < 0.04
    for prior in ("mcp", "lp", "log"):
        _, rmse, less = measures.five_bin(data, prior=prior)
        assert less < 0.01 < bias
    assert np.less_equal(rmse, [0.04, 0.05, 7]).all()


@pytest.mark.slow
def test_the_measured_disc_is_flatter_than_filtered_back_projection(data):
    assert measures.disc(ctrecon.reconstruct(data / "acrylic_disc" / "scan.toml"))[1] == pytest.approx(1, abs=0.15)


def test_a_matrix_is_fitted_to_its_noise_and_the_default_prior_converges(data):
    free, default = (ctrecon.reconstruct(data / "barber_sidky" / "scan.toml", prior=prior) for prior in ("none", None))
    assert free.converged
    assert default.converged
    assert max(residual["ratio"] for residual in free.residuals) < 1.2
    truth = np.load(data / "barber_sidky" / "expected.npz")["truth"]
    assert np.linalg.norm(maps(default)[2] - truth[2]) < np.linalg.norm(maps(free)[2] - truth[2])
    assert np.linalg.norm(maps(default) - truth) < 0.06 * np.linalg.norm(truth)


@pytest.mark.parametrize("name", measures.PHANTOMS)
@pytest.mark.slow(but_for=["one", "two", "three"])
def test_the_same_defaults_on_unlike_phantoms(name):
    phantom, scanner, changes = measures.PHANTOMS[name]
    simulation = ctrecon.simulate(phantom, scanner, **changes)
    result = ctrecon.reconstruct(simulation.scan)
    assert result.converged
    assert result.iterations <= 40
    assert worst_mean(result, simulation) < 0.035


@pytest.mark.parametrize("prior", ["lp", "log-lp"])
def test_a_prior_with_a_cusp_converges(prior):
    simulation = simulated("mouse", "k_edge")
    result = ctrecon.reconstruct(simulation.scan, prior=prior, iterations=60)
    assert result.converged
    assert worst_mean(result, simulation) < 0.03


@pytest.mark.parametrize("solver", ["admm", "epd", "mocca"])
@pytest.mark.slow(but_for=["admm"])
def test_interleaved_voltages(solver):
    result = ctrecon.reconstruct(simulated("head", "dual_kvp").scan, solver=solver)
    assert result.converged
    assert worst_mean(result, simulated("head", "dual_kvp")) < 0.04


@pytest.mark.slow
def test_the_six_schemes_reach_the_same_image():
    scan = simulated(SMALL, "dual_kvp").scan
    first, *others = (
        ctrecon.reconstruct(scan, solver="epd", scheme=n, iterations=400, tolerance=0) for n in range(1, 7)
    )
    assert max(apart(other, first) for other in others) < 2e-3


@pytest.mark.parametrize("prior", ["tv", "aligned-tv"])
def test_unlike_solvers_reach_the_same_minimum(prior):
    first, *others = (
        ctrecon.reconstruct(simulated().scan, solver=name, prior=prior, tolerance=1e-3)
        for name in ("admm", "mocca", "epd", "lbfgs")
    )
    assert max(apart(other, first) for other in others) < 0.02


def test_moccas_gap_closes():
    gap = ctrecon.reconstruct(simulated().scan, solver="mocca", prior="tv", tolerance=1e-3).history["gap"]
    assert gap[-1] < 1e-4 * gap[0]


@pytest.mark.parametrize(
    "options",
    [
        *({"prior": prior} for prior in PRIORS),
        {"anisotropic": True},
        {"solver": "two-step"},
        {"solver": "mocca", "inner": 3},
        {"solver": "mocca", "prior": "log-sum"},
        {"solver": "epd", "scheme": "ncpd"},
        {"solver": "epd", "scheme": "admm", "iterations": 300},
        {"solver": "epd", "prior": "mcp"},
        {"solver": "lbfgs", "prior": "cauchy", "loss": "barron"},
    ],
    ids=str,
)
def test_every_method_finds_the_means(options):
    result = ctrecon.reconstruct(simulated().scan, **({"iterations": 150} | options))
    assert worst_mean(result, simulated()) < 0.03


@pytest.mark.parametrize(
    "options",
    [*({"solver": name} for name in ("epd", "mocca", "lbfgs", "two-step")), {"prior": "log"}, {"prior": "joint-tv"}],
    ids=str,
)
def test_every_solver_takes_volumes(options):
    simulation = simulated(SMALL_VOLUME, "cone")
    assert worst_mean(ctrecon.reconstruct(simulation.scan, iterations=60, **options), simulation) < 0.08


@pytest.mark.parametrize(
    "changes",
    [
        {"geometry": "parallel", "source_axis_mm": None, "source_detector_mm": None},
        {"curved": True, "axis_column": 14.2, "centre_row": 12, "row_count": 24},
        {"tilt_deg": (3, -4, 5), "row_count": 24},
    ],
    ids=str,
)
def test_other_volume_geometries(changes):
    simulation = simulated(SMALL_VOLUME, "cone", **changes)
    assert worst_mean(ctrecon.reconstruct(simulation.scan), simulation) < 0.04


def test_free_vectors_equal_the_orbit_that_they_describe():
    simulation = simulated(SMALL_VOLUME, "cone")
    beams = simulation.scan.acquisitions[0].placement.geometry
    unused = dict.fromkeys(("angles_deg", "pitch_mm", "source_axis_mm", "source_detector_mm"))
    scan = remade(simulation, vectors_mm=10 * np.hstack([beams.source, beams.centre, beams.across, beams.up]), **unused)
    assert apart(*(ctrecon.reconstruct(each, iterations=5) for each in (scan, simulation.scan))) < 1e-3


def test_an_object_longer_than_the_volume():
    simulation = simulated(SMALL, "cone", row_count=12, source_axis_mm=200, source_detector_mm=350)
    result = ctrecon.reconstruct(remade(simulation, image={"shape": [8, 48, 48], "pixel_mm": 2}))
    assert any("beyond the volume" in warning for warning in result.warnings)
    assert np.allclose(result.materials["water"][:, simulation.regions["water"][0]].mean(1), 1, atol=0.02)


def test_an_object_longer_than_the_beam_is_right_but_for_the_slices_that_a_warning_names():
    simulation = simulated(SMALL, "cone", row_count=12, source_axis_mm=200, source_detector_mm=350)
    result = ctrecon.reconstruct(remade(simulation, image={"shape": [20, 48, 48], "pixel_mm": 2}))
    (warning,) = (warning for warning in result.warnings if "beyond the beam" in warning)
    assert "the lowest 10 mm and the highest 10 mm" in warning
    water = result.materials["water"][:, simulation.regions["water"][0]].mean(1)
    assert water[0] < 0.9
    assert np.allclose(water[5:-5], 1, atol=0.03)


@pytest.mark.parametrize("scanner", ["cone", "helical"])
def test_an_object_inside_the_beam_draws_no_such_warning_in_a_taller_volume(scanner):
    simulation = simulated(SMALL_VOLUME, scanner)
    slices, *within = simulation.scan.grid.shape
    image = {"shape": [2 * slices, *within], "pixel_mm": 10 * simulation.scan.grid.pixel}
    assert not any(
        "beyond" in each for each in ctrecon.reconstruct(remade(simulation, image=image), iterations=1).warnings
    )


def test_constraints_hold():
    free = ctrecon.reconstruct(simulated().scan, prior="none")
    positive = ctrecon.reconstruct(simulated().scan, prior="none", nonnegative=True)
    assert maps(free).min() < 0 == maps(positive).min()
    assert worst_mean(positive, simulated()) < 0.05
    limits = [total_variation(image) for image in simulated().truth.values()]
    bounded = ctrecon.reconstruct(simulated().scan, tv_limit=limits, anisotropic=True, iterations=200, tolerance=0)
    assert np.allclose([total_variation(image) for image in maps(bounded)], limits, rtol=0.02)


def test_a_robust_loss_shrugs_off_outliers():
    counts = counts_of(simulated())
    counts[:, np.random.default_rng(0).random(counts.shape[1:]) < 0.02] *= 0.6
    plain, robust = (
        ctrecon.reconstruct(remade(simulated(), counts=counts), loss=loss, iterations=40)
        for loss in ("poisson", "cauchy")
    )
    clean = ctrecon.reconstruct(simulated().scan)
    assert apart(robust, clean) < apart(plain, clean) / 3


def test_a_sweep_smooths_more_at_each_strength():
    results = ctrecon.sweep(simulated().scan, [4, 0.25, 1])
    assert list(results) == [0.25, 1, 4]
    assert (np.diff([total_variation(result.materials["iodine"]) for result in results.values()]) < 0).all()
    assert apart(results[1], ctrecon.reconstruct(simulated().scan)) < 0.03


def test_a_diverging_run_recovers_or_stops(monkeypatch):
    monkeypatch.setattr(LineSearch, "length", lambda *_: 30.0)
    result = ctrecon.reconstruct(simulated().scan, iterations=100)
    assert any("began again" in warning for warning in result.warnings)
    assert worst_mean(result, simulated()) < 0.03
    monkeypatch.setattr(FixedStep, "length", lambda *_: 300.0)
    with pytest.raises(ctrecon.RunError, match="diverged"):
        ctrecon.reconstruct(simulated().scan)


def test_a_run_that_was_cut_short_says_so():
    def stop(state):
        if state.iteration == 2:
            raise StopIteration

    for options in ({"iterations": 2}, {"callback": stop}):
        result = ctrecon.reconstruct(simulated().scan, **options)
        assert (result.iterations, result.converged) == (2, False)
        assert "before it had converged" in result.warnings[-1]


def test_a_scan_of_air_gives_empty_maps():
    air = np.broadcast_to(simulated().scan.acquisitions[0].stated_open_beam()[..., None], counts_of(simulated()).shape)
    for counts in (air, np.random.default_rng(0).poisson(air)):
        assert np.abs(maps(ctrecon.reconstruct(remade(simulated(), counts=counts), iterations=30))).max() < 0.01


@pytest.mark.parametrize("slices", [1, 2])
def test_one_or_two_slices_of_a_long_object(slices):
    simulation = simulated(SMALL, "cone", row_count=2, source_axis_mm=200, source_detector_mm=350)
    scan = remade(simulation, image={"shape": [slices, 48, 48], "pixel_mm": 2})
    result = ctrecon.reconstruct(scan, iterations=25)
    for name, true in (("water", 1), ("iodine", 0.01)):
        means = result.materials[name][:, simulation.regions[name][0]].mean(1)
        assert means == pytest.approx([true] * slices, rel=0.04)
    untreated = ctrecon.reconstruct(scan, iterations=1, clean=False)
    assert any("may be far off" in warning or "will be wrong" in warning for warning in untreated.warnings)


@pytest.mark.parametrize("options", [{}, {"prior": "tv", "nonnegative": True}, {"mean": True}], ids=str)
def test_the_residuals_are_those_of_the_maps_returned(options):
    """The default solver's own line integrals spare a projection, but only if they belong to those maps."""
    scan = simulated(SMALL_VOLUME, "cone").scan
    result = ctrecon.reconstruct(scan, iterations=3, **options)
    problem = first_solver(scan, backend := open_backend("cpu"), **options)[1]
    residuals, misfit = fit.residuals(problem, backend.array(maps(result)))
    assert result.relative_misfit == pytest.approx(misfit, 1e-3)
    assert [found["ratio"] for found in result.residuals] == pytest.approx([r.ratio for r in residuals], 1e-3)
