"""The pictures of a result and of a sweep, and the sweep's table."""

import csv
from dataclasses import replace

import numpy as np
import pytest
from conftest import image, simulated

from ctrecon.export import figures
from ctrecon.export.strengths import sweep_table


@pytest.fixture
def drawn(monkeypatch):
    """Takes the figure in place of its file, and gives each panel's title and the place of its brightest pixel."""
    kept = []
    monkeypatch.setattr(figures, "save", lambda figure, path: kept.append(figure))

    def panels():
        for axes in (axes for axes in kept.pop().axes if axes.images):
            values, (left, right, bottom, top) = axes.images[0].get_array(), axes.images[0].get_extent()
            down, across = (np.array(np.unravel_index(values.argmax(), values.shape)) + 0.5) / values.shape
            place = {
                axes.get_xlabel()[0]: left + across * (right - left),
                axes.get_ylabel()[0]: top - down * (top - bottom),
            }
            yield *axes.get_title().split("\n"), place

    return panels


def spotted():
    """Water that is widest low down, and iodine in one voxel at x = 9, y = 7 and z = 35 mm."""
    water, iodine = np.ones((2, 12, 14, 16))
    water[3], iodine[...], iodine[8, 3, 12] = 1.1, 0, 0.01
    return replace(image(), materials={"water": water, "iodine": iodine}, centre_mm=(0, 0, 30))


def test_every_material_is_drawn_in_the_same_three_planes(drawn):
    result, spot = spotted(), {"x": 9, "y": 7, "z": 35}
    figures.draw_result(replace(result, uncertainty=result.materials), None)
    found = list(drawn())
    figures.draw_sweep({1: result, 2: result}, None)
    found += drawn()
    titles = {title for title, _, _ in found}
    assert len(titles) == 8
    for title in titles:
        assert [plane for name, plane, _ in found if name == title] == ["z = 35 mm", "y = 7 mm", "x = 9 mm"]
    for place in (place for title, _, place in found if title.startswith("iodine")):
        assert place == pytest.approx({axis: spot[axis] for axis in place})


def test_one_slice_is_drawn_once_with_its_height(drawn):
    result = spotted()
    figures.draw_result(replace(result, materials={name: m[:1] for name, m in result.materials.items()}), None)
    assert [panel[:2] for panel in drawn()] == [("water", "z = 30 mm"), ("iodine", "z = 30 mm")]


def test_the_table_finds_a_known_noise_and_mean():
    truth, random = simulated().truth, np.random.default_rng(0)
    noisy = {"water": truth["water"] + random.normal(0, 0.02, (48, 48)), "iodine": truth["iodine"]}
    _, water, iodine = sweep_table({1: replace(image(), materials=noisy)})
    assert water[:3] == ("water", 1, pytest.approx(0.02, rel=0.2))
    assert iodine[2:4] == (0, pytest.approx(0.01, rel=0.1))


def test_a_sweep_prints_and_writes_its_table(cli, write_scan, tmp_path):
    scan = write_scan(top={"materials": ["water", {"name": "=1+1", "formula": "I"}]})
    printed = cli("sweep", scan, "-o", tmp_path, "--strengths", "0.1,8")
    weak, strong = list(csv.DictReader((tmp_path / "sweep.csv").read_text().splitlines()))[2:]
    assert (weak["material"], weak["strength"], strong["strength"]) == ("'=1+1", "0.1", "8.0")
    for falling in ("roughness_g_cm3", "bright_mean_g_cm3"):
        assert float(weak[falling]) > float(strong[falling])
    for rising in ("resolution_mm", "misfit_over_noise"):
        assert float(weak[rising]) < float(strong[rising])
    assert f"{float(weak['roughness_g_cm3']):.5g}" in printed
    assert "share a file" in cli("sweep", scan, "-o", tmp_path / "new", "--strengths", "1,1.00000001", status=2)
