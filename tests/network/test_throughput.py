"""Pairs spread over replicas when an instance is full. Packets on the wire judge."""

from contextlib import ExitStack

import pytest

from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL, Controller
from tests.support.vnfs import firewall, flows
from tests.support.wire import send

PAIRS, RATE = [("h1", "h2"), ("h3", "h4")], 2e5


def test_a_full_firewall_gives_pairs_and_their_connections_to_a_replica(tmp_path):
    # Both spines are as near to every pair, so distance alone would choose the first for all.
    vnf = {**firewall("fw", 23), "throughput": 1.5 * RATE, "switches": ["s1", "s2"]}
    agent = AgentProcess(tmp_path / "agent.sock")
    config = {**MANUAL, "agent": str(agent.socket), "state": "state.db"}
    config["chains"] = [{"vnfs": [vnf], "replicas": 2}]
    with EmulatedNetwork(leaf_spine(2, 4, 1), agent=agent) as lab, ExitStack() as stack:

        def instances():
            ways = [each[::step] for each in PAIRS for step in (1, -1)]
            return [frozenset(send(lab, *way).vnf_ports) for way in ways]

        with Controller(tmp_path, config) as controller:
            introduce(lab, controller.api)
            tcp = [stack.enter_context(Connections(lab, *pair, 3, size=100)) for pair in PAIRS]
            udp = [stack.enter_context(Stream(lab, *pair, RATE)) for pair in PAIRS]
            # Nearly all of it, so that the instance is full however long the next steps take.
            wait_until(
                lambda: sum(controller.rates().values()) > 1.8 * RATE, "the rates to be measured"
            )
            assert len(set(instances())) == 1
            decision = controller.api.request("POST", "/replan")
            assert decision["action"] == "migrate" and "fw on s" in decision["bottleneck"]
            assert decision["max_utilization"] == pytest.approx(1 / 1.5, abs=0.15)
            there, back, other, other_back = spread = instances()
            assert there == back != other == other_back and there and other
            controller.kill()
        with Controller(tmp_path, config) as controller:
            wait_ready(controller.api, **lab.size)
            assert instances() == spread
            flows(udp[0])
            stack.close()
    assert not any(each.broken for each in tcp)
    assert [each.stop().lost for each in udp] == [0, 0]
