import numpy as np
import pytest
import tomli_w
import xraylib
from conftest import SMALL, remade
from scipy.special import ndtr

import ctrecon
from ctrecon.physics import detector
from ctrecon.physics.materials import known_material
from ctrecon.physics.sensor import Pixel, Sensor

COUNTER = {"kind": "counting", "sensor": "CdTe", "thickness_mm": 1.6, "thresholds_keV": [20, 35, 50, 70]}


def anywhere(count, random):
    headings = random.normal(size=(count, 3))
    return headings / np.linalg.norm(headings, axis=1, keepdims=True)


def scattered(heading, energy, random):
    """The new heading and the share of the energy that is kept, by rejection from Klein and Nishina's formula."""
    turned, kept, left = heading.copy(), np.ones(len(energy)), np.arange(len(energy))
    while len(left):
        turned[left] = anywhere(len(left), random)
        cosine = (turned[left] * heading[left]).sum(1)
        kept[left] = share = 1 / (1 + energy[left] / 511 * (1 - cosine))
        left = left[2 * random.random(len(left)) > share**3 + share - share**2 * (1 - cosine**2)]
    return turned, kept


def tracked(name, thickness, width, cloud, noise, keV, thresholds, photons=30_000):
    """Follows photons through the sensor, and adds up their charge on 9 × 9 pixels that repeat."""
    random, material = np.random.default_rng(0), known_material(name)
    grid, edges = np.arange(2, keV + 2, 0.1), np.arange(10) - 4.5

    def per_mm(section, *line):
        def one(z, e):
            return section(z, *line, e) if not line or e > xraylib.EdgeEnergy(z, xraylib.K_SHELL) else 0

        return [
            (z, share * material.density / 10 * np.array([one(z, e) for e in grid]))
            for z, share in material.elements.items()
        ]

    photo, compton = (sum(table for _, table in per_mm(section)) for section in (xraylib.CS_Photo, xraylib.CS_Compt))
    lines = [
        (xraylib.LineEnergy(z, k), table)
        for k in (xraylib.KA_LINE, xraylib.KB_LINE)
        for z, table in per_mm(xraylib.CS_FluorLine, k)
    ]
    place = np.column_stack([width * (random.random((photons, 2)) - 0.5), np.zeros(photons)])
    heading, energy, charge = (
        np.tile([0.0, 0, 1], (photons, 1)),
        np.full(photons, float(keV)),
        np.zeros((photons, 9, 9)),
    )
    for _ in range(4):
        total = np.interp(energy, grid, photo + compton)
        place = place + heading * (random.exponential(size=photons) / total)[:, None]
        energy = np.where((place[:, 2] > 0) & (place[:, 2] < thickness), energy, 0)
        turned, kept = scattered(heading, energy, random)
        outcomes = [(energy * kept, compton), *lines]
        draw, onward = random.random(photons) * total, np.zeros(photons)
        heading = np.where((draw < np.interp(energy, grid, compton))[:, None], turned, anywhere(photons, random))
        for left, table in outcomes:
            chance = np.interp(energy, grid, table)
            onward, draw = np.where((draw >= 0) & (draw < chance) & (left < energy), left, onward), draw - chance
        x, y = (np.diff(ndtr((edges - ((p / width + 3.5) % 7 - 3.5)[:, None]) * width / cloud)) for p in place.T[:2])
        charge += (energy - onward)[:, None, None] * x[:, :, None] * y[:, None]
        energy = onward
    return np.histogram(charge + noise * random.normal(size=charge.shape), [*thresholds, 999])[0] / photons


@pytest.mark.parametrize(
    ("name", "thickness", "width", "keV", "thresholds"),
    [
        ("CdTe", 1.6, 0.5, 70, [15, 35, 55]),
        ("CZT", 1.0, 0.2, 45, [10, 32]),
        ("GaAs", 0.5, 0.11, 30, [6, 15, 25]),
        ("Si", 5.0, 0.3, 80, [6, 25, 70]),
    ],
)
def test_a_pixel_against_a_monte_carlo(name, thickness, width, keV, thresholds):
    pixel = Pixel(Sensor(known_material(name), thickness, True), width, 15, 1.2, 0)
    found = pixel.counts(np.array([float(keV)]), np.array(thresholds, float))[0]
    true = tracked(name, thickness, width, 0.015, 1.2, keV, thresholds)
    assert found == pytest.approx(true, abs=0.05 * true.sum())


