"""The system's own browsers, and what tests do on the review page."""

import shutil
from contextlib import contextmanager
from pathlib import Path

import pytest

_PROGRAMS = {
    "chromium": ("chromium", "chromium-browser", "google-chrome"),
    "firefox": ("firefox-esr", "firefox"),
}
_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]


@contextmanager
def browser(name="chromium"):
    """Yield a running browser. The test is skipped if it is not installed."""
    from playwright.sync_api import sync_playwright

    program = next(filter(None, map(shutil.which, _PROGRAMS[name])), None)
    if not program:
        pytest.skip(f"needs {name}")
    with sync_playwright() as playwright:
        if name == "chromium":
            yield playwright.chromium.launch(executable_path=program, args=_OFFLINE)
        else:
            yield playwright.firefox.launch(channel="moz-firefox", executable_path=program)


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


def saved(page):
    with page.expect_download() as saving:
        page.click("#save")
    saving.value.save_as(saving.value.suggested_filename)
    return Path(saving.value.suggested_filename)
