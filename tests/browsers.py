"""The system's own browsers, kept off the network, and what tests do on the review page."""

import shutil
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import pytest

_OFFLINE = [
    "--disable-gpu",
    "--disable-quic",
    "--disable-background-networking",
    "--disable-component-update",
]


def _program(*names):
    return next(filter(None, map(shutil.which, names)), None) or pytest.skip(f"needs {names[0]}")


@contextmanager
def chromium():
    from playwright.sync_api import sync_playwright

    program = _program("chromium", "chromium-browser", "google-chrome")
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=program, args=_OFFLINE)


@contextmanager
def chromium_tab():
    """Yield what a person can do in a tab. Downloads go to the working folder."""
    with chromium() as browser:
        page = browser.new_page(offline=True)

        def drag(start, end):
            page.mouse.move(*start)
            page.mouse.down()
            page.mouse.move(*end)
            page.mouse.up()

        yield SimpleNamespace(
            open=page.goto,
            value_of=page.evaluate,
            press=page.keyboard.press,
            drag=drag,
            save=lambda: saved(page),
        )


@contextmanager
def firefox_tab():
    """Yield the same. Playwright drives only its own build of Firefox, and Marionette any."""
    from marionette_driver import Wait
    from marionette_driver.marionette import Marionette

    preferences = {
        "browser.download.dir": str(Path.cwd()),
        "browser.download.folderList": 2,
        "network.dns.disabled": True,
    }
    program = _program("firefox-esr", "firefox")
    firefox = Marionette(bin=program, port=0, headless=True, prefs=preferences, gecko_log="log.txt")

    def drag(start, end):
        mouse = firefox.actions.sequence("pointer", "mouse", {"pointerType": "mouse"})
        mouse.pointer_move(*map(round, start)).pointer_down()
        mouse.pointer_move(*map(round, end)).pointer_up().perform()

    def save():
        firefox.find_element("id", "save").click()
        Wait(firefox, 20).until(
            lambda _: any(f.stat().st_size for f in Path().glob("*_answers.json"))
        )

    try:
        firefox.start_session()
        yield SimpleNamespace(
            open=firefox.navigate,
            value_of=lambda code: firefox.execute_script(f"return {code}"),
            press=lambda key: firefox.actions.sequence("key", "keys").send_keys(key).perform(),
            drag=drag,
            save=save,
        )
    finally:
        firefox.cleanup()


def saved(page):
    with page.expect_download() as saving:
        page.click("#save")
    saving.value.save_as(saving.value.suggested_filename)
    return Path(saving.value.suggested_filename)
