"""What a copy must get right besides the entries: timeouts, edits and races with handshakes."""

import fcntl
import os
import select
import signal
import socket
import termios
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import pytest

from ppdc_controller.agent.system import namespace_of, run
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.vnf_type import FABRIC_MAC
from ppdc_controller.vnf.timeouts import stretched
from ppdc_controller.vnf_types.conntrack.connections import ConntrackTable
from tests.support.agent_rig import B2, A, B, retransmissions, talks
from tests.support.translators import BALANCER, NAT, SERVICE, call, listen, steer

ELSEWHERE = "10.9.0.102"
TO_B = BALANCER | {"backends": [B]}
EACH = pytest.mark.parametrize(
    ("vnf", "to"), [({"type": "firewall"}, B), (NAT, B), (TO_B, SERVICE)], ids=["fw", "nat", "lb"]
)


def entry(agent, instance, client):
    protocol = "tcp" if client.type == socket.SOCK_STREAM else "udp"
    which = "-p", protocol, "--sport", str(client.getsockname()[1])
    return agent.inside(instance, "conntrack", "-L", *which)


def seconds_left(agent, instance, client):
    return int(entry(agent, instance, client).split()[2])


@contextmanager
def timeout_in_old(agent, name, seconds):
    key = f"net.netfilter.nf_conntrack_{name}"
    usual = agent.inside("old", "sysctl", "-n", key).strip()
    agent.inside("old", "sysctl", f"{key}={seconds}")
    yield
    agent.inside("old", "sysctl", f"{key}={usual}")


def acknowledged(end):
    return not any(fcntl.ioctl(end, termios.TIOCOUTQ, bytes(4)))


def drop_from_servers(packets):
    """Until the next `steer`."""
    run("ovs-ofctl", "add-flow", "rig", f"priority=50000,in_port=2,{packets},actions=drop")
    run("ovs-appctl", "revalidator/purge")


@contextmanager
def mirror_behind(agent):
    agent.process.send_signal(signal.SIGSTOP)
    try:
        os.waitpid(agent.process.pid, os.WUNTRACED)
        yield
    finally:
        agent.process.send_signal(signal.SIGCONT)


def datagram_ends(rig, stack, to):
    """A socket that is kept, and the servers that it may reach."""
    servers = [rig.socket(stack, address, socket.SOCK_DGRAM, 53) for address in (B, B2)]
    client = rig.socket(stack, A, socket.SOCK_DGRAM)
    client.connect((to, 53))
    return client, servers


def exchange(client, servers):
    """The server that answered, and whom it saw."""
    client.send(b"?")
    [server], _, _ = select.select(servers, [], [], stretched(5))
    seen = server.recvfrom(1)[1]
    server.sendto(b"!", seen)
    assert client.recv(1) == b"!"
    return server.getsockname()[0], seen


@EACH
def test_timeouts_are_those_of_the_last_packet(rig, agent, stack, vnf, to):
    old, new = (agent.run(name, **vnf) for name in ("old", "new"))
    steer(rig, old)
    listeners = [listen(rig, stack, B)]
    busy, split, closed = (call(rig, stack, listeners, to) for _ in range(3))
    with timeout_in_old(agent, "tcp_timeout_established", 5000):
        idle = call(rig, stack, listeners, to)
    stream, servers = datagram_ends(rig, stack, to)
    with timeout_in_old(agent, "udp_timeout_stream", 15), timeout_in_old(agent, "udp_timeout", 15):
        exchange(stream, servers)
        # Once it counts as a stream, no packet of it raises an event.
        wait_until(
            lambda: exchange(stream, servers) and "ASSURED" in entry(agent, "old", stream),
            "a stream",
        )
    drop_from_servers("tcp")
    busy[0].send(b"?")
    assert busy[1].recv(1) and seconds_left(agent, "old", busy[0]) <= 300
    agent.copy_state("old", "new")
    exchange(stream, servers)
    steer(rig, old)
    wait_until(lambda: acknowledged(busy[0]), "the acknowledgement")
    steer(rig, new, old)
    split[0].send(b"?")
    wait_until(lambda: acknowledged(split[0]), "the acknowledgement")
    for end in closed:
        end.shutdown(socket.SHUT_WR)
    assert [end.recv(1) for end in closed] == [b"", b""]
    agent.finish("old", "new")
    assert 60 < seconds_left(agent, "new", stream) <= 121
    assert min(seconds_left(agent, "new", each[0]) for each in (busy, split)) > 400_000
    assert 4900 < seconds_left(agent, "new", idle[0]) <= 5001
    assert seconds_left(agent, "new", closed[0]) <= 126  # FIN-WAIT, if the two FINs crossed


