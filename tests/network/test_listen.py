"""A program with ordinary sockets and no hooks, between two firewalls."""

import json
import socket
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import pytest

from ppdc_controller.agent.system import namespace_of, run
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.topologies import leaf_spine
from tests.support.listening import BACKENDS, Echoes, add_backend_addresses, block, source_port
from tests.support.middleboxes import SERVICE
from tests.support.network import MANUAL, Controller
from tests.support.site import Machine
from tests.support.vnfs import firewall

pytestmark = pytest.mark.long  # test_recipes_that_listen.py has the short form

RELAY = [sys.executable, "-IS", str(Path(__file__).with_name("relay_program.py")), BACKENDS["h2"]]
PROGRAMS = {
    "px": {"run": RELAY},
    "slow": {"run": ["sh", "-c", 'sleep 1; exec "$@"', "sh", *RELAY]},
    "broken": {"run": ["sh", "-c", "echo no such option; exit 2"]},
    "deaf": {"run": ["sleep", "600"]},
}


def chain(front=23, back=23, **keys):
    program = {"name": "px", "type": "command", "attach": "listen", "address": SERVICE, **keys}
    vnfs = [firewall("front", front), program, firewall("back", back)]
    return {"match": {"dst": SERVICE}, "symmetric": True, "vnfs": vnfs}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    (folder / "agent.yaml").write_text(json.dumps({"programs": PROGRAMS}))
    agent = AgentProcess(folder / "agent.sock", folder / "agent.yaml")
    with EmulatedNetwork(leaf_spine(1, 3, 1), agent=agent) as lab:
        add_backend_addresses(lab)
        yield lab


@pytest.fixture(scope="module")
def echoes(lab):
    with Echoes(lab) as echoes:
        yield echoes


@pytest.fixture(scope="module")
def shared(lab, proxy, echoes, tmp_path_factory):
    config = {**MANUAL, "agent": str(proxy.path), "chains": [], "switches": {"capacity": 4}}
    with Controller(tmp_path_factory.mktemp("controller"), config) as controller:
        introduce(lab, controller.api)
        put(controller)
        yield controller


@pytest.fixture
def controller(shared, proxy):
    put(shared)
    alone(proxy)
    return shared


def put(controller, **keys):
    controller.api.request("PUT", "/chains/default", chain(**keys))


def programs(proxy):
    return [each for each in proxy.instances().values() if each["type"] == "command"]


def alone(proxy):
    wait_until(lambda: len(programs(proxy)) == 1, "the old instances to go")


def move(controller):
    front, at, back = controller.switches()
    decision = controller.move([front, "s1" if at != "s1" else "s2", back])
    assert decision["action"] == "migrate" and not decision["failure"], decision


# https://github.com/d2iq-archive/marathon-lb/issues/382: a process's own connection kept it alive.
def test_each_instance_keeps_its_clients_and_its_own_connections_do_not_keep_it(
    controller, proxy, echoes
):
    links = [echoes.client()]
    for _ in range(2):
        move(controller)
        links.append(echoes.client())
    blocks = list(map(block, links))
    assert len(set(blocks)) == 3
    for leaving in (1, 0):
        links.pop(leaving).close()
        blocks.pop(leaving)
        wait_until(lambda: len(programs(proxy)) == len(links), "that instance to go")
        assert list(map(block, links)) == blocks
    links[0].close()


# https://github.com/kubernetes/kubernetes/issues/96174: a kept UDP socket stayed with the old pod.
def test_a_kept_udp_socket_turns_to_the_new_instance(controller, proxy, echoes):
    with echoes.client(socket.SOCK_DGRAM) as link:
        before = block(link)
        move(controller)
        assert (after := block(link)) != before
        alone(proxy)
        assert block(link) == after


def test_the_old_instance_serves_until_the_new_program_listens(controller, proxy, echoes):
    served = []

    def call_meanwhile(request, forward):
        if request["accept"] and not served:
            with ThreadPoolExecutor(1) as pool:
                answer = pool.submit(forward)
                while not (served and answer.done()):
                    with echoes.client() as link:
                        served.append(block(link))
                    time.sleep(0.05)
            return answer.result()
        return forward()

    with echoes.client() as link:
        old = block(link)
    proxy.faults["accept"] = call_meanwhile
    try:
        put(controller, program="slow")
    finally:
        proxy.faults.clear()
    with echoes.client() as link:
        assert served and set(served) <= {old, block(link)} and block(link) != old


