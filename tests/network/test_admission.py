"""A refused chain on real switches: its packets are dropped until there is room, and all say so."""

import pytest
from playwright.sync_api import expect

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.browser import browsing
from tests.support.network import Controller
from tests.support.wire import send


def chain(name, port, cpu, **keys):
    vnf = {"name": name, "cpu": cpu, "switches": ["s1"]}
    return {"name": name, "match": {"protocol": "udp", "dst_port": port}, "vnfs": [vnf], **keys}


@pytest.mark.parametrize("in_full", [False, pytest.param(True, marks=pytest.mark.long)])
def test_packets_of_a_refused_chain_are_dropped_and_pass_when_there_is_room(tmp_path, in_full):
    """In full, the first bound has the links timed, and the page is read."""

    def arrives(port, patience=5):
        return send(lab, "h1", "h2", dst_port=port, patience=patience).arrived

    config = {
        "planner": {"period": "1s"},
        "fabric": {} if in_full else {"delay": "1ms"},
        "switches": {"capacity": 3, "cpu": {"s1": 4}},
        "chains": [chain("extra", 5001, 2, required=False), {"name": "rest", "vnfs": ["any"]}],
    }
    with EmulatedNetwork(leaf_spine(1, 2, 1)) as lab, Controller(tmp_path, config) as controller:
        api = controller.api
        introduce(lab, api)
        assert arrives(5001) and "timed" not in controller.log
        api.request("PUT", "/chains/shop", chain("shop", 5000, 3, max_delay="900ms"))
        assert None not in [each["delay"] for each in api.get("/links")["links"]]
        wait_until(lambda: not arrives(5001, patience=0.3), "cached flows to go")
        assert arrives(5000) and arrives(5002) and not arrives(5001, patience=0.5)
        status = api.get("/status")
        assert status["ready"] and [each["chain"] for each in status["refused"]] == ["extra"]
        assert controller.metrics()['ppdc_chain_refused{chain="extra"}'] == 1
        used = 'ppdc_server_cores_used{switch="s1"}'
        wait_until(lambda: controller.metrics().get(used) == 3, "a sample of the CPU")
        if in_full:
            with browsing(api.url) as page:
                expect(page.locator("#chains")).to_contain_text("extrarefused, and its traffic is")
                expect(page.locator("#chains")).to_contain_text(" ms of 900 ms")
                expect(page.locator("#servers")).to_contain_text("3 of 4 cores")
                assert not page.errors

        api.request("DELETE", "/chains/shop")
        wait_until(lambda: not api.get("/status")["refused"], "the chain to return")
        wait_until(lambda: arrives(5001, patience=0.5), "its packets to pass")
