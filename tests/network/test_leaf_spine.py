"""Another shape, names and dpids that mean nothing, and a controller that starts first."""

import itertools

import networkx as nx

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import Controller, check_tcp, ofctl, ping_all
from tests.support.wire import check_paths, cost, follows, probe

DPIDS = {"oak": 2**64 - 2, "elm": 7, "a1": 0xDEADBEEF00, "e1": 2**63, "fir": 4096, "yew": 1}


def test_silent_hosts_with_static_arp_on_arbitrary_dpids(tmp_path):
    graph = nx.relabel_nodes(leaf_spine(2, 4, 2), {f"s{i}": n for i, n in enumerate(DPIDS, 1)})
    nx.set_node_attributes(graph, DPIDS, "dpid")
    with Controller(tmp_path) as controller, EmulatedNetwork(graph, static_arp=True) as lab:
        assert f"dpid:{DPIDS['oak']:016x}" in ofctl("show", "oak")
        wait_ready(controller.api, **lab.size)
        assert controller.api.get("/status")["hosts"] == 0, "IPv6 chatter makes no host"

        # The very first packet of two hosts that never spoke arrives, through the chain. After
        # the last VNF the controller holds it while it looks for h8, and hands it over there.
        [links] = probe(lab, [("h1", "h8")])
        chain = ["h1", *controller.switches()]
        assert follows(lab.graph, links[: cost(lab.graph, chain)], chain), links

        assert ping_all(lab) == set(itertools.permutations(lab.hosts, 2))
        check_paths(lab, controller.switches())
        controller.move(["yew", "a1", "oak"])
        check_paths(lab, ["yew", "a1", "oak"])
        check_tcp(lab, "h1", "h8")
        check_tcp(lab, "h3", "h4")
