"""Planning several chains, replicas, capacities and ratios. The costs are worked out by hand."""

import json
import subprocess
import sys

import networkx as nx
import pytest

from ppdc_controller import InputError, plan

LINE = nx.path_graph("abcde")
ENDS = [("a", "a", 10), ("e", "e", 10)]


def one(capacity=1, vnfs=("f",), **chain):
    return {"chains": [{"vnfs": list(vnfs), **chain}], "switches": {"capacity": capacity}}


def two(capacity=1, **chain):
    chains = [{"name": name, "vnfs": ["f"], **chain} for name in "xy"]
    return {"chains": chains, "switches": {"capacity": capacity}}


def where(answer):
    return "".join(answer.placement.values())


def test_the_command_reads_chains_replies_and_the_present_switches(tmp_path):
    (tmp_path / "config").write_text(
        "chains:\n"
        "- {name: web, match: {protocol: tcp, dst_port: 80}, symmetric: true,\n"
        "   vnfs: [{name: zip, traffic_ratio: 0.5}]}\n"
        "- {name: rest, vnfs: [f], replicas: 2}\n"
        "switches: {capacity: {s5: 2}}\n"
    )
    (tmp_path / "flows").write_text(
        "src,dst,rate,chain,reply\nh2,h1,100,web,yes\nh1,h1,10,rest,\nh2,h2,10,rest,no\n"
    )
    arguments = "plan --topology linear:5 --flows flows --config config --from s3,s1 --mu 1 --json"
    command = [sys.executable, "-m", "ppdc_controller.cli", *arguments.split()]
    answer = json.loads(subprocess.check_output(command, cwd=tmp_path, timeout=60))
    assert [each["switch"] for each in answer["placement"]] == ["s5", "s1", "s5"]
    assert (answer["communication_cost"], answer["migration_cost"]) == (350 + 40, 2 + 4)
    assert [(move["from"], move["to"]) for move in answer["moves"]] == [("s3", "s5")]


@pytest.mark.parametrize(("capacity", "cost"), [(1, 2), (2, 0), ({"a": 2}, 0), ({"b": 0}, 4)])
def test_chains_share_the_capacity(capacity, cost):
    answer = plan(LINE, [("a", "a", 9, "x"), ("a", "a", 1, "y")], config=two(capacity))
    assert (answer.total_cost, answer.optimal) == (cost, cost == 0)


@pytest.mark.parametrize(
    ("vnf", "switch", "cost"),
    [
        ({"traffic_ratio": 0.5}, "a", 2),
        ({"traffic_ratio": 3}, "e", 4),
        ({"traffic_ratio": 0.5, "switches": ["c", "d"]}, "c", 3),
    ],
)
def test_ratios_and_limits(vnf, switch, cost):
    answer = plan(LINE, [("a", "e", 1)], config=one(vnfs=[{"name": "f", **vnf}]))
    assert (where(answer), answer.total_cost, answer.optimal) == (switch, cost, True)


@pytest.mark.parametrize(("mu", "switches", "cost"), [(1, "ae", 4), (21, "a", 80)])
def test_a_copy_is_made_only_if_it_pays(mu, switches, cost):
    answer = plan(LINE, ENDS, config=one(replicas=9), current=["a"], mu=mu)
    assert (where(answer), answer.total_cost) == (switches, cost)


def test_an_earlier_plan_keeps_its_replicas():
    first = plan(LINE, ENDS, config=one(replicas=2))
    again = plan(LINE, ENDS, config=one(replicas=2), current=first, mu=1)
    assert (again.placement, again.total_cost) == (first.placement, 0)
    fewer = plan(LINE, ENDS, config=one(), current=first, mu=1)
    assert (len(fewer.placement), fewer.total_cost) == (1, 80)


@pytest.mark.parametrize(
    "algorithm", ["dp", "mpareto", "exhaustive", "primal-dual", "steering", "greedy"]
)
def test_the_papers_algorithms_refuse_what_they_do_not_know(algorithm):
    for feature, config in {
        "several chains": two(),
        "replicas": one(replicas=2),
        "a capacity above 1": one({"a": 2}),
        "VNFs limited": one(vnfs=[{"name": "f", "switches": ["a"]}]),
    }.items():
        with pytest.raises(InputError, match=f"{algorithm} cannot plan for {feature}.*use exact"):
            plan(LINE, [], config=config, algorithm=algorithm)


ISLANDS = nx.Graph(["ab", "cd"])


@pytest.mark.parametrize(
    ("graph", "flows", "config", "instances", "cost"),
    [
        (LINE, [], {"chains": []}, 0, 0),
        (LINE, [], two(replicas=3), 2, 0),
        (LINE, [("a", "e", 0, "x")], two(replicas=3), 2, 0),
        (LINE, [("a", "e", 1, "y")], two(replicas=3), 2, 4),
        (nx.empty_graph("a"), [("a", "a", 1)], one(4, "fg", replicas=5), 2, 0),
        (ISLANDS, [("a", "b", 1, "x"), ("c", "d", 1, "y")], two(replicas=2), 2, 2),
        (ISLANDS, [], two(), 2, 0),
        (nx.empty_graph("ab"), [], two(), 2, 0),
        (nx.Graph(["ab", "cc"]), [("a", "b", 1, "x")], two({"b": 0}), 2, 1),
    ],
)
@pytest.mark.parametrize("time_limit", [0, None])
def test_odd_inputs(graph, flows, config, instances, cost, time_limit):
    answer = plan(graph, flows, config=config, time_limit=time_limit)
    assert (len(answer.placement), answer.total_cost) == (instances, cost)
    assert answer.lower_bound <= cost


@pytest.mark.parametrize(
    ("graph", "flows", "config", "message"),
    [
        (LINE, [("a", "b", 1)], two(), "names no chain"),
        (LINE, [("a", "b", 1, "z")], two(), "unknown chain 'z'"),
        (LINE, [("a", "b", 1)], {"chains": []}, "has no chains"),
        (LINE, [("a", "b", 1, "x", True)], two(), "not symmetric"),
        (LINE, [("a", "b", 1, "x", "maybe")], two(), "reply must be true or false"),
        (LINE, [], two({"z": 1}), "switches.capacity"),
        (nx.empty_graph("a"), [], two(), "do not fit"),
        (ISLANDS, [("a", "c", 1)], one(replicas=2), "a cannot reach c"),
    ],
)
def test_refusals(graph, flows, config, message):
    with pytest.raises(InputError, match=message):
        plan(graph, flows, config=config)
