"""Replicas, and real VNFs that share a switch or see replies. Packets and counters judge."""

import itertools
from contextlib import ExitStack

import pytest

from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.counters import link_bytes
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import FULL_FRAME, Stream
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL, Controller
from tests.support.vnfs import ask, firewall, flows, sends
from tests.support.wire import check_journey, cost, follows, probe, send

# Spines s1 and s2; h1 and h2 on the leaf s3, and so on to h7 and h8 on s6. hN is 10.0.0.N.
DENIED, COUNTED = 23, 7000
REAL = [firewall("fw", DENIED), {"name": "count", "type": "monitor"}]
SYMMETRIC = {"match": {"src": "10.0.0.0/30", "dst": "10.0.0.4/30"}, "symmetric": True}


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(leaf_spine(2, 4, 2), agent=agent) as lab:
        yield lab


@pytest.fixture(scope="module")
def controller(lab, tmp_path_factory):
    config = {**MANUAL, "agent": str(lab.agent.socket), "switches": {"capacity": 2}, "chains": []}
    with Controller(tmp_path_factory.mktemp("controller"), config) as controller:
        introduce(lab, controller.api)
        yield controller


@pytest.fixture
def define(controller):
    """Makes the only chain. Its name is new, so it inherits no rates from an earlier test."""
    name = f"c{len(controller.api.get('/decisions')['decisions'])}"

    def put(**chain):
        controller.api.request("PUT", f"/chains/{name}", chain)
        return name

    yield put
    controller.api.request("DELETE", f"/chains/{name}")


def test_replicas_save_the_bytes_that_the_model_predicts(lab, controller, define):
    chain = define(vnfs=["a", "b"], replicas=3)
    assert len(controller.switches(chain)) == 2  # no traffic, so one replica
    load = {("h1", "h2"): 4e5, ("h3", "h4"): 3e5, ("h6", "h5"): 2e5, ("h7", "h1"): 1e5}
    rates = {(lab.ip(src), lab.ip(dst)): rate for (src, dst), rate in load.items()}

    def reading():
        """The bytes on all links and the frames sent, unless frames are waiting in the fabric."""
        arrived, total = sum(len(stream.arrivals) for stream in streams), link_bytes(lab)
        sent = sum(stream.sent for stream in streams)
        return (total, sent) if sent - arrived <= 8 else None

    def carried():
        """Bytes a second on all links, timed by the senders' own pace."""
        before = wait_until(reading, "the fabric to catch up")
        sends(streams[0], 300)
        after = wait_until(reading, "the fabric to catch up")
        return (after[0] - before[0]) / ((after[1] - before[1]) * FULL_FRAME) * sum(load.values())

    with ExitStack() as stack:
        streams = [stack.enter_context(Stream(lab, *pair, rate)) for pair, rate in load.items()]
        controller.place(chain, {0: ["s3", "s3"]})  # the best for one replica
        controller.api.request("DELETE", "/pins")
        one = carried()
        wait_until(lambda: controller.rates() == pytest.approx(rates, rel=0.05), "the rates")
        decision = controller.api.request("POST", "/replan")
        several = carried()
    predicted = decision["cost_before"], decision["communication_cost"]
    assert several < 0.7 * one
    assert (one, several) == pytest.approx(predicted, rel=0.1)
    assert one - several == pytest.approx(predicted[0] - predicted[1], rel=0.1)
    assert [stream.stop()[1:3] for stream in streams] == [(0, 0)] * len(streams)

    # The very first packet of every other pair takes its cheapest replica.
    switches = controller.switches(chain)
    replicas = list(zip(switches[::2], switches[1::2], strict=True))
    assert len(replicas) == 3
    unseen = [pair for pair in itertools.permutations(lab.hosts, 2) if pair not in load]
    for (src, dst), links in zip(unseen, probe(lab, unseen), strict=True):
        ways = [[src, *replica, dst] for replica in replicas]
        assert any(follows(lab.graph, links, stops) for stops in ways), links
        assert len(links) == min(cost(lab.graph, stops) for stops in ways), links


def test_replies_pass_the_same_real_instances_in_reverse(lab, controller, define):
    chain = define(vnfs=REAL, **SYMMETRIC)
    for switches in (["s6", "s6"], ["s6", "s4"]):
        controller.place(chain, {0: switches})
        stops = ["h1", *switches, "h5"]
        there = check_journey(lab, stops, src_port=4000, dst_port=53).vnf_ports
        back = check_journey(lab, stops[::-1], src_port=53, dst_port=4000).vnf_ports
        assert len(set(there)) == 4 and back == there[::-1]
        assert not send(lab, "h1", "h5", dst_port=DENIED, patience=0.3).arrived


def test_fragments_meet_the_firewall_of_a_chain_that_matches_on_ports(lab, controller, define):
    chain = define(vnfs=REAL, match={"protocol": "udp", "dst_port": "20-30"})
    controller.place(chain, {0: ["s6", "s6"]})
    check_journey(lab, ["h1", "s6", "h5"], dst_port=22, fragments=3)
    denied = send(lab, "h1", "h5", dst_port=DENIED, fragments=3, patience=0.3, hops=3)
    assert not denied.arrived
    assert all(follows(lab.graph, links, ["h1", "s6"]) for links in denied.walks)


def counted(lab):
    """The packets to the port COUNTED that each monitor reports, by its switch."""
    names = {lab.graph.nodes[switch]["dpid"]: switch for switch in lab.switches}
    return {
        names[int(instance["dpid"], 16)]: flow["packets"]
        for instance in ask(lab.agent.socket, {"op": "list"})["instances"]
        for flow in ask(lab.agent.socket, {"op": "stats", "id": instance["id"]}).get("flows", ())
        if flow["dst_port"] == COUNTED
    }


STEPS = [  # the switch of each replica, and the one that is cheapest for h3 and h4
    ({0: "s6", 1: "s4"}, "s4"),  # added
    ({0: "s6", 1: "s1"}, "s1"),  # moved with the pair
    ({0: "s4", 1: "s1"}, "s4"),  # moved, and takes the pair from the other
    ({0: "s6", 1: "s1"}, "s1"),  # moved, and leaves the pair to the other
    ({0: "s6"}, "s6"),  # removed
    ({1: "s4"}, "s4"),  # one added as the other is removed
    ({0: "s6", 1: "s4"}, "s4"),  # added, for the other pair alone
]


@pytest.mark.parametrize(
    ("keys", "steps"), [(SYMMETRIC, STEPS), ({}, STEPS[:2])], ids=["symmetric", "both ways forward"]
)
def test_state_follows_a_pair_from_replica_to_replica(lab, controller, define, keys, steps):
    chain = define(vnfs=REAL, replicas=2, **keys)
    controller.place(chain, {0: ["s6", "s6"]})
    with (
        Connections(lab, "h3", "h4", 10, churn=10) as near,
        Connections(lab, "h1", "h7", 10) as far,
        Stream(lab, "h3", "h4", 10_000, 100, COUNTED) as udp,
    ):
        for replicas, serving in steps:
            flows(udp)
            arrived = len(udp.arrivals)
            controller.place(chain, {n: [at, at] for n, at in replicas.items()})
            check_journey(lab, ["h3", serving, "h4"])
            counts = counted(lab)
            assert counts.keys() == {serving} and counts[serving] > arrived
        define(vnfs=REAL, replicas=1, **keys)  # a lower limit removes a replica too
        last, _ = controller.switches(chain)
        flows(udp)
    assert not near.broken and not far.broken
    assert udp.stop()[1:3] == (0, 0)
    assert counted(lab) == {last: udp.sent}
