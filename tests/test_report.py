"""The report on paper, and the preview of many tiles."""

import re
from pathlib import Path

import numpy as np
from matplotlib.image import imread
from rasterio import Affine

import treecrown
from tests.browsers import chromium
from tests.builders import PARAMS, PLACE, pixels, raster, square, vector

A4_TEXT_WIDTH = 680  # CSS pixels, between margins of 15 mm


def test_the_report_fits_a4_with_names_imagery_north_and_a_coloured_key(checked_run):
    names = ["North slope by the old road", "7b", "unflown"]
    shapes = [square(0, 0, 200), square(220, 220, 6), square(300, 0, 50)]
    stands = vector("stands.shp", shapes, columns={"name": names})
    asked = {"check": "plots.gpkg", "labels": "truth.shp", "since": "out.shp", "gaps": True}
    treecrown.stats("out.shp", stands=stands, report="report.html", **asked)
    with chromium() as browser:
        page = browser.new_page(offline=True, viewport={"width": A4_TEXT_WIDTH, "height": 1000})
        page.goto(Path("report.html").absolute().as_uri())
        page.emulate_media(media="print")
        rights = "parts => parts.map(part => part.getBoundingClientRect().right)"
        assert max(page.locator("td, th, .map").evaluate_all(rights)) <= A4_TEXT_WIDTH + 1
        assert (
            page.evaluate("getComputedStyle(document.querySelector('.key i')).printColorAdjust")
            == "exact"
        )
        first = page.locator(".map").first
        assert {"7b", "unflown", "N"} <= set(first.locator("text").all_text_contents())
        assert first.locator("image").count() == 1
        text = page.inner_text("body")
        printed = page.pdf(prefer_css_page_size=True)
    assert "Visible crowns a hectare" in text and "not imaged" in text and "not_imaged" not in text
    assert re.search(rb"/MediaBox \[0 0 59[45]\.?\d* 84[12]", printed)


def test_far_apart_tiles_each_get_a_panel_of_the_preview():
    for n in range(5):
        place = PLACE @ Affine.translation(40_000 * n, 9000 * n**2)
        raster(f"tiles/{n}.tif", pixels()[:, :100, :100], transform=place)
    picture = imread(treecrown.segment("tiles", params=PARAMS, preview=True).preview)
    assert max(picture.shape) < 2000
    assert np.mean(picture[..., :3].min(axis=2) < 0.9) > 0.5
