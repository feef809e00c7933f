"""Bandwidth and throughput offline. The loads are worked out by hand."""

import json
import subprocess
import sys

import networkx as nx
import pytest

from ppdc_controller import InputError, InputWarning, plan, read_topology, simulate

FLOWS = [(0, 2, 100)]


def ppdc(*words):
    command = [sys.executable, "-m", "ppdc_controller.cli", *map(str, words)]
    return subprocess.run(command, capture_output=True, text=True, check=True).stdout


def ring():
    graph = nx.cycle_graph(4)
    nx.set_edge_attributes(graph, "8kbit", "speed")
    nx.set_edge_attributes(graph, 1, "bandwidth")
    return graph


def test_the_table_shows_the_bottleneck(tmp_path):
    (tmp_path / "flows").write_text("src,dst,rate\nh1,h2,125000\n")
    shown = ppdc(
        *("plan", "--topology", "linear:2", "--flows", tmp_path / "flows"),
        *("--vnfs", 1, "--bandwidth", "1Mbit"),
    )
    assert "100.0% at s1 -> s2, over planner.max_utilization" in shown


def test_the_simulator_pays_more_to_keep_under_a_bandwidth():
    words = "simulate", "--topology", "fattree:4", "--workload", "hot-spot:steps=2,flows=20"
    free, tight = (
        json.loads(ppdc(*words, "--policy", "fixed", "--json", *more))["fixed"]["total"]
        for more in ((), ("--bandwidth", 1))
    )
    assert tight > free


def test_a_bandwidth_is_a_rate_or_an_attribute_and_is_never_assumed():
    assert plan(ring(), FLOWS, vnfs=1).max_utilization is None
    assert plan(ring(), FLOWS, vnfs=1, bandwidth=100).max_utilization == 0.5
    assert plan(ring(), FLOWS, vnfs=1, bandwidth="speed").max_utilization <= 0.1


def test_parallel_links_share_the_load():
    graph = nx.MultiGraph([(0, 2), (0, 2)])
    assert plan(graph, FLOWS, vnfs=1, bandwidth=100).max_utilization == 0.5


def test_the_configuration_limits_links_without_weighing_them():
    config = {
        "chains": [{"vnfs": ["f"]}],
        "fabric": {"bandwidth": 1000},
        "links": [{"between": [0, 1], "bandwidth": 10}],
    }
    answer = plan(ring(), FLOWS, config=config)
    assert (*answer.placement.values(), answer.max_utilization, answer.total_cost) == (3, 0.1, 200)


def test_an_assignment_names_the_graphs_nodes_and_carries_over():
    config = {"chains": [{"vnfs": [{"name": "f", "throughput": 130}], "replicas": 2}]}
    graph, flows = nx.path_graph(3), [(0, 2, 100), (2, 0, 100)]
    first = plan(graph, flows, config=config)
    assert set(first.assignment) in ({("default", 0, 2)}, {("default", 2, 0)})
    other = {("default", b, a): number for (_, a, b), number in first.assignment.items()}
    swapped = type(first)(**vars(first) | {"assignment": other})
    assert plan(graph, flows, config=config, current=swapped).assignment == other


@pytest.mark.parametrize("given", ["sped", 0, -1, "10 Mbps", float("nan"), True, [1]])
def test_a_bad_bandwidth_is_refused_with_the_attributes_there_are(given):
    with pytest.raises(InputError, match="they have: bandwidth, speed"):
        plan(ring(), FLOWS, vnfs=1, bandwidth=given)


def test_a_bad_attribute_names_its_link():
    graph = ring()
    graph[0][1]["speed"] = "fast"
    with pytest.raises(InputError, match=r"link 0-1: speed must be .* not 'fast'"):
        plan(graph, FLOWS, vnfs=1, bandwidth="speed")


ARCS = [("a", "b", {"speed": 100}), ("b", "a", {"speed": 200})]


@pytest.mark.parametrize("cables", [1, 2])
@pytest.mark.parametrize("write", [None, nx.write_gml, nx.write_graphml, nx.write_edgelist, "json"])
def test_opposite_arcs_are_one_cable(tmp_path, write, cables):
    graph, path = nx.MultiDiGraph(ARCS * cables), tmp_path / "net"
    if write == "json":
        links = [{"source": u, "target": v, **data} for u, v, data in graph.edges(data=True)]
        nodes = [{"id": node} for node in graph]
        path.write_text(json.dumps({"directed": True, "nodes": nodes, "links": links}))
    elif write:
        write(graph, path)
    graph = read_topology(path) if write else graph
    for bandwidth in ("speed", 100):
        found = plan(graph, [("a", "b", 150)], vnfs=1, bandwidth=bandwidth)
        assert found.max_utilization == 1.5 / cables


@pytest.mark.parametrize("attribute", ["LinkSpeedRaw", "LinkSpeed"])
def test_the_zoos_speeds_are_bits_and_a_link_without_one_is_named(attribute):
    graph = nx.path_graph(3)
    graph.edges[0, 1].update(LinkSpeedRaw=1e10, LinkSpeed="10", LinkSpeedUnits="G")
    with pytest.warns(InputWarning, match="has no limit: 1-2"):
        found = plan(graph, [(0, 2, 2e8)], vnfs=1, bandwidth=attribute)
    assert found.max_utilization == pytest.approx(0.16)


@pytest.mark.parametrize("rate", ["3Mb/s", "3mb", "3 Gb/s"])
def test_a_rate_that_could_be_bits_is_not_taken_for_bytes_in_silence(rate):
    with pytest.raises(InputError, match="10Mbit"):
        plan(ring(), FLOWS, vnfs=1, bandwidth=rate)
    with pytest.raises(InputError, match="bits or bytes"):
        plan(ring(), FLOWS, config={"fabric": {"bandwidth": rate}})
    limiter = {"name": "cap", "type": "limiter", "rate": rate}
    with pytest.warns(InputWarning, match="read as bytes"):
        plan(ring(), FLOWS, config={"chains": [{"vnfs": [limiter]}]})


@pytest.mark.parametrize(
    "config",
    [
        {"links": [{"between": [0, 1], "bandwidth": "1Gbit"}]},
        {"chains": [{"vnfs": [{"name": "f", "throughput": "1Gbit"}]}]},
    ],
)
def test_any_configured_limit_on_a_data_sets_demands_gets_a_warning(config):
    graph = ring()
    graph.graph["demands"] = {0: {2: 100}}
    with pytest.warns(InputWarning, match="in their file's unit"):
        plan(graph, config=config)


def test_the_best_fixed_placement_holds_one_step_against_the_bandwidth(tmp_path):
    rows = (f"{step},h1,h9,1000\n{step},h5,h13,1000\n" for step in range(10))
    (path := tmp_path / "steady.csv").write_text("step,src,dst,rate\n" + "".join(rows))
    results = simulate(read_topology("fattree:4"), path, ["stay", "fixed"], bandwidth=10_000)
    assert results["fixed"].total == results["stay"].total == 160_000
