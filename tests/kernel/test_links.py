"""Delay and congestion on the kernel datapath, which has netem."""

import re
import time
from statistics import median

import networkx as nx
import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from tests.support.network import MANUAL, Controller

pytestmark = pytest.mark.long

CONFIG = MANUAL | {"chains": [{"vnfs": ["f1"]}]}


@pytest.fixture(scope="module")
def lab():
    """From s1 to s2 it is 100 ms directly, and 2 x 20 ms by way of s3."""
    graph = nx.Graph([("s1", "s3"), ("s3", "s2"), ("h1", "s1"), ("h2", "s2")])
    graph.add_edge("s1", "s2", delay="100ms")
    nx.set_node_attributes(graph, {"h1": "host", "h2": "host"}, "kind")
    with EmulatedNetwork(graph, static_arp=True, bandwidth="500kbit", delay="20ms") as lab:
        assert "s1-eth1" in run("ovs-dpctl", "show")
        yield lab


def ping(lab):
    output = lab.net["h1"].cmd("ping -c 20 -i 0.3", lab.ip("h2"))
    return median(map(float, re.findall(r"time=([\d.]+)", output)))


def test_delays_shorten_the_round_trip_and_ignore_a_queue_but_follow_a_change(lab, tmp_path):
    def weights():
        links = controller.api.get("/links")["links"]
        return {x["source"] + x["target"]: x["weight"] for x in links if x["source"] < x["target"]}

    with Controller(tmp_path, CONFIG) as controller:
        introduce(lab, controller.api)
        controller.move(["s1"])
        by_hops = ping(lab)
        controller.reload(CONFIG | {"fabric": {"weights": "delay"}})
        controller.says("timed 3 links")
        wanted = pytest.approx({"s1s3": 20, "s2s3": 20, "s1s2": 100}, rel=0.25)
        wait_until(lambda: weights() == wanted, "the weights to settle", 20)
        wait_until(lambda: controller.api.get("/status")["ready"], "the new routes")
        by_delay, first = ping(lab), weights()
        print(f"ping: {by_hops:.1f} ms by hops, {by_delay:.1f} ms by delay; weights {first}")
        assert by_hops >= 200 and 80 <= by_delay < 120
        assert first["s1s3"] == first["s2s3"]
        assert "congestion" not in controller.log

        with Stream(lab, "h1", "h2", 100_000) as stream:
            controller.says("congestion: link s1 to s3 queues")
            wait_until(lambda: len(stream.arrivals) > 35 * 41, "35 s of queueing", 60)
        wait_until(lambda: not controller.api.get("/status")["warnings"], "the warning to clear")
        assert weights() == first

        for name, *ends in lab.ports():
            if sorted(ends) == ["s1", "s2"]:
                run("tc", *f"qdisc change dev {name} root handle 1: netem delay 20ms".split())
        changed = time.monotonic()
        controller.says("now takes")
        print(f"a fall is followed in {time.monotonic() - changed:.0f} s")
        wait_until(lambda: len(set(weights().values())) == 1, "equal weights", 10)
        assert ping(lab) < 70
