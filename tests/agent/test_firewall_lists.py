"""A firewall's `allow`, and lists that are long enough to become maps."""

import random
import socket
from collections import Counter
from ipaddress import ip_address, ip_network

import pytest

from ppdc_controller.lab.system import wait_until
from tests.support.agent_rig import A6, B2, B6, B62, A, B, family, talks

DNS = {"protocol": "udp", "dst_port": 53}
WEB = {"protocol": "tcp", "dst_port": 443}


def drops(agent, instance="fw"):
    return Counter(agent.counters()[instance].rules)


def udp_pair(rig, stack, src=A, dst=B):
    client = rig.socket(stack, src, socket.SOCK_DGRAM)
    server = rig.socket(stack, dst, socket.SOCK_DGRAM, 53)
    client.connect((dst, 53))
    server.connect(client.getsockname())
    return client, server


@pytest.mark.parametrize(("src", "dst", "denied"), [(A, B, B2), (A6, B6, B62)])
def test_only_what_is_allowed_passes_with_its_replies_and_errors(
    rig, agent, stack, src, dst, denied
):
    rig.steer(agent.run("fw", type="firewall", allow=[WEB, DNS], deny=[{"dst": denied}]))
    assert rig.datagrams(stack, 2, dst, 53, size=4000) == 2
    assert talks(rig.connect(stack, src, dst, port=443))
    client, server = udp_pair(rig, stack, src, dst)
    assert talks((client, server))
    server.close()
    client.send(b"anybody?")
    with pytest.raises(ConnectionRefusedError):
        client.recv(1)
    assert not drops(agent)["allow"]
    assert rig.datagrams(stack, 1, denied, 53, timeout=0.1) == 0
    assert rig.datagrams(stack, 1, dst, 54, size=4000, timeout=0.1) == 0
    with rig.hosts[src].entered():
        raw = stack.enter_context(socket.socket(family(src), socket.SOCK_RAW, 253))
    raw.sendto(b"\0\x35\0\x35" * 4, (dst, 0))  # 53, where ports would be
    wait_until(lambda: (drops(agent)["allow"], drops(agent)["deny[0]"]) == (2, 1), "the counts")


def test_a_withdrawn_allowance_ends_its_connections(rig, agent, stack):
    rig.steer(agent.run("old", type="firewall", allow=[WEB, DNS]))
    web, dns = rig.connect(stack, port=443), udp_pair(rig, stack)
    assert talks(dns)
    for name, allow in (("narrow", [DNS]), ("closed", [])):
        ports = agent.run(name, type="firewall", allow=allow)
        agent.copy_state("old", name)
        rig.steer(ports)
        assert not talks(web, timeout=0.1)
        assert talks(dns) if allow else not talks(dns, timeout=0.1)


def test_a_reply_that_overtakes_its_state_in_a_move_is_not_lost(rig, agent, stack):
    old, new = (agent.run(name, type="firewall", allow=[DNS]) for name in ("old", "new"))
    agent.copy_state("old", "new")
    rig.steer(old, new)
    for _ in range(30):
        client, server = udp_pair(rig, stack)
        assert talks((client, server))
        server.close()


def draw(rng, ports):
    """Entries that repeat, nest, touch and cross each other."""
    prefixes = rng.choice([[B, B2, "10.9.0.2/31", "10.0.0.0/8"], [B6, B62, "fd09::/64"], [None]])
    low = rng.choice(ports)
    entry = {"protocol": rng.choice(["udp", "udp", "tcp"]), "dst": rng.choice(prefixes)}
    entry["dst_port"] = f"{low}-{low + rng.choice([0, 0, 1, 4])}"
    return entry | ({"src_port": rng.choice(["900-999", "1000-2000"])} if low % 3 else {})


def first_match(entries, dst, port):
    for number, entry in enumerate(entries):
        low, high = map(int, entry.get("dst_port", "0-65535").split("-"))
        if (
            entry.get("protocol", "udp") == "udp"
            and low <= port <= high
            and entry.get("src_port") != "1000-2000"
            and (not entry["dst"] or ip_address(dst) in ip_network(entry["dst"]))
        ):
            return number
    return None


def test_long_lists_with_overlaps_decide_and_count_by_the_first_match(rig, agent, stack):
    rng, ports = random.Random(1), range(2000, 2100)
    deny = [draw(rng, ports) for _ in range(120)]
    deny += [{"dst": f"10.9.{n}.3"} for n in range(10)]
    allow = [draw(rng, ports) for _ in range(300)] + [{"dst": f"fd09::{n}"} for n in range(3, 20)]
    rig.steer(agent.run("fw", type="firewall", allow=allow, deny=deny))
    assert agent.inside("fw", "nft", "-t", "list", "ruleset").count("vmap") >= 8
    senders = {family(at): rig.socket(stack, at, socket.SOCK_DGRAM, 999) for at in (A, A6)}
    expected = Counter()
    for dst in (B, B2, B6, B62):
        for port in ports:
            with rig.socket(stack, dst, socket.SOCK_DGRAM, port) as receiver:
                senders[family(dst)].sendto(b"?", (dst, port))
                if (denial := first_match(deny, dst, port)) is not None:
                    expected[f"deny[{denial}]"] += 1
                elif first_match(allow, dst, port) is None:
                    expected["allow"] += 1
                else:
                    assert receiver.recv(1) == b"?"
    assert len(expected) > 30 and expected["allow"] and expected.total() < 350
    wait_until(lambda: drops(agent) >= expected, "the counts")
    assert drops(agent) - expected - Counter(invalid=drops(agent)["invalid"]) == Counter()
