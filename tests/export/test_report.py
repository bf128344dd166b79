"""The report, as a browser shows it."""

import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from conftest import ODD, counts_of, image, needs, simulated, volume

import ctrecon
from ctrecon.scan.response import save_calibration

FORMAT_1 = Path(__file__).parents[1] / "files" / "format1" / "result.h5"


@pytest.fixture(scope="module")
def browser():
    needs(program := shutil.which("chromium") or shutil.which("google-chrome"), "needs Chromium")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program)


@pytest.fixture
def opened(browser, tmp_path):
    """Opens the report of a result, or one that is written already. Its script must not fail, nor ask for any file."""
    page, faults, requests, path = browser.new_page(), [], [], tmp_path / "r.html"
    page.on("pageerror", lambda error: faults.append(error))
    page.on("request", lambda request: requests.append(request.url))

    def open_report(result=None, **keywords):
        if result:
            ctrecon.write_report(result, path, **keywords)
        page.goto(path.as_uri())
        return page

    yield open_report
    page.close()
    assert faults == []
    assert {url for url in requests if not url.startswith("data:")} == {path.as_uri()}


def canvases(page):
    return page.evaluate("[...document.querySelectorAll('canvas')].map(c => c.toDataURL())")


def colour(page, canvas, row, column):
    script = "(canvas, [x, y]) => [...canvas.getContext('2d').getImageData(x, y, 1, 1).data].slice(0, 3)"
    return page.locator("canvas").nth(canvas).evaluate(script, [column, row])


def point_at(page, row, column):
    """The parts of what the page says of that pixel of the picture."""
    canvas = page.locator("canvas").first
    box, (rows, columns) = canvas.bounding_box(), canvas.evaluate("canvas => [canvas.height, canvas.width]")
    canvas.hover(position={"x": (column + 0.5) / columns * box["width"], "y": (row + 0.5) / rows * box["height"]})
    return page.text_content("#cursor").split(" · ")


def table(page, name):
    return page.eval_on_selector_all(f"#{name} tr", "rows => rows.map(r => [...r.cells].map(c => c.textContent))")


def test_the_sliders_and_users_text(cli, opened, tmp_path):
    correction = {"kind": "pixels", "message": ODD, "values": {}, "acquisition": None}
    provenance = {"description": f"/{ODD}.toml", "calibrations": {"c.h5": [ODD]}}
    replace(volume(), warnings=[f"{ODD}!"], corrections=[correction], provenance=provenance).save(tmp_path / "r.h5")
    cli("report", tmp_path / "r.h5", "-o", tmp_path / "r.html")
    page = opened()
    first = canvases(page)
    page.fill("#kev", "40")
    assert [a != b for a, b in zip(first, canvases(page), strict=True)] == [True] * 2 + [False] * 4
    page.fill("#slice", "9")
    assert all(a != b for a, b in zip(first, canvases(page), strict=True))
    for part in ("#maps", "#mono", "#warnings", "#corrections", "#calibration", "#regions", "#scan"):
        assert ODD in page.text_content(part), part
    assert (page.locator("img").count(), page.title()) == (1, "ctrecon report: script> é/$x$.toml")
    assert f"{volume().resolution_mm['water']:.2g} mm" in page.inner_text("#scan")
    assert page.locator("#residuals tr").count() == 6
    assert "--uncertainty" in page.inner_text("#command")
    assert [row[0] for row in table(page, "regions")[1:]] == ["whole object", f"{ODD} above half its peak"]
    assert float(table(page, "regions")[2][2].split(" ± ")[0]) == pytest.approx(10, rel=0.04)


def test_the_cursor_reads_the_same_voxel_in_every_plane_of_a_part(opened):
    part = replace(volume(), centre_mm=(0, 0, 60))
    page, voxel = opened(part), (15, 7, 13)  # at the insert's edge, where every neighbour differs
    for plane, index, row, column in (("z", 15, 7, 13), ("y", 7, 4, 13), ("x", 13, 4, 16)):
        page.select_option("#plane", plane)
        page.fill("#slice", str(index))
        place, hu, water, iodine = point_at(page, row, column)[:4]
        assert place == "x = 4.5, y = 13.5, z = 76.5 mm"
        assert page.inner_text("#height") in place.replace(",", " mm")
        assert float(hu.split()[0]) == pytest.approx(part.monoenergetic(70, hu=True)[voxel], abs=0.6)
        assert float(water.split()[1]) == pytest.approx(part.materials["water"][voxel], rel=1e-3)
        value, _, deviation, unit = iodine.removeprefix(ODD).split()
        assert (float(value), unit) == (pytest.approx(1000 * part.materials[ODD][voxel], rel=1e-3), "mg/cm³")
        assert float(deviation) == pytest.approx(1000 * part.uncertainty[ODD][voxel], rel=0.06)


