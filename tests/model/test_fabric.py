"""Topologies, distances and demand."""

import math

import networkx as nx
import pytest

from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.cost import aggregate
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.topologies import fat_tree, from_spec, linear


@pytest.mark.parametrize(
    ("spec", "switches", "hosts", "links"),
    [("fattree:4", 20, 16, 48), ("leafspine:2,4,3", 6, 12, 20), ("linear:1", 1, 2, 2)],
)
def test_topology_sizes(spec, switches, hosts, links):
    graph = from_spec(spec)
    fabric = Fabric(graph)
    assert fabric.switches == tuple(f"s{i + 1}" for i in range(switches))
    assert fabric.hosts == tuple(f"h{i + 1}" for i in range(hosts))
    assert graph.number_of_edges() == links


def test_fat_tree_numbering():
    graph = fat_tree(4)
    assert set(graph["s1"]) == {"s5", "s9", "s13", "s17"}
    assert set(graph["s11"]) == {"s9", "s10", "h5", "h6"}
    assert graph.nodes["s11"] == {"kind": "switch", "tier": "edge", "pod": 1}


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("ring:4", "unknown topology"),
        ("fattree", "write fattree:K"),
        ("fattree:3", "even k"),
        ("fattree:1000", "the limit is"),
        ("leafspine:2,4", "SPINES,LEAVES,HOSTS"),
        ("leafspine:0,1,1", "at least one spine"),
        ("leafspine:1,1,999999999", "the limit is"),
        ("linear:-1", "at least one switch"),
    ],
)
def test_bad_specs(spec, message):
    with pytest.raises(InputError, match=message):
        from_spec(spec)


def test_zero_weights_are_links_and_the_lightest_parallel_link_counts():
    graph = nx.MultiGraph()
    graph.add_weighted_edges_from(["ab0", "bc0", "cd2", "cd5", "ad3"], weight="delay")
    fabric = Fabric(graph, weight="delay")
    assert fabric.distance[0].tolist() == [0, 0, 0, 2]
    assert (fabric.path("a", "d"), fabric.path("b", "b")) == (list("abcd"), ["b"])


def test_hosts_carry_no_transit():
    graph = nx.path_graph(["a", "h", "b"])
    graph.nodes["h"]["kind"] = "host"
    fabric = Fabric(graph)
    assert fabric.distance[0, 1] == math.inf
    with pytest.raises(InputError, match="no path from a to b"):
        fabric.path("a", "b")
    load = aggregate(Demand.of(fabric, [Flow("h", "b", 2), Flow("h", "a", 9, "web")]), waypoints(2))
    assert (load.ingress.tolist(), load.egress.tolist(), *load.legs) == ([2, 2], [math.inf, 0], 2)


@pytest.mark.parametrize("value", [-1, math.nan, math.inf, "far", None])
def test_bad_weights_and_rates(value):
    with pytest.raises(InputError, match="link a-b"):
        Fabric(nx.Graph([("a", "b", {"weight": value})]))
    with pytest.raises(InputError, match="rate must be"):
        Demand.of(Fabric(linear(1)), [Flow("h1", "h2", value)])


def test_demand_checks_its_endpoints():
    fabric = Fabric(linear(1))
    assert Demand(fabric, [1], [2], [5]).flow(0) == Flow("h1", "h2", 5)
    with pytest.raises(InputError, match="unknown node 'h3'"):
        Demand.of(fabric, [Flow("h1", "h3", 1)])
    for dst in ([3], [-1], [0.5], [1, 2]):
        with pytest.raises(InputError, match="dst must hold"):
            Demand(fabric, [1], dst, [5])
