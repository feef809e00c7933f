"""The dashboard in Chromium, on a real controller and lab."""

import re
from itertools import pairwise

import networkx as nx
import pytest
from playwright.sync_api import expect

from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import fat_tree
from tests.support.browser import browsing, drawn
from tests.support.network import MANUAL
from tests.support.vnfs import Proxy, firewall
from tests.support.wire import check_paths, probe, send


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(fat_tree(4), agent=agent) as lab:
        yield lab


def lit(page):
    keys = page.locator(".link.lit").evaluate_all("all => all.map(link => link.dataset.key)")
    return {frozenset(key.split()) for key in keys}


def crossed(lab, walks):
    return {frozenset(link) for walk in walks for link in walk if not set(link) & set(lab.hosts)}


@pytest.mark.long
def test_replan_previews_a_move_and_then_makes_it(lab, control):
    controller = control()
    before = controller.switches()
    with Stream(lab, "h13", "h16", 300_000), browsing(controller.api.url) as page:
        expect(page.locator("#state")).to_have_text("ready")
        expect(page.locator("#fabric .switch")).to_have_count(20)
        assert drawn(page) == before

        page.locator(".flow", has_text="10.0.0.13 → 10.0.0.16").click()
        expect(page.locator("#path")).to_contain_text("s19")
        expect(page.locator(".link.loaded")).not_to_have_count(0)
        assert page.locator(".link.lit").count() >= 3
        wait_until(lambda: max(controller.rates().values()) > 250_000, "the load")

        page.get_by_role("button", name="Re-plan").click()
        expect(page.locator(".vnf.planned")).not_to_have_count(0)
        assert controller.switches() == before, "a preview moves nothing"

        page.get_by_role("button", name="Apply").click()
        expect(page.locator("#decisions")).to_contain_text("migrate")
        after = drawn(page)
        expect(page.locator("#costs .migration")).to_have_count(1)
        assert not page.errors
    assert {lab.graph.nodes[switch].get("pod") for switch in after} == {3}
    check_paths(lab, after, [("h13", "h16")])

    metrics = controller.metrics()
    assert metrics['ppdc_migrations_total{outcome="done"}'] == 1
    lab.net["h1"].cmd("ping -b -c5 -i0.01 -W0.1 10.255.255.255")
    edge = 'ppdc_dropped_packets_total{where="edge"}'
    wait_until(lambda: controller.metrics()[edge] >= metrics[edge] + 5, "the drops to be counted")


def test_a_flow_is_lit_where_its_packets_go_and_a_dead_replica_is_marked(lab, control):
    wall = firewall("fw", 23)
    wall["deny"].append({"src": lab.ip("h2")})
    chain = {"replicas": 2, "vnfs": [wall]}
    with Proxy(lab.agent) as proxy:
        controller = control({**MANUAL, "agent": str(proxy.path), "chains": [chain]})
        controller.place("default", {0: ["s9"], 1: ["s19"]})
        with browsing(controller.api.url) as page:

            def choose(src, dst):
                page.locator(".flow", has_text=f"{lab.ip(src)} → {lab.ip(dst)}").click()

            with Stream(lab, "h1", "h5", 10_000, 100):
                choose("h1", "h5")
                expect(page.locator("#path")).to_contain_text("fw#0 on s9")
                expect(page.locator("#path")).to_contain_text("protocol tcp, dst_port 23")
                assert crossed(lab, probe(lab, [("h1", "h5")] * 16)) <= lit(page)
                equal = (nx.all_shortest_paths(lab.graph, "s9", end) for end in ("h1", "h5"))
                assert lit(page) == crossed(lab, (pairwise(p) for leg in equal for p in leg))

            with Stream(lab, "h2", "h6", 10_000, 100):
                choose("h2", "h6")
                expect(page.locator("#path")).to_contain_text("Dropped on s9: fw denies it")
                expect(page.locator(".vnf.drops")).to_have_attribute("data-switch", "s9")
                journey = send(lab, "h2", "h6", patience=0.2, hops=4)
                assert not journey.arrived and journey.walks[0][-1][1] == "s9"
                assert crossed(lab, journey.walks) <= lit(page)
                assert not any("s11" in link or "s12" in link for link in lit(page))

            page.locator(".vnf", has_text="fw#0").click()
            page.get_by_text("Counters and log").click()
            expect(page.locator("#counters")).to_contain_text("deny[2] dropped")
            expect(page.locator("#log")).to_contain_text("on s9")

            [doomed] = (e["id"] for e in controller.api.get("/vnfs")["vnfs"] if e["replica"] == 1)
            proxy.faults["start"] = lambda *_: {"error": "injected"}
            proxy.kill(doomed)
            expect(page.locator(".vnf.faulty")).to_have_attribute(
                "aria-label", re.compile("replica 1, on s.*down")
            )
            expect(page.locator(".vnf:not(.faulty)")).to_contain_text("fw#0")
            expect(page.locator("#state")).not_to_have_class("ready")
