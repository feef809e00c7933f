"""The whole loop on a k=4 fat-tree that is up before its controller.

Cores are s1-s4. Pod p has aggregation s(5+4p), s(6+4p), edge s(7+4p), s(8+4p), and four hosts.
"""

import itertools
import json
import random
import statistics
import time
from collections import Counter

import networkx as nx
import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from tests.support.network import check_tcp, ping_all, rules
from tests.support.oracle import Oracle
from tests.support.vnfs import sends
from tests.support.wire import Wire, check_paths, follows, probe

RATE = 400_000


def hosts_far_from(lab, switches):
    """Hosts on two racks of a pod that holds none of the switches."""
    pod = max(set(range(4)) - {lab.graph.nodes[switch].get("pod") for switch in switches})
    return f"h{4 * pod + 1}", f"h{4 * pod + 4}"


def wait_until_measured(lab, controller, stream):
    """Return once the stream's rate reads right and earlier load has left the window."""

    def measured():
        rates = controller.rates()
        rate = rates.pop((lab.ip(stream.src), lab.ip(stream.dst)), 0)
        return rate == pytest.approx(RATE, rel=0.1) and sum(rates.values()) < RATE / 100

    wait_until(measured, "the load to be measured")


def in_pod_of(lab, host, switches):
    return {lab.graph.nodes[node].get("pod") for node in switches} == {lab.graph.nodes[host]["pod"]}


@pytest.mark.parametrize("framework", [pytest.param("ryu", marks=pytest.mark.long), "os-ken"])
def test_the_periodic_planner_follows_the_load_and_then_holds(lab, control, framework):
    period = 1
    controller = control({"planner": {"period": period}}, framework, announce=False)
    assert framework in controller.log.lower()
    assert ping_all(lab) == set(itertools.permutations(lab.hosts, 2))
    check_paths(lab, controller.switches())
    assert not controller.migrations(), "pings are too light to pay for a move"

    for shifted in (False, True):
        src, dst = hosts_far_from(lab, controller.switches())
        with Stream(lab, src, dst, RATE) as stream:
            wait_until(
                lambda src=src: in_pod_of(lab, src, controller.switches()), "the chain to follow"
            )
            if shifted:
                wait_until_measured(lab, controller, stream)
                # Watch the steady load for several periods, after one to act on the full rate.
                time.sleep(2 * period)
                migrations, rates = controller.migrations(), []
                for _ in range(5):
                    time.sleep(period)
                    rates.append(controller.rates()[lab.ip(src), lab.ip(dst)])
                # A stall of the switch or the sender skews the one reading that it falls on.
                assert statistics.median(rates) == pytest.approx(RATE, rel=0.1), rates
                assert controller.migrations() == migrations
        assert stream.stop()[1:3] == (0, 0), stream.stop()

    assert f"decision {migrations[0]['id']}" in controller.log
    check_paths(lab, controller.switches())
    check_tcp(lab, "h1", "h16")


def test_curl_moves_the_chain_and_the_wire_agrees_with_the_costs(lab, control):
    controller = control()
    before = controller.switches()
    pair = hosts_far_from(lab, before)
    [old_walk] = check_paths(lab, before, [pair])
    with Stream(lab, *pair, RATE) as stream:
        wait_until_measured(lab, controller, stream)
        curl = ["curl", "-sSf", "--noproxy", "*", "-X", "POST", "localhost:8080/api/v1/replan"]
        decision = json.loads(run(*curl))
    after = [record["switch"] for record in decision["placement"]]
    [new_walk] = check_paths(lab, after, [pair])

    assert decision["action"] == "migrate"
    assert len(new_walk) < len(old_walk)
    assert decision["cost_before"] == pytest.approx(RATE * len(old_walk), rel=0.12)
    assert decision["communication_cost"] / decision["cost_before"] == pytest.approx(
        len(new_walk) / len(old_walk), rel=0.01
    )
    trace = controller.api.get("/trace", src=lab.ip(pair[0]), dst=lab.ip(pair[1]))
    assert trace["cost"] == len(new_walk)
    traced = list(itertools.pairwise([pair[0], *trace["switches"], pair[1]]))
    assert follows(lab.graph, traced, [pair[0], *after, pair[1]])


