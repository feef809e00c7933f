"""The dashboard with a token, with no switches, with odd names, and with no controller."""

import networkx as nx
from playwright.sync_api import expect

from ppdc_controller.api.client import Client
from tests.simulated.rig import Rig
from tests.support.browser import browsing
from tests.support.simulated import Simulation

MARKUP = "<img src=x>"


def test_from_locked_through_empty_and_live_to_gone(tmp_path):
    rig = Rig(tmp_path, {"api": {"token": "sesame"}})
    rig.api = Client(rig.api.url, token="sesame")
    with rig, browsing(rig.api.url) as page:
        expect(page.locator("#state")).to_have_text("locked")
        for token in ("wrong", "sesame"):
            page.locator("#token").fill(token)
            page.get_by_role("button", name="Connect").click()
            if token == "wrong":
                expect(page.locator("#banner")).to_contain_text("refused")
        expect(page.locator("#empty")).to_be_visible()
        expect(page.get_by_role("button", name="Re-plan")).to_be_disabled()

        page.errors.clear()  # the browser reports each 401
        with Simulation(nx.cycle_graph([MARKUP, "b", "c", "d", "e"]), rig.address[1]):
            expect(page.locator("#state")).to_have_text("ready")
            expect(page.locator("#fabric .switch text").first).to_have_text(MARKUP)
            assert page.locator("img").count() == 0
            assert not page.errors
            rig.stop()
            expect(page.locator("#state")).to_have_text("controller gone")
            expect(page.locator("#banner")).to_contain_text("out of date")
