"""From clicks on the review page to the interval, in each browser."""

import numpy as np
import pytest

import treecrown
from tests.browsers import chromium_tab, firefox_tab
from tests.builders import square, vector


def text(tab, selector):
    return tab.value_of(f"document.querySelector('{selector}').textContent")


def number(tab, selector):
    return int(text(tab, selector).split()[0])


def frame(tab, selector):
    """The top left corner and the sides of an element."""
    box = tab.value_of(f"document.querySelector('{selector}').getBoundingClientRect().toJSON()")
    return np.array([box["x"], box["y"]]), np.array([box["width"], box["height"]])


@pytest.mark.parametrize("browser", [chromium_tab, firefox_tab])
def test_from_clicks_in_a_browser_to_the_interval(checked_run, browser):
    name = "</script><img src=x onerror=alert(1)>"
    stands = vector("stands.gpkg", [square(0, 0, 260)], columns={"name": [name]})
    made = treecrown.check("out.shp", "review.gpkg", stands=stands, plots=16)
    with browser() as tab:
        tab.open(made.page.absolute().as_uri())
        assert name in text(tab, "#stands") and not tab.value_of("document.images.length")
        while (start := number(tab, "#tally")) < 5:
            tab.press("n")
        dot = frame(tab, "#trees g:not(.beyond) circle")[0]
        tab.drag(dot, dot)
        assert number(tab, "#tally") == start - 1
        tab.press("z")
        assert number(tab, "#tally") == start
        corner, sides = frame(tab, "#plot")
        for spot in (corner + 0.3 * sides, corner + 0.6 * sides):
            tab.drag(spot, np.add(spot, (30, 0)))
        tab.press("h")
        assert not frame(tab, "#trees")[1].any()
        tab.open(made.page.absolute().as_uri())
        assert number(tab, "#tally") == start + 2
        assert frame(tab, ".added")[1] == pytest.approx(60, abs=15)
        while number(tab, "#done") < 10:
            tab.press("n")
        tab.save()
        shown = text(tab, "#estimate")
    [row] = treecrown.stats("out.shp", check=made.answers)
    assert row.plots == 10 and row.count_checked > row.count
    assert f"About {row.count_checked:,} trees" in shown
    assert f"95 % interval {row.count_low:,} to {row.count_high:,}" in shown
