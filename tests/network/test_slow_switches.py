"""Moves on switches that stall and over links that queue. Numbered packets are the judge."""

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import leaf_spine
from tests.support.freezing import freezing
from tests.support.network import Controller
from tests.support.vnfs import configuration, firewall, flows, sends, trickle


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(leaf_spine(2, 2, 1), static_arp=True, agent=agent) as lab:
        yield lab


@pytest.fixture(scope="module")
def controller(lab, tmp_path_factory):
    config = configuration(lab.agent.socket, firewall("fw", 23), "tap", switches={"capacity": 2})
    with Controller(tmp_path_factory.mktemp("slow"), config) as controller:
        introduce(lab, controller.api)
        yield controller


def test_a_move_waits_for_packets_that_are_queued_on_a_slow_link(lab, controller):
    controller.move(["s1", "s4"])
    slow = next(name for name, switch, peer in lab.ports() if (switch, peer) == ("s3", "s1"))
    # The queue grows to 2 s. A much longer one would overflow the switch's send buffer.
    shaping = "root", "tbf", "rate", "120kbit", "burst", "1600", "limit", "1000000"
    run("tc", "qdisc", "add", "dev", slow, *shaping)
    try:
        with Stream(lab, "h1", "h2", 75_000, 1000) as udp:
            sends(udp, 40)
            decision = controller.move(["s2", "s4"])
    finally:
        run("tc", "qdisc", "del", "dev", slow, "root")
    assert decision["action"] == "migrate" and not decision["failure"]
    assert udp.stop().lost == 0


def test_moves_lose_nothing_while_the_switches_are_frozen_again_and_again(lab, controller):
    controller.move(["s1", "s2"])
    with trickle(lab) as udp:
        flows(udp)
        with freezing(seconds=1.5, seed=1):
            for switches in [["s2", "s1"], ["s1", "s2"]] * 2:
                decision = controller.move(switches)
                assert decision["action"] == "migrate" and not decision["failure"]
    assert udp.stop()[1:3] == (0, 0)
