"""NATs and balancers under a real controller: they move, fail to move, die and have replicas."""

import itertools
import select
import socket
from collections import Counter
from contextlib import ExitStack

import pytest

from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.agent_rig import retransmissions, talks
from tests.support.churn import Churn
from tests.support.middleboxes import PUBLIC, SERVICE, balancer, nat, shop
from tests.support.network import MANUAL, Controller, steering
from tests.support.site import Site
from tests.support.vnfs import Proxy, flows, footprint, sends, trickle

# Spines s1 and s2; h1 and h2 on the leaf s3, h3 and h4 on s4, h5 and h6 on s5. hN is 10.0.0.N.
SERVERS, BACKENDS = ["h4", "h6"], ["10.0.0.4", "10.0.0.6"]
HOME, AWAY = ["s3", "s1", "s4"], ["s3", "s2", "s5"]
_numbers = itertools.count()


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(leaf_spine(2, 3, 2), agent=agent) as lab:
        yield lab


@pytest.fixture(scope="module")
def controller(lab, proxy, tmp_path_factory):
    config = {**MANUAL, "agent": str(proxy.path), "chains": []}
    with Controller(tmp_path_factory.mktemp("controller"), config) as controller:
        introduce(lab, controller.api)
        yield controller


@pytest.fixture
def define(controller, proxy):
    """Makes the only chain, with these replicas."""
    name = f"c{next(_numbers)}"

    def put(chain, *replicas):
        chain = {"symmetric": True, "replicas": len(replicas), **chain}
        controller.api.request("PUT", f"/chains/{name}", chain)
        controller.place(name, dict(enumerate(replicas)))
        return name

    yield put
    proxy.faults.clear()
    controller.api.request("DELETE", f"/chains/{name}")


def customers(lab, count, src="h1", **how):
    return Connections(lab, src, SERVERS, count, service=SERVICE, **how)


@pytest.mark.parametrize("moves", [3, pytest.param(10, marks=pytest.mark.long)])
def test_connections_through_firewall_balancer_and_nat_survive_moves(
    lab, controller, define, moves
):
    chain = define(shop(BACKENDS), HOME)
    switches = ["s1", "s2", "s3", "s4", "s5"] * 3
    with customers(lab, 100, interval=0.3, churn=30) as tcp, trickle(lab) as udp:
        served = Counter(each[0] for each in tcp.accepted[:100])  # not quite in the order of SYNs
        assert min(served[backend] for backend in BACKENDS) >= 35
        for turn in range(moves):  # all three move each time
            decision = controller.place(chain, {0: switches[turn + 1 : turn + 4]})
            assert decision["action"] == "migrate" and decision["state_bytes"] > 0
    # Another backend would have reset the connection, and none was accepted twice.
    assert not tcp.broken and len(tcp.accepted) == tcp.opened > 100
    assert {each[1] for each in tcp.accepted} == {PUBLIC}
    assert udp.stop()[1:3] == (0, 0)


def test_no_new_connection_fails_over_a_move(lab, controller, define):
    chain = define(shop(BACKENDS), HOME)
    with Churn(lab, "h1", SERVERS, SERVICE, 200, timeout=20) as load:
        for switches in (AWAY, HOME):
            load.serves(100)
            controller.place(chain, {0: switches})
        load.serves(100)
    assert not load.failed


def bound(lab, stack, host, kind, port=0):
    made = stack.enter_context(lab.open_socket(host, kind))
    made.settimeout(10)
    made.bind((lab.ip(host), port))
    return made


def test_a_udp_sender_that_keeps_its_socket_reaches_the_new_backend(lab, controller, define):
    def chain(backend):
        return {"match": {"dst": SERVICE}, "symmetric": True, "vnfs": [balancer([backend]), nat()]}

    name = define(chain(BACKENDS[0]), ["s1", "s2"])
    with ExitStack() as stack:
        client, *servers = (
            bound(lab, stack, host, socket.SOCK_DGRAM, 8125) for host in ("h1", *SERVERS)
        )
        client.connect((SERVICE, 8125))
        for n in (0, 1, 0):
            controller.api.request("PUT", f"/chains/{name}", chain(BACKENDS[n]))
            client.send(b"?")
            servers[n].sendto(b"!", servers[n].recvfrom(1)[1])
            assert client.recv(1) == b"!"


@pytest.mark.parametrize("count", [1, 2])
def test_a_backend_calls_its_own_service(lab, controller, define, count):
    port = 8000 + count
    match = {"dst": SERVICE, "protocol": "tcp", "dst_port": port}
    chain = define({"match": match, "vnfs": [balancer(BACKENDS[:count])]}, ["s1"])
    with ExitStack() as stack:
        listeners = [bound(lab, stack, host, socket.SOCK_STREAM, port) for host in SERVERS]
        for listener in listeners:
            listener.listen()

        def call(host):
            client = bound(lab, stack, host, socket.SOCK_STREAM)
            client.connect((SERVICE, port))
            assert not retransmissions(client)
            [ready], _, _ = select.select(listeners, [], [], 10)
            server = stack.enter_context(ready.accept()[0])
            server.settimeout(10)
            return client, server

        own = [call("h4") for _ in range(3)]
        ends = {(server.getsockname()[0], server.getpeername()[0]) for _, server in own}
        assert ends == {(BACKENDS[0], SERVICE) if count == 1 else (BACKENDS[1], BACKENDS[0])}
        # It has not been taken for dead.
        assert {call("h1")[1].getsockname()[0] for _ in range(4)} == set(BACKENDS[:count])
        controller.place(chain, {0: ["s2"]})
        assert all(map(talks, own))


