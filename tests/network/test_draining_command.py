"""A user's program in which connections end moves as a cache does."""

import json
import socket
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ppdc_controller.agent.system import namespace_of
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.maintenance import drained
from tests.support.network import MANUAL, PPDC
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
        # A switch that goes into maintenance is not empty while an instance finishes on it.
        last, api = tour[-1], controller.api
        api.request("DELETE", "/pins")
        with ThreadPoolExecutor(1) as pool, links[third]:
            answer = pool.submit(api.request, "PUT", f"/switches/{last}/drain")
            wait_until(lambda: controller.switches() != [last] or answer.done(), "it to move")
            assert answerer(links[third]) == third
            assert drained(api) == {last: "draining"} and not answer.done()
        assert answer.result()["drained"][0]["state"] == "drained"
        assert third not in proxy.instances()
    assert udp.stop()[1:3] == (0, 0)


def test_a_restart_upgrades_it_under_traffic_or_keeps_the_old_one(lab, control, proxy):
    vnfs = [{"name": "responder", "type": "command", "drain": "10min"}]
    chain = {"vnfs": vnfs, "symmetric": True, "match": {"src": "10.0.0.1/32"}}
    controller = control({**MANUAL, "agent": str(proxy.path), "chains": [chain]})
    file, old = lab.agent.socket.with_name("agent.yaml"), proxy.started["responder"]

    def defining(*run):
        return json.dumps({"programs": {"responder": RESPONDER | {"run": run}}})

    def restart():
        command = [PPDC, "restart", "responder", "--url", controller.api.url]
        return subprocess.run(command, capture_output=True, text=True, check=False)

    def connect(port):
        with namespace_of(lab.net["h1"].pid):
            return socket.create_connection((SERVER[0], port), 10)

    def answerer(link):
        link.send(b"?")
        return link.recv(100).decode()

    with trickle(lab) as udp, connect(7) as kept:
        flows(udp)
        for text, why in (
            ("programs: [", "agent.yaml:1: not valid YAML"),
            (defining("no-such-program"), "'no-such-program' is not an executable"),
            (defining("sh", "-c", "echo bad option; exit 3"), "bad option"),
        ):
            file.write_text(text)
            assert why in controller.api.request("POST", "/vnfs/responder/restart")["failure"]
        refused = restart()
        assert refused.returncode == 1 and "the old instance stays" in refused.stderr
        [shown] = controller.api.get("/vnfs")["vnfs"]
        assert shown["id"] == old and "bad option" in shown["last_restart"]["failure"]
        file.write_text(defining(*RESPONDER["run"][:-1], 8))
        assert restart().returncode == 0
        with connect(8) as new:
            assert answerer(kept) == old != answerer(new)
    assert udp.stop()[1:3] == (0, 0)
    status, events = controller.api.get("/status"), controller.api.get("/events")["events"]
    assert not status["pinned"] and "switch_avoided" not in str(status["alarms"])
    assert "was restarted" in next(e["message"] for e in events if e["kind"] == "restart")
