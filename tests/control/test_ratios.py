"""From ports' and flows' counters to the planner's ratios and demand."""

import random

import pytest

from ppdc_controller.control.decide.flows import counted_flows
from ppdc_controller.control.decide.traffic import Traffic
from ppdc_controller.control.fabric.switch import PortCounters
from ppdc_controller.control.state.running_config import RunningConfig
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.control.state.state_file import StateFile
from ppdc_controller.control.traffic.downlinks import Downlink
from ppdc_controller.control.traffic.rates import Active
from ppdc_controller.control.traffic.ratios import Measured, Ratios
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.demand import Flow
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.steering.wiring import Port
from tests.control.test_store import FORMAT_1, execute

A, B, X, Y = "10.0.0.1", "10.0.0.2", "10.0.0.8", "10.0.0.9"
SERVICE, SOURCE = "10.0.0.100", "10.0.0.101"
BALANCER = {"name": "lb", "type": "balancer", "address": SERVICE, "backends": [X, Y]}
NAT = {"name": "nat", "type": "nat", "address": SOURCE}


def chain(**keys):
    return Chain(vnfs=[{"name": "f", "type": "firewall", **keys}], symmetric=True)


class Bench:
    """One VNF, whose ports are read once a second."""

    def __init__(self):
        self.ratios, self.now = Ratios(), 0.0
        self.deploy(chain(), "first")

    def deploy(self, chain, instance):
        self.counts = [0, 0, 0, 0]
        self.ratios.follow(Deployment((chain,), {chain.slots()[0]: Instance(1, instance, (7, 8))}))
        self.run(1)

    def run(self, seconds, forward=(0, 0), back=(0, 0), dead=()):
        for _ in range(seconds):
            self.counts = [a + b for a, b in zip(self.counts, (*forward, *back), strict=True)]
            taken, given, taken_back, given_back = self.counts
            ports = {7: PortCounters(taken, 0, given_back), 8: PortCounters(taken_back, 0, given)}
            self.now += 1
            self.ratios.record(1, ports, dead, self.now)
        return {key[2]: each.ratio for key, each in self.ratios.measured(self.now).items()}


def test_ratios_hold_still_under_noise_and_follow_a_change():
    bench, rng = Bench(), random.Random(0)
    first = bench.run(10, (100_000, 25_000), (10_000, 80_000))
    assert first == pytest.approx({False: 0.25, True: 8})
    for _ in range(300):
        assert bench.run(1, (100_000, rng.randint(20_000, 30_000)), (10_000, 80_000)) == first
    assert bench.run(90, (100_000, 100_000))[False] == pytest.approx(1, rel=0.12)


def test_ratios_outlast_idle_spells_deaths_and_moves_but_not_a_new_function():
    bench = Bench()
    first = bench.run(5, (100_000, 50_000))
    assert bench.run(1000, (120, 0), (120, 0)) == first == {False: 0.5}
    assert bench.run(30, (100_000, 0), dead={"first"}) == first
    bench.deploy(chain(), "second")
    assert bench.run(3, (100_000, 50_000)) == first
    bench.deploy(chain(deny=[{"protocol": "udp"}]), "third")
    assert bench.run(1) == {}


def test_a_switch_with_only_waypoints_and_configured_vnfs_is_never_asked():
    both = Chain(vnfs=["w", {"name": "f", "type": "firewall", "traffic_ratio": 1}], symmetric=True)
    instances = dict(zip(both.slots(), [Instance(1), Instance(1, "a", (7, 8))], strict=True))
    (ratios := Ratios()).follow(Deployment((both,), instances))
    assert not (ratios.watches(1) or ratios.needs_downlinks or ratios.measured(0))


