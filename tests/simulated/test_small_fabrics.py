"""Fabrics with fewer switches than VNFs, and how a fabric is described."""

import random
import re

import networkx as nx
import pytest

from ppdc_controller import InputError, plan
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import fat_tree, linear
from tests.support.simulated import Simulation
from tests.support.simulated_rig import Rig

THREE = {"chains": [{"vnfs": ["f1", "f2", "f3"]}]}


@pytest.mark.parametrize("algorithm", ["exact", "mpareto"])
def test_the_default_chain_shares_while_it_must_and_then_spreads_out(tmp_path, algorithm):
    config = {"planner": {"period": "500ms", "algorithm": algorithm}}
    with Rig(tmp_path, config) as rig, Simulation(linear(3), rig.address[1]) as network:
        _, s2, s3 = network.switches.values()
        wait_ready(rig.api, **network.size)
        assert "share" not in rig.log
        for switch in (s2, s3):
            network.do(switch.task.cancel)
        rig.says("the default chain's VNFs share s1")
        wait_ready(rig.api, switches=1)
        assert rig.switches() == ["s1"] * 3

        rig.move(["s1"] * 3)
        network.connect(s2)
        wait_ready(rig.api, links=1)
        assert "pinned" in rig.api.request("POST", "/replan")["reason"]
        assert rig.switches() == ["s1"] * 3
        rig.api.request("DELETE", "/pins")
        rig.says(r"\(period\): migrate .* the fabric has grown")
        assert set(rig.switches()) == {"s1", "s2"}

        network.connect(s3)
        wait_until(lambda: len(set(rig.switches())) == 3, "one VNF a switch")
        assert "cannot be placed" not in rig.log


def test_a_configured_chain_that_does_not_fit_names_a_cure_that_works(tmp_path):
    cure = "set switches.capacity to 2"
    with Rig(tmp_path, THREE) as rig, Simulation(linear(2), rig.address[1]):
        rig.says(f"chain default cannot be placed.*{cure}")
        wait_until(lambda: cure in rig.api.get("/status")["reason"], "the cure in the status")
        rig.reload("chains: [")
        rig.warns("reload refused")
        assert "reloaded" in rig.reload({**THREE, "switches": {"capacity": 2}})
        assert "reload" not in str(rig.api.get("/status")["warnings"])
        wait_ready(rig.api)
        assert set(rig.switches()) == {"s1", "s2"}


@pytest.mark.parametrize(
    ("config", "cure"),
    [
        (THREE, "set switches.capacity to 2 in the configuration or add switches"),
        ({"switches": {"capacity": 1}}, "set switches.capacity to 2"),
        ({**THREE, "switches": {"exclude": ["s1"]}}, "to 3 .* or shorten switches.exclude"),
        ({"switches": {"exclude": ["s1", "s2"]}}, "; shorten switches.exclude"),
        ({"chains": [{"vnfs": ["a", "b"]}, {"name": "x", "vnfs": ["c"]}]}, "switches.capacity"),
    ],
)
def test_planning_offline_names_the_cure(config, cure):
    with pytest.raises(InputError, match=cure):
        plan(linear(2), [], config=config)


def test_planning_offline_shares_the_default_chain_too():
    answer = plan(linear(2), [("h1", "h2", 1)], config={})
    assert set(answer.placement.values()) == {"s1", "s2"}
    assert answer.communication_cost == 3


def test_pods_are_listed_in_order_however_the_switches_are_numbered(tmp_path):
    tree, graph = fat_tree(4), nx.Graph()
    graph.add_nodes_from(random.Random(1).sample(list(tree.nodes(data=True)), len(tree)))
    graph.add_edges_from(tree.edges)
    with Rig(tmp_path) as rig, Simulation(graph, rig.address[1]) as network:
        wait_ready(rig.api, **network.size)
        listing = rig.says(r"(?s)fat-tree k=4(.*?  (core|pod \d:) ){5}\w+")[0]
    pods = [f"pod {number}: aggregation" for number in range(4)]
    assert re.findall(r"  (core|pod \d: \w+)", listing) == ["core", *pods]
