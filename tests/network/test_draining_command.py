"""A user's program in which connections end moves as a cache does."""

import json
import socket
import sys
from pathlib import Path

import pytest

from ppdc_controller.agent.system import namespace_of
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL
from tests.support.vnfs import flows, trickle

SERVER = "10.0.0.2", 7
MODE = 'cd "$PPDC_DIR" && if $PPDC_ACCEPT; then rm -f finishing; else touch finishing; fi'
RESPONDER = {
    "run": [sys.executable, str(Path(__file__).with_name("responder.py")), *SERVER],
    "accept": ["sh", "-c", MODE],
    "connections": ["sh", "-c", "ss --tcp --no-header | wc -l"],
}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    (folder / "agent.yaml").write_text(json.dumps({"programs": {"responder": RESPONDER}}))
    agent = AgentProcess(folder / "agent.sock", folder / "agent.yaml")
    with EmulatedNetwork(leaf_spine(1, 2, 1), agent=agent) as lab:
        yield lab


def test_each_instance_keeps_its_connections_and_leaves_after_them(lab, control, proxy):
    vnf = {"name": "responder", "type": "command", "drain": "10min"}
    chain = {"vnfs": [vnf], "symmetric": True, "match": {"src": "10.0.0.1/32"}}
    controller = control({**MANUAL, "agent": str(proxy.path), "chains": [chain]})

    def answerer(link):
        link.send(b"?")
        return link.recv(100).decode()

    links, tour = {}, sorted(lab.switches, key=lambda name: [name] != controller.switches())
    with trickle(lab) as udp:
        flows(udp)
        for switch in tour:
            assert not controller.move([switch])["failure"]
            with namespace_of(lab.net["h1"].pid):
                links[proxy.started["responder"]] = socket.create_connection(SERVER, 10)
            assert [answerer(link) for link in links.values()] == list(links)
        first, second, third = links
        for leaving in (second, first):
            links.pop(leaving).close()
            wait_until(lambda: proxy.instances().keys() == links.keys(), "that instance to go")
            assert [answerer(link) for link in links.values()] == list(links)
        links[third].close()
    assert udp.stop()[1:3] == (0, 0)