def test_replies_that_no_server_sent_are_in_the_demand():
    """A misses and B hits. Each fetches 1,000 bytes a second, and acknowledges with 30."""
    cache = chain()
    counted = [Flow(A, X, 30), Flow(B, X, 30), Flow(X, A, 1000, reply=True)]
    for flows, ratio in ((counted, 2), (counted[:2], 1e4)):
        traffic = Traffic([cache], {("default", "f", True): Measured(cache.vnfs[0], ratio, 2000)})
        replies = {flow.dst: flow.rate for flow in traffic.flows(flows, {}) if flow.reply}
        assert replies == pytest.approx({A: 1000, B: 1000})
        assert traffic.chains[0].volumes(True) == pytest.approx([1, 1 / ratio])
        assert traffic.chains[0].configured is cache


def test_those_replies_go_to_the_clients_whose_ports_receive_them():
    """A's downloads are hits. B uploads, and Y sends it traffic of another chain."""
    cache = chain()
    counted = [Flow(A, X, 30), Flow(B, X, 5000), Flow(X, B, 100, reply=True), Flow(Y, B, 900, "c")]
    downlinks = {A: Downlink(Port(1, 1), 2000), B: Downlink(Port(1, 2), 1000)}
    traffic = Traffic([cache], {("default", "f", True): Measured(cache.vnfs[0], 21, 2100)})
    replies = {flow.dst: flow.rate for flow in traffic.flows(counted, downlinks) if flow.reply}
    assert replies == pytest.approx({A: 2000, B: 100})


def test_a_configured_ratio_of_1_outlasts_the_state_file_and_format_1_has_none(tmp_path):
    execute(path := tmp_path / "state.db", FORMAT_1)
    saved = (store := StateFile(path)).saved
    assert {vnf.traffic_ratio for each in saved.chains for vnf in each.vnfs} == {None}
    store.save(Saved(chains=[chain(traffic_ratio=1)], file_chains=[chain()]))
    (copy := tmp_path / "copy.db").write_bytes(path.read_bytes())
    again = StateFile(copy).saved
    assert (again.chains, again.file_chains) == ((chain(traffic_ratio=1),), (chain(),))


def test_an_amendment_from_format_1_holds_though_the_file_writes_out_a_ratio_of_1():
    amended = RunningConfig(Config(chains=[chain()])).put(Chain(vnfs=["w"]), None)
    assert amended.with_file(Config(chains=[chain(traffic_ratio=1)])).amendments
    assert not amended.with_file(Config(chains=[chain(traffic_ratio=2)])).amendments


@pytest.mark.parametrize(
    ("vnfs", "forward", "back", "expected"),
    [
        ([BALANCER], {(A, SERVICE): 8}, {}, {(A, X): 4, (A, Y): 4}),
        (
            [BALANCER],
            {(A, SERVICE): 8, (B, SERVICE): 2},
            {(X, A): 30, (Y, A): 10, (Y, B): 5},
            {(A, X): 6, (A, Y): 2, (B, Y): 2, (X, A): 30, (Y, A): 10, (Y, B): 5},
        ),
        (
            [NAT],
            {(A, X): 3, (B, X): 1, (B, Y): 1},
            {(X, SOURCE): 40, (Y, SOURCE): 7},
            {(A, X): 3, (B, X): 1, (B, Y): 1, (X, A): 30, (X, B): 10, (Y, B): 7},
        ),
        ([NAT], {}, {(X, SOURCE): 40}, {(X, X): 40}),
        (
            [BALANCER, NAT],
            {(A, SERVICE): 3, (B, SERVICE): 1},
            {(X, SOURCE): 40},
            {(A, X): 3, (B, X): 1, (X, A): 30, (X, B): 10},
        ),
    ],
)
def test_flows_to_a_vnfs_address_count_toward_the_hosts_they_reach(vnfs, forward, back, expected):
    translating = Chain(vnfs=vnfs, symmetric=True)
    counters = {(n, *ends): x for n, way in enumerate((forward, back)) for ends, x in way.items()}
    classes = {0: (translating, False), 1: (translating, True)}
    flows = counted_flows(Active({1: counters}), classes, {h: h for h in (A, B, X, Y)}, {1: "s1"})
    assert {(flow.src, flow.dst): flow.rate for flow in flows} == pytest.approx(expected)
