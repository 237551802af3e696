"""From clicks on the review page to the interval, in each browser."""

import pytest

import treecrown
from tests.browsers import a_crown, browser, done, saved, tally, to_a_full_plot
from tests.builders import square, vector

AS_THE_SYSTEM_HAS_THEM = dict.fromkeys(
    ("color_scheme", "reduced_motion", "forced_colors", "contrast"), "null"
)


@pytest.mark.parametrize("program", ["chromium", "firefox"])
def test_from_clicks_in_a_browser_to_the_interval(checked_run, program):
    name = "</script><img src=x onerror=alert(1)>"
    stands = vector("stands.gpkg", [square(0, 0, 260)], columns={"name": [name]})
    made = treecrown.check("out.shp", "review.gpkg", stands=stands)
    faults = []
    with browser(program) as running:
        page = running.new_page(**AS_THE_SYSTEM_HAS_THEM)
        page.on("pageerror", lambda error: faults.append(error))
        page.goto(made.page.absolute().as_uri())
        assert name in page.inner_text("#stands") and not page.locator("img").count()
        start = to_a_full_plot(page)
        page.mouse.click(*a_crown(page))
        assert tally(page) == start - 1
        page.keyboard.press("z")
        assert tally(page) == start
        frame = page.locator("#plot").bounding_box()
        for step in (0.3, 0.6):
            x = frame["x"] + step * frame["width"]
            y = frame["y"] + step * frame["height"]
            page.mouse.move(x, y)
            page.mouse.down()
            page.mouse.move(x + 30, y)
            page.mouse.up()
        page.keyboard.press("h")
        assert not page.locator("#trees").is_visible()
        page.reload()
        assert tally(page) == start + 2
        assert page.locator(".added").first.bounding_box()["width"] == pytest.approx(60, abs=15)
        while done(page) < 10:
            page.keyboard.press("n")
        saved(page)
        shown = page.inner_text("#estimate")
    [row] = treecrown.stats("out.shp", check=made.answers)
    assert not faults and row.plots == 10 and row.count_checked > row.count
    assert f"About {row.count_checked:,} trees" in shown
    assert f"95 % interval {row.count_low:,} to {row.count_high:,}" in shown
