"""The dashboard in Chromium, on a real controller and lab."""

from playwright.sync_api import expect

from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from tests.support.browser import browsing, drawn
from tests.support.wire import check_paths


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
