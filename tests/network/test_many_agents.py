"""A controller with two agents over TLS, each of which sees only some of the lab's switches."""

import os
import signal

import pytest

from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL
from tests.support.split_agents import split_agents
from tests.support.vnfs import firewall, flows, trickle
from tests.support.wire import check_paths

SERVED = (["s1"], ["s2", "s3"])


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(2, 3, 1)) as lab:
        yield lab


@pytest.fixture
def agents(lab, tmp_path):
    with split_agents(lab, tmp_path, SERVED) as made:
        yield made


def test_moves_between_agents_and_the_loss_and_return_of_one(lab, agents, control, tmp_path):
    first, second = agents
    chain = {"vnfs": [firewall("fw", 23), {"name": "tap", "type": "monitor"}, "point"]}
    keys = {"agents": [each.url for each in agents], "agent_tls": str(tmp_path / "tls")}
    controller = control({**MANUAL, **keys, "chains": [chain], "switches": {"capacity": 2}})
    assert set(controller.switches()[:2]) <= {"s1", "s2", "s3"}
    with pytest.raises(InputError, match="fw cannot go on s4: no agent"):
        controller.move(["s4", "s2", "s5"])
    controller.move(["s2", "s1", "s5"])

    with trickle(lab, 23) as denied:
        with Connections(lab, "h1", "h3", 20) as tcp, trickle(lab) as udp:
            decision = controller.move(["s1", "s2", "s5"])
            assert decision["action"] == "migrate" and decision["state_bytes"] > 20 * 100

            holder = first.describe()[0]["pid"]
            first.process.send_signal(signal.SIGSTOP)
            wait_until(
                lambda: first.url in str(controller.api.get("/status")["warnings"]), "a warning"
            )
            with pytest.raises(InputError, match="fw cannot leave s1"):
                controller.move(["s2", "s2", "s5"])
            assert controller.move(["s1", "s3", "s5"])["action"] == "migrate"
            flows(udp)
        assert not tcp.broken and not udp.stop().lost

        os.kill(holder, signal.SIGKILL)
        wait_until(lambda: controller.switches()[0] != "s1", "the firewall to go elsewhere")
        wait_ready(controller.api)
        check_paths(lab, controller.switches(), [("h1", "h3")])

        first.process.send_signal(signal.SIGCONT)
        wait_until(lambda: not first.instances(), "the orphan to go")
        assert controller.move(["s1", "s3", "s5"])["action"] == "migrate"
    assert not denied.arrivals and len(second.instances()) == 1
