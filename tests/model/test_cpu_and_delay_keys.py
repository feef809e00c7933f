"""The keys for CPU, delay and admission, and the delay of the slowest route."""

import random
from itertools import pairwise

import networkx as nx
import pytest

from ppdc_controller.model.chain import Chain, Vnf
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.routes import Routes
from ppdc_controller.study.planning import read_settings


@pytest.mark.parametrize("seed", range(12))
def test_the_delay_is_that_of_the_slowest_shortest_path(seed):
    rng = random.Random(seed)
    graph = nx.relabel_nodes(nx.gnm_random_graph(9, rng.randint(7, 20), seed), "s{}".format)
    switches = list(graph)
    for host in ("one", "two", "three"):
        graph.add_node(host, kind="host")
        graph.add_edges_from((host, s) for s in rng.sample(switches, 1 + (host != "one")))
    for *_, link in graph.edges(data=True):
        link.update(weight=rng.randint(1, 2), delay=rng.random())
    fabric = Fabric(graph)
    for number, start in enumerate(fabric.endpoints):
        part = graph.subgraph([*switches, start])
        for switch, found in zip(switches, Routes(fabric).access_delay([number])[0], strict=True):
            joined = nx.has_path(part, start, switch)
            paths = nx.all_shortest_paths(part, start, switch, "weight") if joined else ()
            delays = [sum(graph[a][b]["delay"] for a, b in pairwise(path)) for path in paths]
            assert found == pytest.approx(max(delays, default=float("inf")))


def test_the_slower_of_two_cables_and_a_link_of_no_weight_count():
    graph = nx.MultiGraph([("a", "b", {"delay": 1}), ("a", "b", {"delay": 2})])
    graph.add_edge("a", "b", delay=50, weight=2)
    graph.add_edge("b", "c", delay=4, weight=0)
    assert Routes(Fabric(graph)).delay.tolist() == [[0, 2, 6], [2, 0, 4], [6, 4, 0]]


def test_the_keys_are_stored_only_when_set_and_never_reach_an_instance():
    plain = Chain(vnfs=["fw"])
    assert not {"max_delay", "required"} & set(plain.model_dump())
    assert not {"cpu", "cpu_per_gbit", "delay"} & set(plain.model_dump()["vnfs"][0])
    vnf = Vnf(name="fw", cpu=1, cpu_per_gbit=2, delay="200us")
    chain = Chain(vnfs=[vnf], max_delay="5ms", required=False)
    assert Chain.model_validate_json(chain.model_dump_json()) == chain
    assert (chain.max_delay, chain.vnf_delay, vnf.cores(62.5e6)) == pytest.approx((5e-3, 2e-4, 2))
    assert vnf.function == plain.vnfs[0].function


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"fabric": {"delay": "5m"}}, "fabric.delay: expected a value such as 1.5ms, not '5m'"),
        ({"links": [{"between": ["a", "b"], "delay": -1}]}, r"links\[0\].delay: must be greater"),
        ({"switches": {"cpu": -1}}, "switches.cpu: must be greater"),
        ({"switches": {"cpu": True}}, "switches.cpu: expected a value such as 2"),
        ({"switches": {"cpu": {"s1": "many"}}}, "switches.cpu.s1: expected a value such as 2"),
        ({"chains": [{"vnfs": ["a"], "required": "no"}]}, "required: must be a valid boolean"),
        ({"chains": [{"vnfs": [{"name": "a", "cpu": "500m"}]}]}, "cpu: expected a value such as"),
    ],
)
def test_a_bad_value_is_named(keys, message):
    with pytest.raises(InputError, match=message):
        read_settings(keys)
