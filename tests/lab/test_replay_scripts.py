"""What a replay works out before it builds a lab."""

import networkx as nx
import pytest

import ppdc_controller as ppdc
from ppdc_controller.lab.replay import engine
from ppdc_controller.lab.replay.headers import header_for
from ppdc_controller.lab.replay.policies import planner_for
from ppdc_controller.lab.replay.script import Script
from ppdc_controller.model.config import Config, PlannerConfig
from ppdc_controller.model.topologies import leaf_spine
from ppdc_controller.study.experiment.description import describe


def chains(*matches):
    return [{"name": f"c{n}", "match": match, "vnfs": ["a"]} for n, match in enumerate(matches)]


@pytest.mark.parametrize(
    ("matches", "expected"),
    [
        ([{}], ("udp", 0, 20_000)),
        ([{"protocol": "udp"}, {}], ("tcp", 0, 20_000)),
        ([{"protocol": "udp", "dst_port": "1-25000"}, {}], ("udp", 0, 30_000)),
        ([{"protocol": "tcp", "src_port": 5, "dst_port": "80-90"}], ("tcp", 5, 80)),
        ([{"dst": "10.0.0.2"}, {}], None),
        ([{"protocol": "icmp"}], None),
    ],
)
def test_a_flow_gets_a_header_that_no_earlier_chain_takes(matches, expected):
    given = Config(chains=chains(*matches)).chains
    assert header_for(given, given[-1].name, "10.0.0.1", "10.0.0.2", ["udp", "tcp"]) == expected


def test_flows_between_switches_get_hosts_and_the_controller_gets_the_weights(tmp_path):
    (tmp_path / "w.csv").write_text("step,src,dst,rate\n0,a,b,9000\n0,a,a,9000\n")
    graph = nx.Graph([("a", "b", {"weight": 5}), ("b", "c")])
    script = Script(describe(graph, tmp_path / "w.csv", ["live"], config={}).scenario(0), 1)
    ends = [[next(iter(script.graph[host])) for host in flow[:2]] for flow in script.flows]
    assert sorted(ends) == [["a", "a"], ["a", "b"]]
    assert all(flow.src != flow.dst for flow in script.flows)
    weights = {frozenset(x.between): x.weight for x in script.with_links(script.config).links}
    assert weights[frozenset("ab")] == 5


def test_a_policys_options_reach_the_controller():
    planner = planner_for("latest:min_gain=0.1,memory=5", PlannerConfig(horizon=7), unit=6)
    assert (planner.policy, planner.min_gain, planner.memory) == ("latest", 0.1, 30)
    assert planner.horizon == 7
    assert planner_for("live", PlannerConfig(policy="never"), 1).policy == "never"


@pytest.mark.parametrize(
    ("policy", "options", "cause"),
    [
        ("present", {}, "cannot run the policy 'present'"),
        ("missing.py:Policy", {}, "cannot be loaded"),
        ("latest:min_gain=2", {}, "min_gain"),
        ("latest", {"peak": 1e9}, "scale it with --peak"),
        ("latest", {"config": {"chains": chains({"dst": "10.9.0.0/16"})}}, "take the chain c0"),
    ],
)
def test_a_mistake_is_refused_before_the_first_run(policy, options, cause):
    options = {"config": {}, "peak": 1e5, **options}
    with pytest.raises(ppdc.InputError, match=cause):
        engine.check(
            describe(leaf_spine(2, 3, 2), "hot-spot:flows=20", ["never", policy], **options)
        )


def test_a_host_that_is_named_by_an_address_keeps_it():
    graph = nx.star_graph(["s1", "web", "10.0.0.1", "192.0.2.7"])
    nx.set_node_attributes(graph, dict.fromkeys(graph["s1"], "host"), "kind")
    lab = ppdc.Lab(graph)
    assert [lab.ip(host) for host in lab.hosts] == ["10.0.0.2", "10.0.0.1", "192.0.2.7"]
