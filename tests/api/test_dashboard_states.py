"""The dashboard with a token, no switches, odd names or no controller, and on a standby."""

from contextlib import ExitStack

import networkx as nx
from playwright.sync_api import expect

from ppdc_controller.api.client import Client
from ppdc_controller.lab.system import wait_until
from tests.support.browser import browsing
from tests.support.etcd import EtcdCluster
from tests.support.simulated import Simulation
from tests.support.simulated_rig import Rig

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
            expect(page.locator("#fabric .switch text").last).to_have_text(MARKUP)
            assert page.locator("img").count() == 0

            page.locator("#maintained").select_option(MARKUP)
            page.get_by_role("button", name="Drain").click()
            expect(page.locator("#banner")).to_contain_text(f"{MARKUP} can be turned off")
            expect(page.locator("#fabric .switch.drained")).to_have_attribute("data-name", MARKUP)
            page.get_by_role("button", name="Release").click()
            expect(page.locator("#fabric .switch.drained")).to_have_count(0)
            assert not page.errors
            rig.stop()
            expect(page.locator("#state")).to_have_text("controller gone")
            expect(page.locator("#banner")).to_contain_text("out of date")


def test_a_standby_sends_the_page_and_its_token_to_the_leader(tmp_path, monkeypatch):
    token = "a+b c/d="
    monkeypatch.setenv("PPDC_TOKEN", f" {token} ")
    with ExitStack() as stack:
        etcd = stack.enter_context(EtcdCluster(tmp_path / "etcd"))

        def member(name):
            (tmp_path / name).mkdir()
            rig = stack.enter_context(Rig(tmp_path / name, {"cluster": {"etcd": etcd.urls}}))
            wait_until(lambda: settled(rig), "the election")
            return rig

        first, second = member("a"), member("b")
        page = stack.enter_context(browsing(f"{second.api.url}/#token={token}"))
        expect(page.locator("#empty")).to_be_visible()
        assert page.url == f"{first.api.url}/"

        first.stop()
        wait_until(lambda: second.api.get("/status")["role"] == "leader", "the takeover")
        first.start()
        expect(page).to_have_url(f"{second.api.url}/")
        expect(page.locator("#state")).to_have_text("not ready")

        page.evaluate("sessionStorage.clear()")
        page.locator("#token").fill(f"{token}\u200b ")
        page.get_by_role("button", name="Connect").click()
        expect(page.locator("#login")).to_be_hidden()


def settled(rig):
    status = rig.api.get("/status")
    return status["role"] == "leader" or status["leader"]
