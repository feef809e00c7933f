"""A backend that is taken out of a balancer, and may finish its connections."""

import select
import socket
from contextlib import ExitStack

import pytest

from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.agent_rig import talks
from tests.support.middleboxes import SERVICE, balancer, nat
from tests.support.network import MANUAL

LEAVING, STAYING = "10.0.0.2", "10.0.0.3"

pytestmark = pytest.mark.long  # tests/agent/test_draining_backend.py has the short form


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(leaf_spine(1, 3, 1), agent=agent) as lab:
        yield lab


@pytest.mark.parametrize("after", [[], [nat()]], ids=["alone", "before a nat"])
def test_it_keeps_its_connections_over_moves_and_gets_no_new_ones(lab, control, after):
    def chain(backends, **keys):
        vnfs = [balancer(backends, **keys), *after]
        return {"match": {"dst": SERVICE}, "symmetric": True, "vnfs": vnfs}

    def opened(host):
        made = stack.enter_context(lab.open_socket(host, socket.SOCK_STREAM))
        made.settimeout(10)
        return made

    def call():
        (client := opened("h1")).connect((SERVICE, port))
        [ready], _, _ = select.select(listeners, [], [], 10)
        return client, stack.enter_context(ready.accept()[0])

    def left():
        [entry] = [each for each in controller.api.get("/vnfs")["vnfs"] if each["vnf"] == "lb"]
        return [b["open_connections"] for b in entry["backends"] or () if b.get("draining")]

    config = {**MANUAL, "agent": str(lab.agent.socket), "chains": [chain([LEAVING, STAYING])]}
    controller, port = control(config), 8000 + len(after)
    with ExitStack() as stack:
        for listener in (listeners := [opened("h2"), opened("h3")]):
            listener.bind(("", port))
            listener.listen()
        old = [each for each in (call() for _ in range(6)) if each[1].getsockname()[0] == LEAVING]
        assert len(old) == 3
        controller.api.request("PUT", "/chains/default", chain([STAYING], draining=[LEAVING]))
        for switches in (["s1", "s2"], ["s3", "s4"]):
            assert not controller.move(switches[: 1 + len(after)])["failure"]
            assert all(map(talks, old))
            assert {call()[1].getsockname()[0] for _ in range(4)} == {STAYING}
        wait_until(lambda: left() == [3], "its connections to be counted")
        for client, server in old:
            client.close()
            server.close()
        wait_until(lambda: left() == [0], "its connections to end")
