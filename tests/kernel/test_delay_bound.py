"""A chain leaves a link whose measured delay breaks its bound. Ping judges."""

import re
import time
from statistics import median

import networkx as nx
import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from tests.support.network import Controller

pytestmark = pytest.mark.long

BOUND = 100  # milliseconds, one way
CONFIG = {
    "planner": {"period": "3s"},
    "links": [{"between": [end, "s4"], "weight": 2} for end in ("s1", "s2")],  # the dearer way
    "chains": [{"vnfs": [{"name": "f1", "switches": ["s3", "s4"]}], "max_delay": f"{BOUND}ms"}],
}


def test_a_chain_moves_when_a_link_breaks_its_bound(tmp_path):
    def ping():
        output = lab.net["h1"].cmd("ping -c 8 -i 0.3", lab.ip("h2"))
        return median(map(float, re.findall(r"time=([\d.]+)", output)))

    graph = nx.cycle_graph(["s1", "s3", "s2", "s4"])
    graph.add_edges_from([("h1", "s1"), ("h2", "s2")])
    nx.set_node_attributes(graph, {"h1": "host", "h2": "host"}, "kind")
    with (
        EmulatedNetwork(graph, static_arp=True, delay="15ms") as lab,
        Controller(tmp_path, CONFIG) as controller,
    ):
        introduce(lab, controller.api)
        before = ping()
        assert controller.switches() == ["s3"] and before < 2 * BOUND
        for name, *ends in lab.ports():
            if sorted(ends) == ["s1", "s3"]:
                run("tc", *f"qdisc change dev {name} root handle 1: netem delay 150ms".split())
        changed, broken = time.monotonic(), ping()
        assert broken > 2 * BOUND
        wait_until(lambda: ping() < 2 * BOUND, "the round trip to fall", 60)
        took, after = time.monotonic() - changed, ping()
        print(f"ping: {before:.0f} ms, {broken:.0f} ms, and after {took:.0f} s {after:.0f} ms")
        assert controller.switches() == ["s4"] and after < 2 * BOUND
        [move] = wait_until(controller.migrations, "the decision")
        assert "its max_delay is 100 ms" in move["reason"]
        assert move["communication_cost"] > move["cost_before"]
