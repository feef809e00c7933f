"""Headless Chromium, as installed by the system."""

import contextlib
import os
import shutil

import pytest
from playwright.sync_api import expect, sync_playwright

NAMES = "chromium", "google-chrome", "chromium-browser"


def require_program(*names):
    """Skip, or fail in CI, unless one of these is on the path."""
    if found := next(filter(None, map(shutil.which, names)), None):
        return found
    return (pytest.fail if os.environ.get("CI") == "true" else pytest.skip)(f"needs {names[0]}")


@contextlib.contextmanager
def chromium():
    program = os.environ.get("PPDC_BROWSER") or require_program(*NAMES)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=program)
        yield browser
        browser.close()


@contextlib.contextmanager
def browsing(url, browser=None, **device):
    """The page, with `errors` holding what its console complained of."""
    with contextlib.nullcontext(browser) if browser else chromium() as running:
        page = running.new_page(**{"viewport": {"width": 1400, "height": 900}, **device})
        page.errors = []
        page.on("console", lambda line: line.type == "error" and page.errors.append(line.text))
        page.on("pageerror", lambda error: page.errors.append(str(error)))
        expect.set_options(timeout=30_000)
        page.goto(url)
        yield page
        page.close()


def drawn(page, kind=":not(.planned)"):
    """The switch under each VNF's badge."""
    badges = page.locator(f"#fabric .vnf{kind}")
    return badges.evaluate_all("all => all.map(badge => badge.dataset.switch)")
