"""The lab's switches follow their rules even where Open vSwitch's cached flows would overlap."""

import networkx as nx
import pytest

from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import has_megaflow_bug, vsctl
from tests.support.network import caches_refreshed, ofctl
from tests.support.wire import send


def test_a_cached_flow_follows_a_rule_that_replaced_a_narrower_one():
    graph = nx.star_graph(["s1", "h1", "h2", "h3"])
    nx.set_node_attributes(graph, dict.fromkeys(graph["s1"], "host"), "kind")
    with EmulatedNetwork(graph, controllers=[], static_arp=True) as lab:
        # As for a busy flow, each packet's match goes into the first cache, which is exact.
        vsctl("set", "Open_vSwitch", ".", "other_config:emc-insert-inv-prob=1")
        ports = {host: name for name, _, host in lab.ports()}

        def rule(host, match, action=None):
            action = action or f"output:{ports[host]}"
            ofctl("add-flow", "s1", f"{match},nw_dst={lab.ip(host)},actions={action}")
            caches_refreshed()

        def arrives(host, port, patience=20):
            return send(lab, "h1", host, 4000, port, patience=patience).arrived

        # The cache tries its masks in the order of their making, and the wider must come first.
        rule("h3", "priority=2,ip")
        rule("h2", "priority=1,udp,udp_dst=7000")
        assert arrives("h3", 7000) and arrives("h2", 7000)
        rule("h2", "priority=2,ip")
        assert arrives("h2", 5050) and arrives("h2", 7000)
        rule("h2", "priority=2,ip", "drop")
        assert not arrives("h2", 7000, 0.3)


@pytest.mark.parametrize(
    ("affected", "fixed"),
    [("2.13.8", "2.17.8"), ("2.17.7", "2.17.12"), ("3.1.0", "3.1.3"), ("3.2.0", "3.5.0")],
)
def test_the_releases_with_the_bug_are_known(affected, fixed):
    assert has_megaflow_bug(f"ovs-vswitchd (Open vSwitch) {affected}\nDPDK 22.11.1")
    assert not has_megaflow_bug(f"ovs-vswitchd (Open vSwitch) {fixed}")
