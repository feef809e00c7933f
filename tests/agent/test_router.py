"""Programs that route, and the connections that the kernel tracks for any program."""

import re
import socket
import struct
from pathlib import Path

import pytest
import yaml

from ppdc_controller.agent.system import namespace_of, run
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf.driver import DriverError
from tests.support.agent_rig import (
    A6,
    B2,
    B6,
    B62,
    DPID,
    MACS,
    A,
    B,
    retransmissions,
    talks,
    transfer,
)

RECIPE = Path(__file__).parents[2] / "examples/router-agent.yaml"
FORWARD = "echo 1 | tee /proc/sys/net/ipv4/ip_forward /proc/sys/net/ipv6/conf/all/forwarding"
BRIDGE = """ip link add wire type bridge mcast_snooping 0
for port in ingress egress; do
    ip link set $port master wire; ip link set $port type bridge_slave learning off
done
ip link set wire arp off up"""
STATEFUL = """chain forward { type filter hook forward priority 0; policy drop;
    ether type 0x88b5 accept; ct state established accept; tcp flags syn accept; }"""
HAS_BR_NETFILTER = Path("/proc/sys/net/bridge").exists()
TRACKING_BRIDGE = f"nft 'table {'inet' if HAS_BR_NETFILTER else 'bridge'} t {{ {STATEFUL}; }}'"
TRANSLATING = f"""nft 'table inet t {{ {STATEFUL}
    chain zone {{ type filter hook prerouting priority raw; ct zone set 7; }}
    chain to {{ type nat hook prerouting priority dstnat;
        tcp dport 80 ct mark set 5 dnat ip to {B}:8080; tcp dport 80 dnat ip6 to [{B6}]:8080; }}
    chain from {{ type nat hook postrouting priority srcnat;
        meta l4proto tcp snat ip to {A}:1-999 random; }}; }}'"""
HOOKS = {
    "save": ["sh", "-c", "echo $PPDC_PHASE"],
    "restore": ["sh", "-c", 'cat >>"$PPDC_DIR/restored"'],
}
DRAINING = {"accept": ["true"], "connections": ["echo", "0"]}


def shell(*lines, **keys):
    return {"run": ["sh", "-ec", "\n".join([*lines, "exec sleep infinity"])], **keys}


PROGRAMS = {
    **yaml.safe_load(RECIPE.read_text())["programs"],
    "plain": shell(FORWARD),
    "late": shell('until [ -e "$PPDC_DIR/go" ]; do sleep 0.02; done', FORWARD),
    "translating": shell(TRANSLATING, FORWARD),
    "bridge": shell(BRIDGE, **HOOKS),
    "tracking": shell(TRACKING_BRIDGE, BRIDGE, **HOOKS, **DRAINING),
}


@pytest.fixture(scope="module")
def agent_programs():
    return PROGRAMS


def start(agent, name, program="rt", attach="router", **keys):
    return agent.run(name, type="command", program=program, attach=attach, **keys)


def both_ways(rig, ports):
    """As a symmetric chain does, which also delivers what the instance says itself."""
    rig.steer(ports, ports[::-1])
    for port, host in zip(ports, (1, 2), strict=True):
        run("ovs-ofctl", "add-flow", "rig", f"priority=1,in_port={port},actions={host}")


def own_folder(agent, name):
    return Path(re.findall("its records are in (.*)", agent.log.read_text())[-1], name, "own")


def ping(rig, source, *words):
    with rig.hosts[source].entered():
        return run("ping", "-n", "-c1", "-W5", *words, check=False)


def outside_of(ports):
    find = ("ovs-vsctl", "--bare", "--columns=name", "find", "interface")
    return [run(*find, f"ofport={port}").strip() for port in ports]


def test_the_recipe_routes_both_families_and_answers_as_a_router(rig, agent, stack):
    both_ways(rig, start(agent, "rt"))
    for near, far, router in ((A, B, "169.254.1.2"), (A6, B6, "fd70:7064:6300:.::2")):
        transfer(rig.connect(stack, near, far), 300_000)
        assert rig.datagrams(stack, 2, far, size=4000) == 2
        for src, dst in ((near, far), (far, near)):
            assert "ttl=63" in ping(rig, src, dst)
            assert re.search(f"From {router} icmp_seq=1 Time", ping(rig, src, "-t1", dst))
            with pytest.raises(ConnectionRefusedError):  # by the router: the server listens
                rig.connect(stack, src, dst, port=23)
    agent.inside("rt", "ip", "route", "add", B2, "via", "169.254.2.77", "mtu", "1300")
    assert "ttl=63" in ping(rig, A, B2)  # so the ARP for a next hop of its own was answered
    assert "mtu = 1300" in ping(rig, A, "-s1400", "-Mdo", B2)
    with rig.hosts[A].entered():
        run("ip", "route", "flush", "cache")
    agent.inside("rt", "ip", "route", "add", "prohibit", B62)
    assert "prohibited" in ping(rig, A6, B62)
    for gateway in ("169.254.1.1", "169.254.2.1", "fd70:7064:6300:2::1"):
        agent.inside("rt", "ping", "-c1", "-W5", gateway)


