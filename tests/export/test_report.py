import shutil
from dataclasses import replace

import pytest
from conftest import ODD, needs, volume


def test_the_report_in_a_browser(cli, tmp_path):
    needs(browser := shutil.which("chromium") or shutil.which("google-chrome"), "needs Chromium")
    from playwright.sync_api import sync_playwright

    replace(volume(), warnings=[ODD]).save(tmp_path / "r.h5")
    cli("report", tmp_path / "r.h5", "-o", tmp_path / "r.html")
    with sync_playwright() as playwright:
        page, faults, requests = playwright.chromium.launch(executable_path=browser).new_page(), [], []
        page.on("pageerror", lambda error: faults.append(error))
        page.on("request", lambda request: requests.append(request.url))
        page.goto((tmp_path / "r.html").as_uri())

        def canvases():
            return page.evaluate("[...document.querySelectorAll('canvas')].map(c => c.toDataURL())")

        first = canvases()
        page.fill("#kev", "40")
        assert [a != b for a, b in zip(first, canvases(), strict=True)] == [False] * 4 + [True] * 2
        page.fill("#slice", "13")
        assert all(a != b for a, b in zip(first, canvases(), strict=True))
        page.locator("#maps canvas").nth(1).hover(position={"x": 206, "y": 137})
        assert float(page.locator("#maps .ends span").nth(4).inner_text().split()[0]) == pytest.approx(10, rel=0.03)
        assert page.locator("figcaption").nth(1).text_content() == page.locator("#warnings li").text_content() == ODD
        assert f"{volume().resolution_mm['water']:.2g} mm" in page.inner_text("body")
        assert page.locator("#residuals tr").count() == 6
        assert "--uncertainty" in page.inner_text("#command")
        assert (page.title(), faults) == ("ctrecon report", [])
        assert all(url.startswith(("file:", "data:")) for url in requests)
