"""Agents with --keep-instances are restarted under load, with instances of every kind."""

import json
import os
import socket
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pytest
import yaml

from ppdc_controller.agent.system import run
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import leaf_spine
from tests.support.agent_rig import AGENT
from tests.support.images import IMAGE, load_image, podman
from tests.support.middleboxes import DENIED, SERVICE, shop
from tests.support.network import MANUAL, Controller
from tests.support.service_load import ServiceLoad
from tests.support.split_agents import split_agents
from tests.support.vnfs import flows

pytestmark = pytest.mark.long  # tests/agent/test_keep_instances.py has the short form

# Spines s1 and s2; h1 and h2 on the leaf s3, h3 and h4 on s4. hN is 10.0.0.N.
SERVED = ["s1", "s3"], ["s2", "s4"]
LISTENS = "10.0.0.102"
ROUTER = Path(__file__).parents[2] / "examples/router-agent.yaml"
BRIDGE = """ip link add br0 type bridge forward_delay 0 mcast_snooping 0
for port in ingress egress; do
    ip link set $port master br0 && ip link set $port type bridge_slave learning off
done
ip link set br0 up
while echo a log line; do sleep 0.2; done"""
ECHO = """import socketserver as s
class Echo(s.BaseRequestHandler):
    def handle(self):
        while data := self.request.recv(9999): self.request.sendall(data)
s.ThreadingTCPServer(("", 7), Echo).serve_forever()"""
PROGRAMS = {
    **yaml.safe_load(ROUTER.read_text())["programs"],
    "wire": {"run": ["sh", "-c", BRIDGE]},
    "box": {"image": IMAGE, "run": ["sh", "-c", BRIDGE]},
    "tap": {"run": ["tcpdump", "-i", "ingress", "-w", "/dev/null"], "image": IMAGE},
    "echo": {"run": [sys.executable, "-ISc", ECHO]},
}


def program(name, **keys):
    return {"name": name, "type": "command", **keys}


KINDS = [
    {"name": "count", "type": "monitor"},
    {"name": "cap", "type": "limiter", "rate": "100MB/s"},
    program("wire"),
    program("box"),
    program("tap", attach="tap"),
    program("rt", attach="router"),
    {"name": "web", "type": "cache"},
]
CHAINS = [
    {**shop(["10.0.0.4"]), "name": "shop", "match": {"dst": SERVICE}},
    {"name": "kinds", "match": {"src": "10.0.0.2", "dst": "10.0.0.3"}, "vnfs": KINDS},
    {
        "name": "echo",
        "match": {"dst": LISTENS},
        "vnfs": [program("echo", attach="listen", address=LISTENS)],
    },
]


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(leaf_spine(2, 2, 2)) as lab:
        yield lab


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("servers")


@pytest.fixture(scope="module")
def agents(lab, folder):
    load_image()
    (config := folder / "agent.yaml").write_text(json.dumps({"programs": PROGRAMS}))
    with split_agents(lab, folder, SERVED, "--config", config, "--keep-instances") as agents:
        yield agents
    for agent in agents:
        run(*AGENT, "--socket", str(agent.path), "--remove-instances")
    assert not [name for _, name in socket.if_nameindex() if name.startswith("vnf")]
    assert not podman("ps", "--all", "--quiet")


@pytest.fixture(scope="module")
def controller(lab, agents, folder):
    config = {
        **MANUAL,
        "agents": [agent.url for agent in agents],
        "agent_tls": str(folder / "tls"),
        "switches": {"capacity": 12},
        "chains": [{"symmetric": True, **chain} for chain in CHAINS],
    }
    with Controller(folder, config) as controller:
        introduce(lab, controller.api)
        controller.place("shop", {0: ["s1", "s2", "s4"]})
        controller.place("kinds", {0: ["s3"] * 4 + ["s4"] * 3})
        yield controller


@contextmanager
def nothing_lost(lab):
    """Gives a function that sends traffic through every instance."""

    def opened(host):
        made = stack.enter_context(lab.open_socket(host, socket.SOCK_STREAM))
        made.settimeout(20)
        return made

    def exchange():
        flows(load.udp)
        flows(to_kinds)
        echo.sendall(b"?")
        assert echo.recv(1) == b"?"
        browser.sendall(request := b"GET / HTTP/1.1\r\nHost: a\r\n\r\n")
        if not origins:  # the cache calls the origin once it has a request
            origins.append(stack.enter_context(listener.accept()[0]))
        [origin] = origins
        assert origin.recv(999) == request
        origin.sendall(b"HTTP/1.1 204 No Content\r\n\r\n")
        assert b"X-Cache: MISS" in browser.recv(999)

    with ExitStack() as stack:
        enter = stack.enter_context
        load = enter(ServiceLoad(lab, "h1", "h4", packets=100, service=SERVICE, denied=DENIED))
        brief = enter(Connections(lab, "h1", "h4", size=100, interval=1, churn=20, service=SERVICE))
        few = enter(Connections(lab, "h2", "h3", 20, size=100, interval=0.5, churn=5))
        to_kinds = enter(Stream(lab, "h2", "h3", 10_000, 100))
        echo, browser, listener = opened("h1"), opened("h2"), opened("h3")
        echo.connect((LISTENS, 7))
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("", 80))
        listener.listen()
        browser.connect((lab.ip("h3"), 80))
        origins = []
        exchange()
        yield exchange
        exchange()
    print(f"{load.tcp.opened + brief.opened + few.opened} connections")
    print(f"{load.udp.sent + to_kinds.sent} datagrams")
    assert not load.broken + brief.broken + few.broken
    assert (load.lost, load.leaked, to_kinds.stop()[1:3]) == (0, 0, (0, 0))


def start_again(agent, controller):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("PATH", str(agent.path.parent), prepend=os.pathsep)
        agent.launch()
    wait_until(lambda: not is_missed(controller), "the agent to be found again")
    wait_ready(controller.api)


def is_missed(controller):
    return "agent_lost" in json.dumps(controller.api.get("/status")["alarms"])


def processes(agents):
    return {(each["id"], each["pid"]) for agent in agents for each in agent.describe()}


def test_each_agent_is_restarted(lab, agents, controller):
    wait_until(lambda: len(processes(agents)) == 11, "the cache that has moved to go")
    before = processes(agents)
    with nothing_lost(lab) as exchange:
        for agent in agents:
            agent.process.terminate()
            assert agent.process.wait(60) == 0
            wait_until(lambda: is_missed(controller), "the agent to be missed")
            exchange()
            start_again(agent, controller)
            exchange()
        assert processes(agents) == before
        controller.place("shop", {0: ["s2", "s1", "s3"]})  # adopted instances can move


@pytest.mark.parametrize("number", [0, 1])
def test_an_agent_is_restarted_in_the_middle_of_a_move(lab, agents, controller, number):
    def started():
        return sum(each.log.read_text().count(" started ") for each in agents)

    agent, swap = agents[number], {"s1": "s2", "s2": "s1", "s3": "s4", "s4": "s3"}
    with nothing_lost(lab) as exchange, ThreadPoolExecutor(1) as pool:
        count, goal = started(), [swap[each] for each in controller.switches("shop")]
        move = pool.submit(controller.place, "shop", {0: goal})
        wait_until(lambda: started() == count + 3, "the new instances")
        agent.process.terminate()
        assert agent.process.wait(60) == 0
        assert move.result()["state_bytes"] > 100_000
        exchange()
        start_again(agent, controller)
        assert controller.switches("shop") == goal
