"""The mirror between an instance and its standby, judged by hosts and by the kernel's tables."""

import os
import signal
import socket
from contextlib import ExitStack

import pytest

from ppdc_controller.agent.netlink import Netlink, attribute, fields, request
from ppdc_controller.agent.system import namespace_of, sysctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf.certificates import issue
from ppdc_controller.vnf.driver import DriverError
from ppdc_controller.vnf.transport import tls_context
from ppdc_controller.vnf_types.conntrack.entries import GET, is_in_time_wait
from tests.support.agent_pair import Pair, free_address
from tests.support.agent_rig import B2, DPID, AgentProcess, B, talks
from tests.support.translators import BALANCER, NAT, SERVICE, call, listen, steer, udp_pair

DELETE, TIMEOUT = 0x102, 7
TYPES = {"firewall": {"type": "firewall"}, "nat": NAT, "balancer": BALANCER}


@pytest.fixture(scope="module")
def two_agents(rig, tmp_path_factory):
    folder = tmp_path_factory.mktemp("two")
    issue(folder / "tls", [])
    with ExitStack() as stack:
        addresses, processes = [free_address(), free_address()], []
        for number, address in enumerate(addresses):
            options = "--listen", address, "--tls", folder / "tls"
            processes.append(AgentProcess(folder / f"{number}/sock", *options))
            stack.callback(processes[-1].close)
        yield processes, [f"tls://{each}" for each in addresses], folder / "tls"


@pytest.fixture
def pair(two_agents):
    processes, addresses, tls = two_agents
    agents = Pair(processes, addresses, tls_context(tls, "controller"))
    yield agents
    for each in agents.describe():
        agents.stop(each["id"])


def reaches(agent, standby, state, active="a"):
    wanted = state and {"active": active, "state": state}
    wait_until(lambda: agent.entry(standby).get("mirror") == wanted, f"the mirror to be {state}")


def follow(agent, active, standby):
    agent.mirror(active, standby)
    reaches(agent, standby, "in_step", active)


def inside(agent, instance):
    return namespace_of(agent.entry(instance)["pid"])


def table(agent, instance):
    with inside(agent, instance), Netlink() as link:
        return link.dump(GET, socket.AF_UNSPEC)


def timeouts(agent, instance):
    return [int.from_bytes(fields(each)[TIMEOUT], "big") for each in table(agent, instance)]


def kill(agent, instance):
    os.kill(agent.entry(instance)["pid"], signal.SIGKILL)


@pytest.mark.parametrize("kind", TYPES)
def test_connections_outlast_two_deaths_in_a_row(rig, agent, stack, kind):
    ports = {name: agent.run(name, **TYPES[kind]) for name in "abc"}
    listeners = [listen(rig, stack, each) for each in (B, B2)]
    address, connections = SERVICE if kind == "balancer" else B, []
    steer(rig, ports["a"])
    for active, standby in ("ab", "bc"):
        connections.append(call(rig, stack, listeners, address))
        follow(agent, active, standby)
        connections.append(call(rig, stack, listeners, address))
        assert talks(connections[-1])
        kill(agent, active)
        reaches(agent, standby, None)
        steer(rig, ports[standby])
        agent.stop(active)
        assert all(map(talks, connections))


@pytest.mark.long
def test_a_silent_agent_is_behind_and_a_restarted_one_is_followed_again(rig, pair, stack):
    active, standby = pair.run("a", **NAT), pair.run("b", **NAT)
    steer(rig, active)
    follow(pair, "a", "b")
    watcher = pair._processes[1]
    pair.process.send_signal(signal.SIGSTOP)
    try:
        connections = [rig.connect(stack)]
        assert talks(connections[0])  # packets do not wait for the mirror
        reaches(watcher, "b", "behind")
    finally:
        pair.process.kill()
        pair.process.wait()
        pair.launch()
    reaches(pair, "b", None)
    follow(pair, "a", "b")
    connections.append(rig.connect(stack))
    assert talks(connections[1])
    pair.stop("a")
    reaches(pair, "b", None)
    steer(rig, standby)
    assert all(map(talks, connections))


def ports_from(rig, stack, instance, count=40):
    """The ports that a server sees. Each flow has a server's port of its own, so none is taken."""
    steer(rig, instance)
    seen = set()
    for _ in range(count):
        client, server = udp_pair(rig, stack)
        client.sendto(b"?", server.getsockname())
        seen.add(server.recvfrom(1)[1][1])
    return seen