def test_each_frame_leaves_with_the_addresses_that_it_came_with(rig, agent, stack):
    """Also where one packet passes before and after a gateway, and waits in the router."""
    ingress, egress = outside_of(start(agent, "rt", "plain"))
    agent.inside("rt", "nft", "flush", "ruleset")
    link = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
    link.bind((egress, 0x86DD))
    link.settimeout(5)
    ends = b"".join(socket.inet_pton(socket.AF_INET6, each) for each in (A6, B6))
    client, server = (bytes.fromhex(mac.replace(":", "")) for mac in MACS)
    gateway, spare = bytes.fromhex("0200000009fe"), bytes.fromhex("0200000009fd")

    def frame(macs, ttl):
        return macs + struct.pack("!HIHBB", 0x86DD, 6 << 28, 1000, 59, ttl) + ends + bytes(1000)

    def passes(*sent):
        for macs, ttl in sent:
            link.sendto(frame(macs, ttl), (ingress, 0x86DD))
        assert [link.recv(2048) for _ in sent] == [frame(macs, ttl - 1) for macs, ttl in sent]

    for next_hop in (gateway, spare, gateway):
        passes((next_hop + client, 64))
    shaper = ["tc", "qdisc", "add", "dev", "egress", "root", "tbf", "rate", "400kbit"]
    agent.inside("rt", *shaper, "burst", "1600", "limit", "20000")
    passes(*[(gateway + client, 64), (server + gateway, 62)] * 3)


def test_nothing_passes_before_the_program_is_ready_or_after_its_end(rig, agent, stack):
    keys = {"type": "command", "attach": "router", "program": "late"}
    both_ways(rig, agent.start("rt", DPID, Vnf(name="f", **keys)))
    assert [rig.datagrams(stack, 2, far, timeout=0.2) for far in (B, B6)] == [0, 0]
    (own_folder(agent, "rt") / "go").touch()
    agent.probe("rt")
    assert rig.datagrams(stack, 2) == 2
    pid = agent.entry("rt")["pid"]
    with namespace_of(pid):  # a socket keeps the namespace, whose kernel would go on forwarding
        stack.enter_context(socket.socket())
    run("kill", "-KILL", str(pid))
    wait_until(lambda: not agent.entry("rt")["healthy"], "the verdict")
    wait_until(lambda: not rig.datagrams(stack, 2, timeout=0.2), "the traffic to stop", 10)


@pytest.mark.long
def test_a_program_that_never_forwards_is_told_what_to_do(agent):
    with pytest.raises(DriverError, match=r"must set net\.ipv4\.ip_forward=1"):
        start(agent, "rt", "late")


def test_a_routers_connections_move_with_no_hooks(rig, agent, stack):
    old, new, blank = (start(agent, name) for name in ("old", "new", "blank"))
    rules = agent.inside("new", "nft", "list", "ruleset")
    rig.steer(old, old[::-1])
    assert agent.copy_state("old", "new") == 0  # an empty table is mirrored all the same
    connections = []
    for there, back in ((old, old), (old, new), (new, old), (new, new)):
        rig.steer(there, back[::-1])
        for ends in ((A, B), (A6, B6)):
            connections.append(rig.connect(stack, *ends))
            assert [retransmissions(end) for end in connections[-1]] == [0, 0]  # of the handshake
        assert all(talks(each) for each in connections)
    rig.steer(old, new[::-1])
    transfer(connections[0], 1_000_000)  # many windows, of which each instance sees one side
    agent.finish("old", "new")
    agent.stop("old")
    rig.steer(new, new[::-1])
    assert all(talks(each) for each in connections)
    assert agent.inside("new", "nft", "list", "ruleset") == rules
    wait_until(lambda: agent.entry("new")["state_bytes"] >= 8 * 180, "all to be measured")
    rig.steer(blank, blank[::-1])
    assert not talks(connections[0], timeout=0.3)


def test_a_programs_translations_zones_and_marks_move(rig, agent, stack):
    old, new = (start(agent, name, "translating") for name in ("old", "new"))
    both_ways(rig, old)

    def connect(near, far):
        with rig.socket(stack, far, port=8080) as listener:
            listener.listen()
            client = rig.socket(stack, near)
            client.connect((far, 80))
            return client, stack.enter_context(listener.accept()[0])

    connections = [connect(A, B), connect(A6, B6)]
    assert connections[0][1].getpeername()[1] < 1000
    agent.copy_state("old", "new")
    connections += connect(A, B), connect(A6, B6)
    agent.finish("old", "new")
    agent.stop("old")
    both_ways(rig, new)
    assert all(talks(each) for each in connections)
    table = agent.inside("new", "cat", "/proc/net/nf_conntrack")
    assert table.count("mark=5 ") == table.count("zone=7 ") == 4


def test_a_wires_connections_move_together_with_what_its_hooks_save(rig, agent, stack):
    old, new = (start(agent, name, "tracking", "wire") for name in ("old", "new"))
    rig.steer(old)
    connections = [rig.connect(stack)]
    assert agent.copy_state("old", "new") > 100
    rig.steer(old, new)
    connections.append(rig.connect(stack))
    agent.finish("old", "new")
    rig.steer(new)
    assert all(talks(each) for each in connections)
    assert (own_folder(agent, "new") / "restored").read_text().split() == ["copy", "final"]


@pytest.mark.parametrize(("program", "keys"), [("bridge", {}), ("tracking", {"drain": 5})])
def test_no_mirror_where_nothing_is_tracked_or_connections_end(rig, agent, stack, program, keys):
    old, _ = (start(agent, name, program, "wire", **keys) for name in ("old", "new"))
    rig.steer(old)
    connection = rig.connect(stack)
    assert agent.copy_state("old", "new") == len("copy\n")
    assert "ppdc" not in agent.inside("new", "nft", "list", "ruleset")
    assert talks(connection)
    assert agent.finish("old", "new") == len("final\n")
    assert not agent.inside("new", "cat", "/proc/net/nf_conntrack")