def test_small_pixels_share_more_and_count_a_photon_twice():
    sensor, thresholds = Sensor(known_material("CdTe"), 2, True), np.array([15.0, 60])
    small, large = (Pixel(sensor, mm, 20, 1, 0).counts(np.array([70.0]), thresholds)[0] for mm in (0.1, 1))
    assert small[1] < large[1] / 2
    assert small.sum() > 1.3 > large.sum() > 1


def test_a_screen_loses_its_k_lines():
    energies = np.array([30.0, 40])
    on, off = (Sensor(known_material("CsI"), 0.2, glows).absorbed_energy(energies) for glows in (True, False))
    assert on[0] == pytest.approx(off[0])
    assert 0.55 < on[1] / off[1] < 0.8


def spectra_of(folder, top=None, **more):
    np.save(folder / "counts.npy", np.ones((4, 2, 4)))
    keys = {"counts": "counts.npy", "axes": ["bin", "view", "column"], "geometry": "parallel", "angles_deg": [0, 90]}
    keys |= {"pitch_mm": 0.2, "tube": {"kvp": 100, "filters_mm": {"Al": 3}}, "detector": COUNTER | more}
    (folder / "scan.toml").write_text(tomli_w.dumps((top or {}) | {"materials": ["water"], "acquisition": [keys]}))
    return ctrecon.load_scan(folder / "scan.toml").acquisitions[0].response.spectra


def test_stored_descriptions_keep_their_meaning(tmp_path):
    first, default = spectra_of(tmp_path, {"ctrecon_format": 1}), spectra_of(tmp_path)
    lit = first.counts.any(1)
    plain = detector.binned(first.energies, np.array(COUNTER["thresholds_keV"]), 3, 0.1)[lit]
    assert np.allclose(first.counts[lit] * plain.sum(1)[:, None], plain * first.counts[lit].sum(1)[:, None], atol=1e-15)
    for keys in ({"blur_keV": 3}, {"tail": 0.1}, {"fluorescence": False}):
        assert np.array_equal(spectra_of(tmp_path, **keys).counts, first.counts)
    assert np.array_equal(spectra_of(tmp_path, {"ctrecon_format": 1}, fluorescence=True).counts, default.counts)
    assert np.array_equal(spectra_of(tmp_path, {"ctrecon_format": 2}).counts, default.counts)
    assert default.mean_energies()[0] > first.mean_energies()[0] + 3


@pytest.mark.parametrize("version", [None, 1])
def test_what_is_written_reads_as_it_was_made(version, tmp_path):
    simulation = ctrecon.simulate(
        SMALL, "k_edge", spectra=None, tube={"kvp": 100, "filters_mm": {"Al": 3}}, detector=COUNTER
    )
    path = simulation.save(tmp_path)
    path.write_text(path.read_text().replace("ctrecon_format = 2", f"ctrecon_format = {version}" if version else ""))
    scan = ctrecon.load_scan(path)
    ctrecon.reconstruct(scan, iterations=1).save(tmp_path / "result.h5")
    counts = [
        s.acquisitions[0].response.spectra.counts
        for s in (scan, ctrecon.load_result(tmp_path / "result.h5")._find_scan(None), remade(simulation))
    ]
    assert np.array_equal(counts[0], counts[1])
    assert np.array_equal(counts[0], counts[2]) == (version is None)


def test_fluorescence_needs_a_sensor():
    with pytest.raises(ctrecon.InputError, match="fluorescence needs a sensor"):
        ctrecon.simulate(SMALL, "k_edge", detector={"kind": "counting", "fluorescence": True})