def edit(rig, agent, keys):
    new = agent.run("new", **keys)
    agent.copy_state("old", "new")
    steer(rig, new)
    agent.finish("old", "new")


def test_a_kept_socket_leaves_a_backend_that_was_replaced(rig, agent, stack):
    steer(rig, agent.run("old", **TO_B))
    client, servers = datagram_ends(rig, stack, SERVICE)
    assert exchange(client, servers)[0] == B
    edit(rig, agent, BALANCER | {"backends": [B2]})
    assert exchange(client, servers) == (B2, client.getsockname())


def test_a_sender_that_is_never_answered_leaves_a_backend_that_was_replaced(rig, agent, stack):
    steer(rig, agent.run("old", **TO_B))
    client, (former, present) = datagram_ends(rig, stack, SERVICE)
    client.send(b"1")
    assert former.recv(1) == b"1"
    new = agent.run("new", **BALANCER | {"backends": [B2]})
    agent.copy_state("old", "new")
    client.send(b"2")  # it refreshes the old entry while the two are mirrored
    assert former.recv(1) == b"2"
    steer(rig, new)
    agent.finish("old", "new")
    client.send(b"3")
    assert present.recv(1) == b"3"


def test_a_kept_socket_stays_with_a_backend_that_stays(rig, agent, stack):
    steer(rig, agent.run("old", **TO_B))
    client, servers = datagram_ends(rig, stack, SERVICE)
    exchange(client, servers)
    edit(rig, agent, BALANCER | {"backends": [B2, B]})
    assert exchange(client, servers)[0] == B


def test_a_balancer_takes_the_address_of_a_former_backend(rig, agent, stack):
    steer(rig, agent.run("old", **BALANCER))
    client, servers = datagram_ends(rig, stack, B2)
    assert exchange(client, servers)[0] == B2
    edit(rig, agent, TO_B | {"address": B2})
    assert exchange(client, servers)[0] == B


@pytest.mark.parametrize("vnf", [NAT, TO_B], ids=["nat", "lb"])
def test_a_kept_socket_follows_a_new_address(rig, agent, stack, vnf):
    for host in (A, B):
        with rig.hosts[host].entered():
            run("ip", "neigh", "replace", ELSEWHERE, "lladdr", FABRIC_MAC, "dev", "ingress")
    steer(rig, agent.run("old", **vnf))
    client, servers = datagram_ends(rig, stack, B if vnf is NAT else SERVICE)
    exchange(client, servers)
    edit(rig, agent, vnf | {"address": ELSEWHERE})
    if vnf is NAT:
        assert exchange(client, servers)[1][0] == ELSEWHERE
    else:  # the old entry would hold its port
        client.connect((ELSEWHERE, 53))
        assert exchange(client, servers)[1] == client.getsockname()


def test_new_ports_are_for_new_connections(rig, agent, stack):
    steer(rig, agent.run("old", **NAT, ports="2000-2999"))
    before = rig.connect(stack)
    edit(rig, agent, NAT | {"ports": "3000-3999"})
    assert talks(before) and rig.connect(stack)[1].getpeername()[1] // 1000 == 3


def start_calling(rig, stack, to, port=0):
    client = rig.socket(stack, A, port=port)
    client.setblocking(False)
    client.connect_ex((to, 80))
    client.settimeout(stretched(5))
    return client


def connected(client):
    return bool(select.select([], [client], [], stretched(10))[1])


@EACH
def test_a_syn_that_passed_both_instances_opens_one_connection(rig, agent, stack, vnf, to):
    old, new = (agent.run(name, **vnf) for name in ("old", "new"))
    listener = listen(rig, stack, B)
    agent.copy_state("old", "new")
    steer(rig, old)
    drop_from_servers("tcp")
    with mirror_behind(agent):
        client = start_calling(rig, stack, to)
        with rig.hosts[B].entered():
            wait_until(lambda: run("ss", "-Htn", "state", "syn-recv"), "the first SYN")
        steer(rig, new)
        assert connected(client)
        connection = client, stack.enter_context(listener.accept()[0])
    agent.finish("old", "new")
    assert talks(connection)