def test_an_active_its_successor_and_its_standby_share_no_port(rig, agent, stack):
    ports = {name: agent.run(name, **NAT, ports="2000-2003") for name in "abc"}
    follow(agent, "a", "b")
    assert ports_from(rig, stack, ports["a"]) == {2000, 2001}
    connection = rig.connect(stack)
    agent.copy_state("a", "c")
    assert ports_from(rig, stack, ports["a"]) == {2000}
    assert ports_from(rig, stack, ports["c"]) == {2001}
    agent.finish("a", "c")
    agent.stop("a")
    follow(agent, "c", "b")
    assert ports_from(rig, stack, ports["c"]) == {2000, 2001}
    assert ports_from(rig, stack, ports["b"]) == {2002, 2003}
    assert talks(connection)


def test_a_nat_whose_standby_is_removed_has_all_ports_again(rig, agent, stack):
    active, _ = (agent.run(name, **NAT, ports="2000-2003") for name in "ab")
    follow(agent, "a", "b")
    agent.stop("b")
    wait_until(lambda: max(ports_from(rig, stack, active, 4)) > 2001, "a port of the other half")


def test_a_promoted_standby_ignores_an_active_that_lives_on(rig, agent, stack):
    active, standby = (agent.run(name, type="firewall") for name in "ab")
    steer(rig, active)
    old = rig.connect(stack)
    follow(agent, "a", "b")
    steer(rig, standby)
    new = rig.connect(stack)
    reaches(agent, "b", None)
    assert talks(old) and talks(new)


def test_a_closed_connection_is_soon_forgotten(rig, agent, stack):
    active, _ = (agent.run(name, type="firewall") for name in "ab")
    steer(rig, active)
    follow(agent, "a", "b")
    client, server = rig.connect(stack)
    wait_until(lambda: max(timeouts(agent, "b"), default=0) > 86400, "an established copy")
    for closing, other in ((client, server), (server, client)):
        closing.shutdown(socket.SHUT_WR)
        assert other.recv(1) == b""
    wait_until(lambda: all(map(is_in_time_wait, table(agent, "b"))), "the copy to close")
    assert max(timeouts(agent, "b")) <= 11


@pytest.mark.long
@pytest.mark.parametrize("kind", ["firewall", "nat"])
def test_rounds_refresh_what_lives_and_forget_what_vanished(rig, agent, stack, kind):
    """Neither raises an event. A flow one way only is the case that most mirrors let expire."""
    active, standby = (agent.run(name, **TYPES[kind]) for name in "ab")
    with inside(agent, "a"):
        sysctl("netfilter/nf_conntrack_udp_timeout", 3)
    steer(rig, active)
    rig.connect(stack)
    [vanishing] = table(agent, "a")
    kept, (client, server) = rig.connect(stack), udp_pair(rig, stack)
    follow(agent, "a", "b")
    with inside(agent, "a"), Netlink() as link:
        key = attribute(1, fields(vanishing)[1], nested=True)
        link.change([request(DELETE, socket.AF_INET, key)])
    seen, left = set(), []

    def is_refreshed():
        client.sendto(b"?", server.getsockname())
        seen.add(server.recvfrom(1)[1])
        left.extend(each for each in timeouts(agent, "b") if each < 300)
        return len(left) > 1 and left[-1] > min(left) + 3

    wait_until(is_refreshed, "the flow's copy to be refreshed", 40)
    wait_until(lambda: len(table(agent, "b")) == 2, "the vanished one to be forgotten", 40)
    steer(rig, standby)
    is_refreshed()
    assert talks(kept) and len(seen) == 1


def test_what_cannot_be_mirrored_is_refused(agent):
    for name, kind in {"a": "waypoint", "b": "waypoint", "c": "firewall"}.items():
        agent.start(name, DPID, Vnf(name="f", type=kind))
    for active, standby, why in (
        ("a", "b", "a waypoint has no state that a standby could follow"),
        ("a", "c", "a firewall cannot take the state of a waypoint"),
        ("c", "c", "the same instance"),
        ("c", "d", "there is no instance d"),
    ):
        with pytest.raises(DriverError, match=why):
            agent.mirror(active, standby)