def test_the_window_the_colour_and_the_scale_bar(opened):
    page, water, iodine = opened(image()), (30, 16), (18, 33)
    assert page.is_hidden("#slicer")
    page.fill("#mono .window", "400")
    page.fill("#mono .level", "100")
    grey = 255 * (image().monoenergetic(70, hu=True)[water] + 100) / 400
    assert colour(page, 0, *water) == pytest.approx([grey] * 3, abs=1)
    assert colour(page, 1, *water) == pytest.approx([grey] * 3, abs=3)
    red, green, _ = colour(page, 1, *iodine)
    assert red > 2 * green
    page.uncheck(".key input")
    assert colour(page, 1, *iodine) == colour(page, 0, *iodine)
    for figure in page.locator("figure").all():
        share = figure.locator(".scale").bounding_box()["width"] / figure.locator("canvas").bounding_box()["width"]
        assert (figure.locator(".length").inner_text(), 96 * share) == ("20 mm", pytest.approx(20, abs=0.1))


def test_the_table_holds_the_regions_that_were_given(cli, opened, tmp_path):
    volume().save(tmp_path / "r.h5")
    np.save(tmp_path / "labels.npy", labels := 4 * (volume().materials[ODD] > 0.005))
    flags = ("--circle", "9,6,7,6", "--box", "-20,-10,-10,0", "--labels", tmp_path / "labels.npy")
    cli("report", tmp_path / "r.h5", "-o", tmp_path / "r.html", *flags)
    page = opened()
    wanted = {"circle 9 6 7 6": {"circle_mm": (9, 6, 7, 6)}, "box -20 -10 -10 0": {"box_mm": (-20, -10, -10, 0)}}
    for row, (name, region) in zip(
        table(page, "regions")[1:], (wanted | {"label 4": {"mask": labels}}).items(), strict=True
    ):
        found = volume().region(**region)[ODD]
        mean, error = map(float, row[2].split(" ± "))
        assert (row[0], float(row[3]), int(row[4])) == (name, pytest.approx(found.volume_mm3), found.pixels)
        assert (mean, error) == pytest.approx((1000 * found.mean, 1000 * found.error), abs=60 * found.error)
    assert point_at(page, 10, 14)[-1] == "in circle 9 6 7 6"
    assert not page.locator("path").first.get_attribute("d")
    page.check("#outlines")
    assert page.locator("path").first.get_attribute("d")


def test_it_names_the_scan_its_calibration_and_its_corrections(opened, write_scan, tmp_path):
    notes = ["Assumed: the object is water.", "Fitted:", "  0.3 mm of Al"]
    save_calibration(tmp_path / "c.h5", [simulated().scan.acquisitions[0].response], notes)
    counts = counts_of(simulated())
    counts[..., 20] = 0
    scan = write_scan(counts=counts, dark=0 * counts[:, :1], calibration="c.h5", glare=0.01)
    ctrecon.reconstruct(scan, iterations=2).save(tmp_path / "r.h5")
    (tmp_path / "c.h5").unlink()
    page = opened(ctrecon.load_result(tmp_path / "r.h5"))
    assert page.inner_text("h1").endswith(f"{tmp_path.name}/scan.toml")
    assert "counts.npy" in page.inner_text("#scan")
    first, *rest = page.locator("#calibration li").all_inner_texts()
    assert first.endswith("c.h5.")
    assert rest == [note.strip() for note in notes]
    corrections = page.inner_text("#corrections")
    assert all(words in corrections for words in ("dark field", "dead or hot"))
    assert "glare" not in corrections  # the calibration's own takes its place
    assert "dead or hot" not in page.inner_text("#warnings")
    assert "not calibrated" in opened(image()).inner_text("#calibration")
    assert page.inner_text("#corrections") == "No fault was found to correct."


def test_a_result_of_the_first_release_says_what_it_lacks(opened):
    page = opened(ctrecon.load_result(FORMAT_1))
    assert page.title() == "ctrecon report: counts_0.npy"
    assert all(words in page.inner_text("#calibration") for words in ("scan.calibration.h5", "does not record"))
    assert "keeps no list" in page.inner_text("#corrections")
    assert "--prior=tv" in page.inner_text("#command")


def test_a_large_volume_is_thinned_but_keeps_its_places_and_its_table(opened, tmp_path):
    shape = (128, 256, 256)
    x = (np.arange(256, dtype=np.float32) - 127.5) * 0.5
    maps = {"water": np.ones(shape, np.float32), "iodine": np.broadcast_to(x / 10_000, shape)}
    large = replace(image(), materials=maps, pixel_mm=0.5)
    page = opened(large, regions={"slab": {"box_mm": (10, -64, 20, 64)}})
    assert (tmp_path / "r.html").stat().st_size < 20e6
    assert "one row and column in 2" in page.inner_text("#thinned")
    place, _, _, iodine = point_at(page, 5, 100)[:4]
    assert float(place.split()[2].rstrip(",")) == pytest.approx(10 * float(iodine.split()[1]), abs=0.02)
    assert table(page, "regions")[1][2:] == ["1.50", "81920", str(128 * 256 * 20)]


def test_empty_maps_and_a_lone_material(opened):
    empty = replace(image(), materials={"water": np.zeros((48, 48), np.float32)}, _basis=image()._basis[:1])
    assert point_at(opened(empty), 0, 0) == ["x = -47, y = 47 mm", "-1000 HU", "water 0 mg/cm³"]