@EACH
def test_ports_are_used_again_while_the_mirror_is_behind(rig, agent, stack, vnf, to):
    old, new = (agent.run(name, **vnf) for name in ("old", "new"))
    steer(rig, old)
    listener = listen(rig, stack, B)
    first, server = call(rig, stack, [listener], to)
    port = first.getsockname()[1]
    with timeout_in_old(agent, "tcp_timeout_close", 100):
        first.close()
        with pytest.raises(ConnectionResetError):
            server.recv(1)
    agent.copy_state("old", "new")
    steer(rig, new, old)
    with mirror_behind(agent):
        client = start_calling(rig, stack, to, port)
        if vnf is not NAT:  # which has chosen another port, so the answer waits
            assert connected(client)
            drop_from_servers("tcp,tcp_flags=+syn")  # the server's own second try
    assert talks((client, stack.enter_context(listener.accept()[0])))
    agent.finish("old", "new")
    assert seconds_left(agent, "new", client) > 200


@contextmanager
def client_withholds(rig, packets):
    chain = f"chain output {{ type filter hook output priority 0; {packets} drop; }}"
    with rig.hosts[A].entered():
        run("nft", "-f", "-", stdin=f"table ip withhold {{ {chain}; }}")
    try:
        yield
    finally:
        with rig.hosts[A].entered():
            run("nft", "delete table ip withhold")


def table_reader(agent, instance):
    """Unlike `entry`, it works while the agent is stopped."""
    pid = str(agent.entry(instance)["pid"])
    return lambda: run("nsenter", "-n", "-t", pid, "conntrack", "-L", "-p", "tcp")


@pytest.mark.parametrize("ending", ["reset", "time-wait"])
@pytest.mark.parametrize(("vnf", "to"), [(NAT, B), (BALANCER, SERVICE)], ids=["nat", "lb"])
def test_an_ack_does_not_take_a_closed_connections_translation(rig, agent, stack, vnf, to, ending):
    old, new = (agent.run(name, **vnf) for name in ("old", "new"))
    steer(rig, old)
    listeners = [listen(rig, stack, address) for address in (B, B2)]
    first = call(rig, stack, listeners, to)
    port = first[0].getsockname()[1]
    if ending == "time-wait":
        for end, other in (first, first[::-1]):
            end.shutdown(socket.SHUT_WR)
            assert not other.recv(1)
    first[0].close()
    wait_until(lambda: {"CLOSE", "TIME_WAIT"} & set(table_reader(agent, "old")().split()), "an end")
    agent.copy_state("old", "new")
    with mirror_behind(agent):
        with client_withholds(rig, "tcp flags & syn == 0"):
            client = start_calling(rig, stack, to, port)
            assert connected(client)
            steer(rig, new)
        client.send(b"?")
        wait_until(lambda: retransmissions(client) or has_input(client), "a second try or a reset")
    assert not has_input(client)
    [ready], _, _ = select.select(listeners, [], [], stretched(5))
    server = stack.enter_context(ready.accept()[0])
    agent.finish("old", "new")
    assert server.recv(1) == b"?" and talks((client, server))


def has_input(end):
    return bool(select.select([end], [], [], 0)[0])


@pytest.mark.parametrize(
    ("withheld", "state"),
    [("tcp flags rst", "SYN_SENT"), ("tcp flags syn numgen inc mod 99 != 0", "CLOSE")],
    ids=["before-reset", "after-reset"],
)
def test_late_news_of_a_failed_handshake_spares_the_next(rig, agent, stack, withheld, state):
    """A server that still holds these ports answers a SYN with an ACK, which the client resets."""
    old, new = (agent.run(name, type="firewall") for name in ("old", "new"))
    steer(rig, old)
    listener = listen(rig, stack, B)
    first, _ = call(rig, stack, [listener], B)
    port = first.getsockname()[1]
    with client_withholds(rig, "tcp flags & rst == rst"):
        first.close()
    agent.inside("old", "conntrack", "-F")
    agent.copy_state("old", "new")
    table = table_reader(agent, "old")
    with mirror_behind(agent):
        with client_withholds(rig, withheld):
            client = start_calling(rig, stack, B, port)
            wait_until(lambda: state in (held := table()) and "UNREPLIED" not in held, "the ACK")
            steer(rig, new)
        assert connected(client)
        connection = client, stack.enter_context(listener.accept()[0])
    wait_until(lambda: "ESTABLISHED" in table(), "the mirror")
    assert seconds_left(agent, "new", client) > 200
    agent.finish("old", "new")
    assert talks(connection)


