"""Weights from noisy probes, in simulated time."""

import random
from types import SimpleNamespace

import pytest

from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.links.delays import Delays
from ppdc_controller.control.links.transits import Transits
from ppdc_controller.control.traffic.loads import Loads
from ppdc_controller.model.config import Config
from ppdc_controller.steering.wiring import Port


class Ring:
    """Link i joins switch i to the next. Each switch has a control channel of its own length."""

    def __init__(self, ms, jitter=0.5, seed=0, **fabric):
        self.ms, self.jitter, self.random, self.now = list(ms), jitter, random.Random(seed), 0
        self.network = Network(lambda: None, Config(fabric={"weights": "delay", **fabric}))
        self.transits, self.loads = Transits(), Loads(self.network)
        self.delays = Delays(self.network, self.transits, self.loads)
        self.ends = [(Port(i, 1), Port((i + 1) % len(ms), 2)) for i in range(len(ms))]
        self.channels = [self.random.uniform(0.1, 15) for _ in ms]
        self.queues, self.rates, self.sent = {}, {}, {}  # by port: ms, bytes a second, bytes
        for a, b in self.ends:
            self.network.links.hear(a, b, 0)
            self.network.links.hear(b, a, 0)

    def noise(self):
        stall = self.random.uniform(0, 500) if self.random.random() < 0.05 else 0
        return self.random.expovariate(1 / self.jitter) + stall

    def run(self, seconds):
        for self.now in range(self.now + 1, self.now + 1 + seconds):  # noqa: B020
            for dpid, channel in enumerate(self.channels):
                self.delays.note_round_trip(dpid, (2 * channel + self.noise()) / 1e3)
                for port in Port(dpid, 1), Port(dpid, 2):
                    self.sent[port] = self.sent.get(port, 0) + self.rates.get(port, 100)
                ports = {n: SimpleNamespace(tx_bytes=self.sent[Port(dpid, n)]) for n in (1, 2)}
                self.loads.record(dpid, ports, self.now)
            for ms, (a, b) in zip(self.ms, self.ends, strict=True):
                for near, far in (a, b), (b, a):
                    taken = ms + self.channels[a.switch] + self.channels[b.switch] + self.noise()
                    taken += self.queues.get(near, 0)
                    self.transits.hear(near, far, self.now, self.now + taken / 1e3, 1)
            self.delays.review()
        return [self.network.timed_weights.get(tuple(sorted(ends))) for ends in self.ends]


@pytest.mark.parametrize("jitter", [0.1, 0.5, 1])
@pytest.mark.parametrize("seed", range(3))
def test_equal_links_weigh_the_same_and_jitter_changes_nothing(jitter, seed):
    ring = Ring([0.05, 5.5, 20.5] * 6, jitter, seed)  # halves, which plain rounding would split
    first = ring.run(20)
    assert first == first[:3] * 6
    assert first[:3] == pytest.approx([1, 5.5, 20.5], abs=0.5)
    version = ring.network.version
    assert ring.run(300) == first and ring.network.version == version


@pytest.mark.parametrize(("ways", "bandwidth"), [(1, None), (2, None), (2, "3Mbit"), (1, "1Gbit")])
def test_a_standing_queue_is_not_delay(ways, bandwidth):
    ring = Ring([5] * 4, bandwidth=bandwidth)
    ring.run(20)
    for port in ring.ends[0][:ways]:
        ring.queues[port], ring.rates[port] = 80, 375_000
    assert ring.run(300) == [5] * 4


def test_a_queue_one_way_does_not_spoil_the_first_measurement():
    ring = Ring([5] * 4)
    ring.queues[ring.ends[0][0]], ring.rates[ring.ends[0][0]] = 80, 375_000
    assert ring.run(20) == [5] * 4


def test_a_lasting_change_is_followed_and_a_brief_one_is_not():
    ring = Ring([5, 5, 30, 30])
    ring.run(20)
    ring.ms[0] = 30
    assert ring.run(15) == [5, 5, 30, 30]
    ring.ms[0] = 5
    assert ring.run(30) == [5, 5, 30, 30]
    ring.ms[:3] = 30, 5, 5
    assert ring.run(30) == [30, 5, 5, 30]


def test_a_rise_is_followed_under_traffic_that_is_far_below_the_bandwidth():
    ring = Ring([5] * 4, bandwidth="100Mbit")
    ring.rates = dict.fromkeys(ring.ends[0], 375_000)
    ring.run(20)
    ring.ms[0] = 40
    assert ring.run(30) == [40, 5, 5, 5]


def bounded(**keys):
    return Config(chains=[{"vnfs": ["f"], "max_delay": "5ms"}], **keys)


@pytest.mark.parametrize("seed", range(3))
def test_delays_for_a_bound_are_fine_hold_still_and_change_no_route(seed):
    ring = Ring([0.05, 0.6, 2.5, 20], 0.3, seed)
    network = ring.network
    network.configure(bounded())

    def delays(seconds):
        ring.run(seconds)
        return [1e3 * network.delay(tuple(sorted(ends))) for ends in ring.ends]

    first = delays(20)
    assert first == pytest.approx(ring.ms, abs=0.15)
    assert delays(300) == first
    ring.ms[1] = 1.6
    assert delays(30) == pytest.approx(ring.ms, abs=0.15)
    assert network.version == 0


def test_links_are_timed_only_for_a_bound_and_without_a_given_delay():
    configs = Config(), bounded(fabric={"delay": "1ms"}), bounded()
    assert [Network(lambda: None, each).times_links for each in configs] == [False, False, True]
