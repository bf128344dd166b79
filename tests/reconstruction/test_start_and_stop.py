import numpy as np
import pytest
import scipy.sparse
import xraylib
from conftest import maps, simulated

import ctrecon
from ctrecon.analysis.metrics import total_variation
from validation import bodies
from validation.anatomy import ENERGIES, FORMULAS, beam
from validation.measures import worst_mean

ROD = bodies.discs(64, 1.5, [(1, -2, 86, {"water": 1}), (15, 10, 24, {"iodine": 0.015})])


@pytest.mark.parametrize(
    ("soft", "hard"),
    [((45, 1), (140, 20)), ((55, 1.5), (110, 15)), ((70, 0.5), (90, 10)), ((140, 30), (50, 2))],
    ids=str,
)
@pytest.mark.parametrize("interleaved", [False, True])
def test_no_pair_of_beams_sends_the_start_away(soft, hard, interleaved):
    beams = [beam(kvp, 3e5, aluminium_mm=mm) for kvp, mm in (soft, hard)]
    result = ctrecon.reconstruct(ROD.scan(*beams, interleaved=interleaved))
    assert result.converged
    assert result.iterations <= 50
    assert not any("cautious" in warning for warning in result.warnings)
    assert bodies.score(result, ROD).recovery == pytest.approx(1, abs=0.05)


def test_noise_in_a_wide_field_of_air_does_not_keep_a_run_going():
    listed = [(0, 0, 70, {"water": 1}), (10, 10, 20, {"iodine": 0.01})]
    scans = (bodies.discs(size, 1.5, listed).scan(beam(120, 3e3, bodies.FOUR_BINS), views=90) for size in (52, 160))
    tight, wide = (ctrecon.reconstruct(scan) for scan in scans)
    assert wide.converged
    assert wide.iterations <= 1.5 * tight.iterations


def exact_scan(matrix, truth):
    """Counts with no noise, of water and iodine seen through a matrix of lengths in cm."""
    spectra = beam(120, 1e6, bodies.FOUR_BINS)
    mu = np.array(
        [[xraylib.CS_Total_CP(FORMULAS[name], energy) for energy in ENERGIES] for name in ("water", "iodine")]
    )
    counts = np.exp(-(matrix @ truth.reshape(2, -1).T) @ mu) @ spectra
    return ctrecon.Scan(
        ["water", "iodine"], {"shape": list(truth.shape[1:]), "pixel_mm": 10}, counts=counts, axes=["ray", "bin"],
        geometry="matrix", matrix_cm=scipy.sparse.csr_array(matrix), spectra=spectra, energies_keV=ENERGIES,
    )  # fmt: skip


def errors(result, truth):
    return np.linalg.norm(maps(result) - truth, axis=(1, 2)) / np.linalg.norm(truth, axis=(1, 2))


TRUTH = np.random.default_rng(0).uniform(0.2, 1, (2, 12, 12)) * np.array([1, 0.02])[:, None, None]


@pytest.mark.parametrize("solver", ["admm", "epd", "mocca", "lbfgs"])
def test_with_the_identity_every_solver_is_as_exact_as_two_step(solver):
    scan = exact_scan(10 * np.eye(144), TRUTH)
    result, baseline = (ctrecon.reconstruct(scan, solver=name, prior="none") for name in (solver, "two-step"))
    assert result.converged
    assert errors(baseline, TRUTH).max() < 5e-3
    assert (errors(result, TRUTH) < errors(baseline, TRUTH) + 2e-4).all()


@pytest.mark.parametrize("solver", ["admm", "epd", "mocca", "lbfgs"])
@pytest.mark.parametrize("width", [0.5, 0.8, 1])
def test_convergence_is_never_reported_far_from_the_minimum(solver, width):
    """The wider the blur, the less the data say of fine detail, and the smaller the steps towards it."""
    blur = np.exp(-0.5 * (np.subtract.outer(np.arange(12), np.arange(12)) / width) ** 2)
    matrix = np.kron(blur, blur)
    result = ctrecon.reconstruct(exact_scan(10 * matrix / matrix.sum(1).max(), TRUTH), solver=solver, prior="none")
    assert errors(result, TRUTH).max() < 0.03 or not result.converged
    assert result.converged or width > 0.5


@pytest.mark.parametrize("prior", ["aligned-tv", "tv"])
@pytest.mark.slow
def test_at_a_very_low_dose_a_run_does_not_stop_while_its_means_still_creep(prior):
    simulation = ctrecon.simulate("contrast", "photon_counting", photons=600, seed=1)
    result = ctrecon.reconstruct(simulation.scan, prior=prior)
    longer = ctrecon.reconstruct(simulation.scan, prior=prior, tolerance=0, iterations=max(200, 2 * result.iterations))
    assert result.converged
    assert worst_mean(result, simulation) == pytest.approx(worst_mean(longer, simulation), abs=0.03)


def test_a_converged_run_keeps_its_limit_on_total_variation():
    limits = np.array([total_variation(image) for image in simulated().truth.values()]) * [1.1, 0.8]
    result = ctrecon.reconstruct(simulated().scan, tv_limit=limits, anisotropic=True)
    assert result.converged
    assert (np.array([total_variation(image) for image in maps(result)]) < 1.011 * limits).all()


def test_a_sharp_skull_on_coarse_pixels_converges():
    """Rays that graze the scalp are bright in the soft bins, and would be fitted to the error of the grid for ever."""
    bone, soft = {"bone": 1.7, "water": -1}, {"bone": -1.7, "water": 1}
    shapes = [(3, -2, 160, {"water": 1}), (3, -2, 151, bone), (3, -2, 139, soft), (25, 20, 20, {"iodine": 0.008})]
    head = bodies.discs(112, 1.6, shapes)
    result = ctrecon.reconstruct(head.scan(beam(120, 3e5, bodies.FOUR_BINS)), clean=False)
    assert result.converged
    assert result.iterations <= 70
    assert bodies.score(result, head).recovery == pytest.approx(1, abs=0.1)