def test_a_connection_that_opens_while_news_is_under_way_stays(rig, agent, stack):
    def watch(name):
        sandbox = SimpleNamespace(entered=partial(namespace_of, agent.entry(name)["pid"]))
        record = SimpleNamespace(vnf=SimpleNamespace(behaviour=None))
        vnf = SimpleNamespace(sandbox=sandbox, record=record, outside=())
        return ConntrackTable(vnf, SimpleNamespace(covers=lambda *_: True), print, stack).listen()

    old, new = (agent.run(name, type="firewall") for name in ("old", "new"))
    source, target = watch("old"), watch("new")
    steer(rig, old)
    listener = listen(rig, stack, B)
    first, server = call(rig, stack, [listener], B)
    port = first.getsockname()[1]
    news = source.changes()
    first.close()
    wait_until(lambda: has_input(server), "the reset")
    steer(rig, new)
    connection = start_calling(rig, stack, B, port), stack.enter_context(listener.accept()[0])
    target.take(news[:1])  # the deletion that makes room for the first connection
    assert talks(connection) and target.changes()


def test_of_two_translations_the_one_that_is_answered_stays(rig, agent, stack):
    old, new = (agent.run(name, **NAT) for name in ("old", "new"))
    listener = listen(rig, stack, B)
    agent.copy_state("old", "new")
    tables = [table_reader(agent, name) for name in ("old", "new")]
    steer(rig, old)
    drop_from_servers("tcp")
    with mirror_behind(agent):
        client = start_calling(rig, stack, B)
        wait_until(tables[0], "the first SYN")
        run("ovs-ofctl", "mod-flows", "rig", f"ip,in_port=1,actions={new[0]}")
        run("ovs-appctl", "revalidator/purge")
        wait_until(tables[1], "the second SYN")
    steer(rig, new, old)
    connection = client, stack.enter_context(listener.accept()[0])
    agent.finish("old", "new")
    steer(rig, new)
    assert talks(connection)


def test_connections_that_closed_long_ago_are_not_copied(rig, agent, stack):
    for name in ("old", "new"):
        agent.run(name, type="firewall")
    for port, (state, left) in enumerate(
        (("TIME_WAIT", 100), ("TIME_WAIT", 200), ("FIN_WAIT", 99))
    ):
        line = f"-I -p tcp -s {A} -d {B} --sport 1 --dport {port + 1} --state {state} -t {left}"
        agent.inside("old", "conntrack", *line.split())
    agent.copy_state("old", "new")
    agent.finish("old", "new")
    table = agent.inside("new", "conntrack", "-L")
    assert [f"sport=1 dport={port} " in table for port in (1, 2, 3)] == [False, True, True]


def test_a_mirror_that_is_behind_sends_only_the_last_state(rig, agent, stack):
    old, new = (agent.run(name, **NAT) for name in ("old", "new"))
    steer(rig, old)
    listeners = [listen(rig, stack, B)]
    agent.copy_state("old", "new")
    with mirror_behind(agent):
        connections = [call(rig, stack, listeners, B) for _ in range(10)]
    assert agent.finish("old", "new") < 10 * 400  # all three events take over 500 bytes
    steer(rig, new)
    assert all(map(talks, connections))


def test_a_large_copy_is_not_sent_back(rig, agent, tmp_path):
    for name in ("old", "new"):
        agent.run(name, type="firewall")
    line = f"-I -p udp -s {A} -d {B} --sport 1 --dport {{}} -t 1000 -u SEEN_REPLY\n"
    (tmp_path / "table").write_text("".join(map(line.format, range(1, 20_001))))
    agent.inside("old", "conntrack", "--load-file", str(tmp_path / "table"))
    assert agent.copy_state("old", "new") > 20_000 * 100
    assert agent.finish("old", "new") == 0
    assert int(agent.inside("new", "conntrack", "-C")) == 20_000
