import numpy as np
import pytest
from conftest import SMALL, counts_of, remade, simulated

import ctrecon
from ctrecon.physics import detector
from ctrecon.physics.materials import known_material
from ctrecon.physics.quadrature import reduce_energies
from ctrecon.physics.shapes import Shape
from validation.measures import worst_mean

HARDWARE = {"spectra": None, "tube": {"kvp": 120, "filters_mm": {"Al": 4}}}
COUNTER = {"kind": "counting", "thresholds_keV": [22, 34, 51, 65, 82]}


def test_materials_by_any_name():
    assert known_material("water").at(60) == pytest.approx(0.2059, rel=2e-3)
    for names in (
        ("Water, Liquid", "H2O", "WATER"),
        ("I", "iodine", "Iodine"),
        ("aluminum", "aluminium", "Al", "al"),
        ("acrylic", "PMMA", "C5H8O2"),
    ):
        assert np.allclose([known_material(name).at(40) for name in names], known_material(names[0]).at(40), 1e-3)


def test_a_step_across_an_edge_gets_its_mean():
    below, across, above = known_material("iodine").over_steps(np.array([32.97, 33.17, 33.37]))
    assert across == pytest.approx((below + above) / 2, rel=0.03)


def test_the_counting_response_against_a_monte_carlo():
    random, thresholds = np.random.default_rng(0), np.array([20.0, 45, 62])
    heights = 60 * np.where(random.random(200_000) < 0.3, random.random(200_000), 1) + 4 * random.normal(size=200_000)
    assert np.allclose(
        detector.binned(np.array([60.0]), thresholds, 4, 0.3)[0],
        np.histogram(heights, [*thresholds, 999])[0] / 200_000,
        atol=4e-3,
    )


@pytest.mark.parametrize("paralysable", [False, True])
def test_dead_time_is_undone(paralysable):
    spectra = simulated().scan.acquisitions[0].response.spectra
    counts, model = (
        spectra.open_beam() * [1, 0.2],
        detector.DeadTime(0.2 / spectra.counts.sum(), paralysable, 0.5, spectra),
    )
    recorded = model.record(counts)
    assert recorded[:, 0].sum() / counts[:, 0].sum() == pytest.approx(np.exp(-0.2) if paralysable else 1 / 1.2)
    assert recorded[-1, 0] > counts[-1, 0]  # pile-up fills the top bin
    assert np.allclose(model.restore(recorded)[0], counts, 1e-4)


@pytest.mark.parametrize(
    ("changes", "forgotten"),
    [
        ({"scatter": 0.02}, "scatter"),
        ({"glare": 0.1, "glare_mm": 30}, "glare"),
        ({"dead_time_ns": 1, "exposure_ms": 1, "pileup": 0.5, "flat_frames": 500}, "dead_time_ns"),
        ({"bowtie": {"material": "Al", "thickness_mm": [20, 5, 0, 5, 20]}, "flat_frames": 500}, "bowtie"),
    ],
)
def test_each_effect_is_simulated_and_modelled(changes, forgotten):
    simulation = ctrecon.simulate(SMALL, "k_edge", **changes)
    right, wrong = (
        worst_mean(ctrecon.reconstruct(remade(simulation, **keys), iterations=40), simulation)
        for keys in ({}, {forgotten: None})
    )
    assert right < 0.01
    assert wrong > 0.025


def test_scatter_as_an_array():
    simulation = simulated(scatter=0.02)
    level = 0.02 * simulation.scan.acquisitions[0].stated_open_beam()[..., None] * np.ones(counts_of(simulation).shape)
    assert worst_mean(ctrecon.reconstruct(remade(simulation, scatter=level)), simulation) < 0.01


def test_spectra_for_each_pixel_from_an_array():
    simulation = ctrecon.simulate(SMALL, "k_edge", bowtie={"material": "Al", "thickness_mm": [20, 0, 5]}, photons=None)
    spectra = simulation.scan.acquisitions[0].response.spectra
    scan = remade(
        simulation,
        bowtie=None,
        spectra=spectra.counts.T,
        spectra_axes=["column", "bin", "energy"],
        energies_keV=spectra.energies,
    )
    assert worst_mean(ctrecon.reconstruct(scan), simulation) < 0.01


def test_a_measured_response(data):
    response = {"response": f"{data}/five_bin_benchmark/detectorResponse.mat", "response_axes": ["height", "energy"]}
    response |= {"response_energies_keV": np.arange(1, 151), "response_heights_keV": np.arange(1, 181)}
    simulation = ctrecon.simulate(SMALL, "k_edge", **HARDWARE, detector=COUNTER | response)
    assert (np.diff(simulation.scan.acquisitions[0].response.spectra.mean_energies()) > 0).all()
    assert worst_mean(ctrecon.reconstruct(simulation.scan), simulation) < 0.02


def test_an_integrating_detectors_weights_match_its_noise():
    from ctrecon.reconstruction.inspection import look_over

    noisy, mean = (
        look_over(simulated("head", "dual_kvp", noise=noise).scan, clean=False)[0].survey for noise in (True, False)
    )
    deep = mean.signal < 0.2
    assert np.mean(((noisy.signal - mean.signal) ** 2 * noisy.weights / mean.signal)[deep]) == pytest.approx(
        1, abs=0.04
    )
    assert noisy.weights[deep].mean() < 0.95 * noisy.weights.max()


def test_a_few_energies_stand_for_the_spectrum():
    spectra, mu = (
        simulated().scan.acquisitions[0].response.spectra.through([known_material(n) for n in ("water", "I", "Gd")])
    )
    nodes, shares = reduce_energies(mu, spectra.shares(), 6, np.full(6, 1e5))
    lines = np.random.default_rng(5).random((500, 3)) * [25, 0.08, 0.08]
    exact, reduced = np.exp(-lines @ mu.T) @ spectra.shares(), np.exp(-lines @ nodes.T) @ shares
    assert len(nodes) < len(mu) / 4
    assert (np.abs(reduced - exact) < np.maximum(2e-4 * exact, 0.02 * np.sqrt(exact / 1e5))).all()


@pytest.mark.parametrize("kind", ["ellipse", "cylinder", "box"])
def test_chords_against_sampling(kind):
    random, shape = np.random.default_rng(0), Shape(kind, (0.2, -0.1, 0.3), (2, 1, 1.5), 0.5)
    points, directions = 0.5 * random.normal(size=(40, 3)), np.vstack([np.eye(3), random.normal(size=(37, 3))])
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    samples = points + np.arange(-4, 4, 1e-3)[:, None, None] * directions
    assert np.allclose(
        shape.chords(points, directions), 1e-3 * shape.contains(list(np.moveaxis(samples, 2, 0))).sum(0), atol=2e-3
    )