def test_hairpins_and_equal_cost_links(lab, control):
    controller = control()
    # Out to another pod's rack, back to h1's own switch, and up to a core.
    switches = ["s19", "s7", "s1"]
    controller.move(switches)
    walks = check_paths(lab, switches)
    for pair in [("h1", "h2"), ("h13", "h1"), ("h5", "h12")]:
        check_tcp(lab, *pair)

    # Every pair goes from s19 to s7, and between them they use all four ways.
    legs = Counter()
    for links in walks:
        nodes = [to for _, to in links]
        legs[tuple(nodes[nodes.index("s19") :][:5])] += 1
    assert set(legs) == set(map(tuple, nx.all_shortest_paths(lab.graph, "s19", "s7")))
    assert max(legs.values()) < 0.6 * len(walks), legs


@pytest.mark.long
def test_twenty_migrations_lose_nothing_and_leave_nothing(lab, control):
    controller = control()
    home = ["s5", "s1", "s17"]
    swaps = [["s1", "s5", "s17"], ["s17", "s5", "s1"], ["s5", "s1", "s7"], ["s7", "s5", "s1"]]
    chance = random.Random(1)
    tour = [*swaps, *(chance.sample(lab.switches, 3) for _ in range(15)), home]
    controller.move(home)
    pairs = [("h1", "h16"), ("h6", "h5")]
    check_paths(lab, home, pairs)
    count = len(rules(lab))

    with (
        Wire(lab) as wire,
        Stream(lab, *pairs[0], rate=20_000, size=100) as far,
        Stream(lab, *pairs[1], rate=100_000) as near,
    ):
        for switches in tour:
            assert controller.move(switches)["action"] == "migrate"
            check_paths(lab, switches, pairs)
        tallies = [far.stop(), near.stop()]
        walks = {stream: wire.crossings(stream.mark) for stream in (far, near)}

    assert [(tally.lost, tally.duplicated) for tally in tallies] == [(0, 0), (0, 0)]
    assert len(rules(lab)) <= count
    # In mid-move a packet may meet each VNF at its old or its new switch, but it meets them all.
    mixes = {
        mix
        for old, new in itertools.pairwise([home, *tour])
        for mix in itertools.product(*zip(old, new, strict=True))
    }
    for stream, crossings in walks.items():
        assert len(crossings) == stream.sent > 10 * len(tour)
        for links in map(list, set(map(tuple, crossings.values()))):
            assert any(follows(lab.graph, links, [stream.src, *m, stream.dst]) for m in mixes), (
                links
            )


@pytest.mark.long
def test_weights_and_exclusions_steer_both_the_planner_and_the_packets(lab, control):
    weighted = lab.graph.copy()
    chance = random.Random(2)
    links = []
    for a, b in lab.graph.subgraph(lab.switches).edges:
        weighted[a][b]["weight"] = chance.choice([1, 1.5, 4])
        links.append({"between": [a, b], "weight": weighted[a][b]["weight"]})
    exclude = ["s5", "s6", "s7"]
    config = {"planner": {"period": "1h"}, "links": links, "switches": {"exclude": exclude}}
    controller = control(config)
    with Stream(lab, "h1", "h2", RATE) as stream:
        wait_until_measured(lab, controller, stream)
        decision = controller.api.request("POST", "/replan", {"mu": 0})
    chain, oracle = controller.switches(), Oracle(weighted)
    assert (decision["algorithm"], decision["optimal"]) == ("exact", True)
    assert not set(chain) & set(exclude)
    assert oracle.length("h1", chain, "h2") == oracle.optimum(
        [("h1", "h2", 1)], [None] * 3, [0] * 3, exclude
    )
    pairs = list(itertools.permutations(lab.hosts, 2))
    for (src, dst), walk in zip(pairs, probe(lab, pairs), strict=True):
        assert sum(weighted[a][b].get("weight", 1) for a, b in walk) == oracle.length(
            src, chain, dst
        )
        nodes = iter(to for _, to in walk)
        assert all(stop in nodes for stop in [*chain, dst]), walk
    preview = controller.api.request("POST", "/replan", {"algorithm": "dp", "dry_run": True})
    assert preview["algorithm"] == "dp"


@pytest.mark.long
def test_a_flow_outlasts_its_arp_entry_while_the_controller_is_away(lab, control):
    controller = control()
    timers = "base_reachable_time_ms=100", "delay_first_probe_time=0"
    lab.net["h3"].cmd(
        "ip neigh flush all; sysctl", *(f"net.ipv4.neigh.h3-eth0.{t}" for t in timers)
    )
    with Stream(lab, "h3", "h14", rate=10_000, size=100) as stream:
        wait_until(lambda: stream.arrivals, "the flow")
        controller.kill()
        sends(stream, 450)  # many expiries, and longer than a host asks before it gives up
    assert stream.stop().lost == 0
