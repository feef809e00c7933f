"""Real VNFs move to where their measured ratios save most. The links' counters are the judge."""

import pytest

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.counters import link_bytes
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.lab.web import Fetches, OriginServer
from ppdc_controller.model.topologies import linear
from tests.support.network import Controller
from tests.support.site import Site
from tests.support.vnfs import configuration, firewall, sends

DENIED = 23


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(linear(4), agent=agent) as lab:
        yield lab


@pytest.fixture(scope="module")
def controller(lab, tmp_path_factory):
    config = configuration(lab.agent.socket, firewall("fw", DENIED))
    with Controller(tmp_path_factory.mktemp("controller"), config) as controller:
        introduce(lab, controller.api)
        yield controller


def ratio(controller, reply=False):
    (found,) = (each for each in controller.api.get("/ratios")["ratios"] if each["reply"] == reply)
    return found["source"], found["ratio"]


def start_on(controller, switch):
    assert not controller.move([switch])["failure"]
    controller.api.request("DELETE", "/pins")


def crosses(lab, stream, share, links):
    """Each byte sent, of which this stream sends `share`, crosses so many links on average."""

    def crossed():
        before, first = link_bytes(lab), stream.sent
        sends(stream, 50)
        return (link_bytes(lab) - before) / ((stream.sent - first) * 1514 / share)

    # A stall of the switch skews the reading that it falls on.
    wait_until(lambda: crossed() == pytest.approx(links, rel=0.15), f"{links} links for a byte")


def test_a_firewall_that_drops_moves_to_the_sender_unless_its_ratio_is_configured(lab, controller):
    start_on(controller, "s4")
    with Stream(lab, "h1", "h2", 1e5) as passed, Stream(lab, "h1", "h2", 3e5, port=DENIED):
        measured = "measured", pytest.approx(0.25, rel=0.15)
        wait_until(lambda: ratio(controller) == measured, "a measured ratio")
        crosses(lab, passed, 0.25, 4 + 0.25)
        controller.api.request("POST", "/replan")
        assert controller.switches() == ["s1"]
        crosses(lab, passed, 0.25, 1 + 4 * 0.25)
        assert ratio(controller) == ("measured", pytest.approx(0.25, rel=0.3))
        assert "traffic_ratio" not in controller.api.get("/chains")["chains"][0]["vnfs"][0]

        body = {"vnfs": [firewall("fw", DENIED, traffic_ratio=1)]}
        answer = controller.api.request("PUT", "/chains/default", body)
        assert answer["chains"][0]["vnfs"][0]["traffic_ratio"] == 1
        assert ratio(controller) == ("configured", 1)
        start_on(controller, "s4")
        assert controller.api.request("POST", "/replan")["action"] == "hold"


def test_a_cache_that_hits_moves_to_its_client_while_the_origin_is_silent(lab, controller):
    def links_per_fetch():
        before, first = link_bytes(lab), len(client.seconds)
        wait_until(lambda: len(client.seconds) >= first + 10, "fetches")
        return (link_bytes(lab) - before) / (len(client.seconds) - first) / len(origin.page)

    def demand():
        return controller.api.request("POST", "/replan", {"dry_run": True})["cost_before"]

    def senders():
        return {src for src, _ in controller.rates()}

    vnfs = [{"name": "cache", "type": "cache"}]
    body = {"match": {"protocol": "tcp", "dst_port": 80}, "symmetric": True, "vnfs": vnfs}
    controller.api.request("PUT", "/chains/default", body)
    start_on(controller, "s4")
    with OriginServer(lab, "h2", 100_000) as origin, Fetches(lab, "h1", origin, 0.1) as client:
        wait_until(lambda: ratio(controller, reply=True)[1] > 5, "the hits to be measured")
        wait_until(lambda: links_per_fetch() > 3.5, "each fetch to cross the line")
        wait_until(lambda: senders() == {lab.ip("h1")}, "the one miss to leave the rates")
        wait_until(lambda: demand() > 4 * 0.3e6, "the hits to be in the demand")
        controller.api.request("POST", "/replan")
        assert controller.switches() == ["s1"]
        wait_until(lambda: links_per_fetch() < 1.4, "the old cache to leave the path")
    assert (origin.served, client.failures) == (1, [])


def test_a_host_that_only_sends_does_not_draw_the_cache(lab, controller):
    """It sends several times what the client's requests and acknowledgements come to."""
    vnfs = [{"name": "cache", "type": "cache"}]
    with Site(lab, controller) as site:
        server, sender = site.host("s4 10.0.0.8/24"), site.host("s4 10.0.0.9/24")
        body = {"match": {"dst": server.ips[0]}, "symmetric": True, "vnfs": vnfs}
        controller.api.request("PUT", "/chains/default", body)
        start_on(controller, "s4")
        with (
            OriginServer(lab, server.name, 100_000) as origin,
            Fetches(lab, "h1", origin, 0.1),
            Stream(lab, sender.name, server.name, 1e5),
        ):
            miss = server.ips[0], lab.ip("h1")
            wait_until(lambda: miss in controller.rates(), "the one miss to be counted")
            wait_until(lambda: ratio(controller, reply=True)[1] > 10, "the hits to be measured")
            # For some seconds the rates also hold that miss, and the flows of the test before.
            flows = {(lab.ip("h1"), server.ips[0]), (sender.ips[0], server.ips[0])}
            wait_until(lambda: controller.rates().keys() == flows, "only these flows to be left")

            def goes_to_the_client():
                controller.api.request("POST", "/replan", {"mu": 0})
                return controller.switches() == ["s1"]

            # The ratios lag behind the rates, and on a busy machine the client fetches in bursts.
            wait_until(goes_to_the_client, "the cache to go to the client's switch")
            assert controller.rates().keys() == flows
