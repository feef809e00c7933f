"""The framework's own apps beside ours, on real switches."""

import json
import re
import socket
import urllib.request

import pytest
from playwright.sync_api import expect

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support import payloads
from tests.support.browser import browsing
from tests.support.faults import links_silent
from tests.support.network import Controller, rules, wipe
from tests.support.osken import FRAMEWORKS
from tests.support.wire import check_paths

OTHERS = "http://127.0.0.1:8081"
WATCHER = """
from ppdc_controller.openflow import framework
from ppdc_controller.openflow.framework import handler, ofp_event

class Watcher(framework.App):
    @handler.set_ev_cls(framework.load("topology.event").EventLinkAdd)
    def on_link(self, event):
        self.logger.info("saw link %s %s", event.link.src.dpid, event.link.dst.dpid)

    @handler.set_ev_cls(ofp_event.EventOFPPacketIn, handler.MAIN_DISPATCHER)
    def on_packet(self, event):
        framework.load("lib.packet.packet").Packet(event.msg.data)
        if event.msg.data.endswith(b"the last"):
            self.logger.info("parsed the last")

    def stop(self):
        running = framework.load("base.app_manager").SERVICE_BRICKS
        self.logger.info("ours runs on: %s", "PpdcController" in running)
        super().stop()
"""


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(2, 2, 2)) as lab:
        yield lab


def beside(lab, folder, *apps, framework="ryu"):
    wipe(lab)
    controller = Controller(folder, framework=framework)
    after_ours = controller._arguments.index("ppdc_controller") + 1
    controller._arguments[after_ours:after_ours] = [*apps, "--observe-links"]
    return controller


def get(path):
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(OTHERS + path, timeout=30) as response:
        return json.load(response)


def check_undisturbed(lab, controller):
    check_paths(lab, controller.switches())
    assert not [rule for rule in rules(lab) if "priority=65535" in rule[1]]
    assert "is down" not in controller.log
    # A traceback or a Python warning would be a line without a time.
    ours = re.compile(r"[\d-]+ \d\d:\d\d:\d\d ")
    assert not [line for line in controller.log.splitlines() if not ours.match(line)]
    assert "deprecat" not in controller.log.lower()


@pytest.mark.parametrize("framework", FRAMEWORKS)
def test_observe_links_finds_the_links_and_survives_any_packet(lab, tmp_path, framework):
    (tmp_path / "watcher.py").write_text(WATCHER)
    with beside(lab, tmp_path, "watcher.py", framework=framework) as controller:
        with links_silent(
            lab, *lab.graph.subgraph(lab.switches).edges
        ):  # its first probes are lost
            wait_until(lambda: controller.api.get("/status")["switches"] == 4, "the switches")
        introduce(lab, controller.api)
        wait_until(lambda: len(set(re.findall("saw link .*", controller.log))) == 8, "the links")

        macs = bytes.fromhex((lab.net["h2"].MAC() + lab.net["h1"].MAC()).replace(":", ""))
        last = payloads.ipv4(17, payloads.udp(9, b"the last"), src="10.0.0.99")
        with lab.open_socket("h1", socket.SOCK_RAW, socket.AF_PACKET) as wire:
            # From an unknown address, each of them reaches the controller.
            stranger = socket.inet_aton("10.0.0.1"), socket.inet_aton("10.0.0.99")
            for frame in (*payloads.BAD.values(), last):
                wire.sendto(macs + frame.replace(*stranger), ("h1-eth0", 0))
        controller.says("parsed the last")
        check_undisturbed(lab, controller)
    assert "ours runs on: True" in controller.log


@pytest.mark.long
def test_gui_topology_draws_the_fabric_and_lists_rules(lab, tmp_path):
    with beside(lab, tmp_path, "ryu.app.gui_topology.gui_topology") as controller:
        introduce(lab, controller.api)
        with browsing(OTHERS) as page:
            expect(page.locator(".switch")).to_have_count(4)
            expect(page.locator(".link")).to_have_count(4)
            expect(page.locator(".host")).to_have_count(4)
            page.locator(".switch").first.click()
            expect(page.locator("#rules")).to_contain_text("OUTPUT:CONTROLLER")

            # A WebSocket client that never answers gets JSON, and holds up no later event.
            page.evaluate("""() => new Promise((open) => {
                window.heard = [];
                const socket = new WebSocket(`ws://${location.host}/v1.0/topology/ws`);
                socket.onmessage = (event) => heard.push(JSON.parse(event.data).method);
                socket.onopen = open;
            })""")
            with lab.open_socket("h1", socket.SOCK_RAW, socket.AF_PACKET) as wire:

                def new_hosts_are_seen(numbers=iter(range(2**16))):  # noqa: B008
                    for _ in range(20):
                        mac = b"\2\1\0\0" + next(numbers).to_bytes(2, "big")
                        wire.sendto(b"\xff" * 6 + mac + b"\x08\x06" + b"\1" * 46, ("h1-eth0", 0))
                    # Ryu's queue of events holds 128.
                    return len(get("/v1.0/topology/hosts")) > 200

                wait_until(new_hosts_are_seen, "more events than a queue holds")
            page.wait_for_function("heard.includes('event_host_add')")
            assert not page.errors
        check_undisturbed(lab, controller)