def test_without_state_transfer_they_break(lab, controller, define):
    name = define(shop(BACKENDS, transfer_state=False), HOME)  # the firewall still takes its own
    with customers(lab, 100, interval=0.3, timeout=4) as tcp:
        assert not tcp.broken
        controller.place(name, {0: AWAY})
    assert len(tcp.broken) == 100
    with customers(lab, 2) as fresh:
        pass
    assert not fresh.broken


def test_a_balancer_with_two_replicas(lab, controller, define):
    chain = define({"match": {"dst": SERVICE}, "vnfs": [balancer(BACKENDS)]}, ["s3"], ["s4"])
    with (
        customers(lab, 4, churn=10) as near,
        customers(lab, 4, "h3", churn=10) as far,
        Connections(lab, "h1", "h6", 2) as direct,
    ):
        for replicas in ({0: ["s4"], 1: ["s3"]}, {0: ["s1"]}, {0: ["s3"], 1: ["s4"]}):
            controller.place(chain, replicas)
    assert not near.broken + far.broken + direct.broken
    for tcp in (near, far):
        assert {each[:2] for each in tcp.accepted} == {(to, lab.ip(tcp.src)) for to in BACKENDS}


def test_a_nat_with_two_replicas(lab, controller, define):
    match = {"src": "10.0.0.0/30", "dst": "10.0.0.4/30"}
    chain = define({"match": match, "vnfs": [nat(ports="2000-5999")]}, ["s4"], ["s5"])
    with Connections(lab, "h1", "h4", 10) as one, Connections(lab, "h2", "h6", 10) as other:
        for replicas in ({0: ["s5"], 1: ["s4"]}, {0: ["s1"]}, {0: ["s4"], 1: ["s5"]}):
            controller.place(chain, replicas)
    assert not one.broken + other.broken
    ranges = [{(ip, port // 2000) for _, ip, port in tcp.accepted} for tcp in (one, other)]
    assert ranges == [{(PUBLIC, 1)}, {(PUBLIC, 2)}]


def test_a_nat_toward_a_gateway_and_for_clients_behind_one(lab, controller, define):
    with Site(lab, controller) as site:
        host = site.host("s3 10.0.0.50/24", via="10.0.0.254")
        outside = site.outside(site.router("s5 10.0.0.254/24"))
        chain = define({"match": {"protocol": "tcp"}, "vnfs": [nat()]}, ["s1"])
        with (
            Connections(lab, host.name, outside.name, 3, churn=10) as outward,
            Connections(lab, outside.name, "h4", 3, churn=10) as inward,
        ):
            for switch in ("s2", "s4"):
                controller.place(chain, {0: [switch]})
    assert not outward.broken + inward.broken
    assert {each[1] for each in outward.accepted + inward.accepted} == {PUBLIC}


@pytest.mark.parametrize("name", ["lb", "out"])
def test_no_packet_passes_a_killed_instance(lab, controller, proxy, define, name):
    vnf = {"lb": balancer(BACKENDS), "out": nat()}[name]
    define({"match": {"dst": SERVICE if name == "lb" else BACKENDS[1]}, "vnfs": [vnf]}, ["s1"])
    with trickle(lab) as udp:  # to a backend
        flows(udp)
        proxy.faults["start"] = lambda *_: Proxy.HANG_UP
        proxy.kill(proxy.started[name])
        wait_until(lambda: not controller.api.get("/status")["ready"], "the death to be noticed")
        meanwhile = sends(udp, 30)
        proxy.faults.clear()
        wait_ready(controller.api)
        flows(udp)
    assert not meanwhile & set(udp.arrivals)
    with customers(lab, 2) if name == "lb" else Connections(lab, "h1", "h6") as tcp:
        pass
    assert tcp.echoed and not tcp.broken


def test_a_failure_in_each_phase_leaves_nothing_behind(lab, controller, proxy, define):
    chain = define(shop(BACKENDS), HOME)

    def move():
        records = controller.api.get("/placement")["placement"]
        return controller.move([AWAY[HOME.index(each["switch"])] for each in records])

    def late_error(request, forward):
        forward()
        return {"error": "injected"}

    def kill(request, forward):
        answer = forward()
        proxy.kill(request["target"])
        return answer

    with customers(lab, 6) as tcp:
        before = footprint(), steering(lab)
        for op, fault, phase in (
            ("start", late_error, "start"),
            ("probe", late_error, "probe"),
            ("carry", late_error, "copy"),
            ("carry", kill, ("flip", "drain")),
            ("finish", late_error, "drain"),
        ):
            proxy.faults[op] = fault if op != "finish" else first_only(fault)
            decision = move()
            proxy.faults.clear()
            assert decision["action"] == "hold" and decision["failure"].startswith(phase), decision
            assert controller.switches(chain) == HOME
            wait_until(lambda: (footprint(), steering(lab)) == before, "all as before")
        proxy.faults["stop"] = first_only(lambda *_: {"error": "injected"})
        assert move()["failure"].startswith("stop")
        sizes = list(map(len, before[0]))
        wait_until(lambda: list(map(len, footprint())) == sizes, "the orphan to go")
    assert not tcp.broken


def first_only(fault):
    """Unlike `Proxy.once`, for requests that come at the same time."""
    calls = itertools.count()
    return lambda request, forward: forward() if next(calls) else fault(request, forward)