@pytest.mark.parametrize(
    ("program", "cause"),
    [("broken", "no such option"), ("deaf", "must bind")],
)
def test_a_program_that_never_listens_takes_nothing_over(controller, echoes, program, cause):
    with echoes.client() as kept:
        old = block(kept)
        with pytest.raises(UnavailableError, match=cause):
            put(controller, program=program)
        with echoes.client() as link:
            assert block(link) == block(kept) == old


def test_what_outlasts_the_drain_or_its_instance_is_reset(controller, proxy, echoes):
    with echoes.client() as link, pytest.raises(ConnectionResetError):
        source_port(link)
        put(controller, drain="0.1s")
        link.recv(1)
    alone(proxy)
    with echoes.client() as link:
        source_port(link)
        with namespace_of(programs(proxy)[0]["pid"]):  # as when its server loses power
            run("ip", "link", "set", "wire", "down")
        proxy.kill(dead := programs(proxy)[0]["id"])
        wait_until(
            lambda: any(e["id"] != dead and e["accepting"] for e in programs(proxy)), "a new one"
        )
        with pytest.raises(ConnectionResetError):
            source_port(link)


def test_an_old_instance_delivers_what_a_client_has_left_with_it(lab, controller, proxy, echoes):
    with lab.open_socket("h2", socket.SOCK_STREAM) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4096)
        listener.settimeout(20)
        listener.bind((BACKENDS["h2"], 81))
        listener.listen()
        with echoes.client(port=81) as link:
            link.sendall(bytes(500_000))
        with listener.accept()[0] as server, server.makefile("rb") as incoming:
            busy = programs(proxy)[0]["id"]
            move(controller)
            idle = proxy.started["px"]
            move(controller)
            wait_until(lambda: idle not in proxy.instances(), "the idle instance to go")
            assert busy in proxy.instances()
            assert len(incoming.read()) == 500_000
    alone(proxy)


def test_clients_pass_the_vnfs_before_it_and_its_calls_those_after_it(lab, controller, echoes):
    def connects(port):
        with lab.open_socket("h1", socket.SOCK_STREAM) as link:
            link.settimeout(0.5)
            return link.connect_ex((SERVICE, port)) == 0

    with lab.open_socket("h2", socket.SOCK_STREAM) as listener:
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind((BACKENDS["h2"], 81))
        listener.listen()
        put(controller, front=81)
        assert not connects(81)
        put(controller, back=81)
        echoes.client(port=81).close()
        listener.settimeout(0.5)
        with pytest.raises(TimeoutError):
            listener.accept()
        put(controller)  # the program's SYN is sent again
        listener.settimeout(20)
        with listener.accept()[0] as server:
            assert server.getpeername()[0] == SERVICE


def test_a_stranger_cannot_reach_its_sockets_from_the_servers_side(lab, controller, echoes):
    bare = {**chain(), "vnfs": chain()["vnfs"][:2]}
    controller.api.request("PUT", "/chains/default", bare)
    with (
        echoes.client(socket.SOCK_DGRAM) as link,
        lab.open_socket("h3", socket.SOCK_DGRAM) as other,
    ):
        port = source_port(link)
        for _ in range(3):
            other.sendto(b"not the server's answer", (SERVICE, port))
            assert source_port(link) == port
        controller.says(f"dropped .*10.0.0.3 to {SERVICE}")
        assert source_port(link) == port


def test_a_client_behind_a_router_keeps_its_connection(lab, controller):
    with ExitStack() as undo:
        router, far = Machine(lab, undo), Machine(lab, undo)
        router.plug("s2", "10.0.0.254/8")
        router.cable("192.0.2.1/24", far, "192.0.2.2/24")
        router.set("ipv4.ip_forward=1")
        far.route("192.0.2.1")
        link = far.socket(socket.SOCK_STREAM)
        link.settimeout(20)
        link.connect((SERVICE, 80))
        port = source_port(link)
        move(controller)
        assert source_port(link) == port and far.pings(SERVICE)
