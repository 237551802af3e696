"""The review page in real browsers: it loses no answer, and invents none."""

import json
import os
import time
from pathlib import Path

import pytest

import treecrown
from tests.browsers import chromium, saved
from tests.builders import square, vector
from tests.checked import TREES, answer


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture
def window(browser, checked_run):
    context = browser.new_context(offline=True, has_touch=True)
    faults = []
    context.on("weberror", lambda error: faults.append(error.error))
    yield context
    context.close()
    assert not faults


def opened(window, name="plots.html"):
    page = window.new_page()
    page.goto(Path(name).absolute().as_uri())
    return page


def tally(page):
    return int(page.inner_text("#tally").split()[0])


def done(page):
    return int(page.inner_text("#done").split()[0])


def to_a_full_plot(page):
    while tally(page) < 5:
        page.keyboard.press("ArrowRight")
    return tally(page)


def a_crown(page):
    dot = page.locator("#trees g:not(.beyond) circle").first.bounding_box()
    return dot["x"], dot["y"]


def test_the_newer_of_the_file_and_the_browser_wins(window):
    page = opened(window)
    before = to_a_full_plot(page)
    page.keyboard.press("n")
    page.keyboard.press("ArrowLeft")
    os.utime(answer(trees=TREES[:0]), (1e9, 1e9))
    treecrown.check("out.shp")
    page.reload()
    assert tally(page) == before and done(page) == 40
    os.utime("plots_answers.json", (time.time() + 5,) * 2)
    treecrown.check("out.shp")
    page.reload()
    assert tally(page) == 0 and page.locator(".struck").count() >= before


def test_work_that_an_earlier_release_remembered_is_kept(window):
    page = opened(window)
    page.evaluate(
        """localStorage.setItem(`treecrown ${data.answers.sample}`,
        JSON.stringify({at: 0, plots: {3: {done: true, trees: []}}}))"""
    )
    page.reload()
    assert json.loads(saved(page).read_text())["plots"][3]["trees"] == []


def test_a_second_tab_erases_nothing(window):
    first = opened(window)
    second = opened(window)
    for _ in range(3):
        first.keyboard.press("n")
    second.click("#plots button:nth-child(20)")
    second.keyboard.press("n")
    first.wait_for_function("element('done').textContent.startsWith('4 ')")
    assert (
        sum(plot["trees"] is not None for plot in json.loads(saved(second).read_text())["plots"])
        == 4
    )
    first.reload()
    assert done(first) == 4


def test_a_loaded_file_brings_its_marks_back(window):
    page = opened(window)
    before = to_a_full_plot(page)
    place = page.inner_text("#position").split()[1]
    page.mouse.click(*a_crown(page))
    page.keyboard.press("n")
    file = saved(page)
    page.evaluate("localStorage.clear()")
    page.reload()
    Path("cut.json").write_text(file.read_text()[:500])
    page.set_input_files("#file", "cut.json")
    page.get_by_text("cut.json was not loaded").wait_for()
    page.set_input_files("#file", file)
    page.get_by_text("Loaded 1 plots").wait_for()
    page.click(f"#plots button:nth-child({place})")
    assert tally(page) == before - 1 and done(page) == 1
    assert (page.locator(".struck").count(), page.locator(".added").count()) == (1, 0)


def test_no_unseen_plot_is_marked_done_and_a_mark_can_be_taken_back(window):
    page = opened(window)
    page.keyboard.press("ArrowRight")
    assert done(page) == 0
    page.dblclick("#next")
    assert done(page) == 1
    page.keyboard.press("z")
    assert done(page) == 0
    page.keyboard.press("n")
    page.reload()
    page.click("#back")
    page.click("#reopen")
    assert done(page) == 0


def test_a_click_that_slips_strikes_and_a_pinch_does_nothing(window):
    page = opened(window)
    before = to_a_full_plot(page)
    x, y = a_crown(page)
    touch = window.new_cdp_session(page)
    for kind, apart in (("touchStart", 10), ("touchMove", 60)):
        fingers = [{"x": x, "y": y + apart, "id": 0}, {"x": x + apart, "y": y, "id": 1}]
        touch.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    touch.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})
    assert tally(page) == before and page.is_disabled("#undo")
    page = opened(window)
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x + 5, y + 5)
    page.mouse.up()
    assert tally(page) == before - 1


def test_trees_are_struck_and_added_by_keyboard(window):
    page = opened(window)
    before = to_a_full_plot(page)
    for key in ("t", "Space", "t", "Space"):
        page.keyboard.press(key)
    assert tally(page) == before - 2
    while page.evaluate("workOn(at).trees.some(tree => holds([toView(at, tree.ring)], cursor))"):
        page.keyboard.press("Shift+ArrowUp")
    page.keyboard.press("Space")
    assert page.locator(".added").count() == 1 and done(page) == 0


def test_an_upright_tablet_shows_a_large_plot_and_the_warning(window):
    page = opened(window)
    page.set_viewport_size({"width": 768, "height": 1024})
    page.keyboard.press("n")
    warning = page.locator("#warning").bounding_box()
    assert page.locator("#view").bounding_box()["width"] > 650
    assert "Save" in page.inner_text("#warning") and warning["y"] + warning["height"] <= 1024


def test_with_stands_the_estimate_is_that_of_stats(window):
    stands = vector("stands.gpkg", [square(0, 0, 110), square(130, 130, 120)])
    made = treecrown.check("out.shp", "some.gpkg", stands=stands)
    answer(plots="some")
    treecrown.check("out.shp", "some.gpkg", stands=stands)
    row = treecrown.stats("out.shp", stands=stands, check=made.output)[-1]
    shown = opened(window, made.page).inner_text("#estimate")
    assert f"About {row.count_checked:,} trees in the stands" in shown
    assert f"{row.count_low:,} to {row.count_high:,}" in shown
