"""A NAT and a balancer on a kernel whose NAT is in modules, between hosts with offloads."""

import pytest

from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.model.topologies import leaf_spine
from tests.support.middleboxes import PUBLIC, SERVICE, shop
from tests.support.network import Controller
from tests.support.vnfs import configuration


@pytest.mark.long
def test_connections_through_firewall_balancer_and_nat_survive_moves(tmp_path):
    agent = AgentProcess(tmp_path / "agent.sock")
    with EmulatedNetwork(leaf_spine(1, 2, 2), agent=agent) as lab:
        backends = [lab.ip("h2"), lab.ip("h3")]
        config = configuration(agent.socket, chains=[shop(backends)])
        with Controller(tmp_path, config) as controller:
            introduce(lab, controller.api)
            with Connections(
                lab, "h1", ["h2", "h3"], 6, interval=1, churn=0.5, service=SERVICE
            ) as tcp:
                for _ in range(2):
                    first, *others = controller.switches()
                    decision = controller.move([*others, first])
                    assert decision["state_bytes"] > 0 and not decision["failure"], decision
    assert not tcp.broken
    assert {each[:2] for each in tcp.accepted} == {(backend, PUBLIC) for backend in backends}
