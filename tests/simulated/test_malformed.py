"""Seeded nonsense from hosts and switches."""

import random
import resource
import socket
import struct

import pytest

from ppdc_controller.control.fabric import frames
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.steering.wiring import Port
from tests.support.network import MANUAL
from tests.support.simulated import BARRIER, ERROR, MULTIPART, PACKET_IN, Switch
from tests.support.simulated_rig import running, tables

PORT_STATUS = 12


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    config = {**MANUAL, "limits": {"packet_ins": 100_000}}  # so that every frame is looked at
    with running(tmp_path_factory.mktemp("malformed"), config) as pair:
        # A parser that loops must fail the test, not exhaust the machine.
        resource.prlimit(pair[0].process.pid, resource.RLIMIT_DATA, (2**31, 2**31))
        yield pair


def damaged(chance, data):
    data = bytearray(data)
    for _ in range(chance.randrange(4) if data else 0):
        data[chance.randrange(len(data))] = chance.choice([0, 255, chance.randrange(256)])
    return bytes(data[: chance.choice([None, chance.randrange(len(data) + 1)])])


def bad_frame(chance, mac, ip):
    """Broken in some way; with a sound sender it would be a host, not nonsense."""
    ethernet = b"\xff" * 6 + mac
    arp = ethernet + bytes.fromhex("08060001080006040001") + mac + ip + bytes(6) + ip
    ipv4 = ethernet + b"\x08\x00\x45" + bytes(11) + ip + chance.randbytes(4)
    nobody = chance.choice([bytes(4), b"\xff" * 4, b"\x7f\0\0\1", b"\xe0\0\0\1"])
    return chance.choice(
        [
            chance.randbytes(chance.randrange(200)),
            ethernet + chance.choice([b"\x08\x06", b"\x88\xcc", b"\x81\0"]) + chance.randbytes(90),
            arp[: chance.randrange(len(arp))],
            ipv4[: chance.randrange(len(ipv4))],
            arp.replace(ip, nobody),
            ipv4.replace(ip, nobody),
            arp.replace(mac, b"\x01" + mac[1:]),
            damaged(chance, frames.lldp(Port(1, 1), b"not the secret")),
        ]
    )


def has_heard(rig, network, switch):
    polls = switch.polls
    wait_until(lambda: switch.polls >= polls + 2, "the controller to catch up")
    wait_ready(rig.api, **network.size)


def test_malformed_frames_change_nothing(shared):
    rig, network = shared
    chance, before = random.Random(1), (rig.state(), tables(network))
    switch, port = network.hosts["h1"]
    for _ in range(3000):
        at = chance.choice([port, port, port, *switch.peers, 0, 77, 0xFFFFFFFE])
        table = chance.choice([0, 0, 0, 2, 5, chance.randrange(256)])
        frame = bad_frame(chance, *switch.hosts[port])
        network.do(switch.packet_in, at, frame, table, chance.getrandbits(64))
    has_heard(rig, network, switch)
    assert "Traceback" not in rig.log
    assert (rig.state(), tables(network)) == before
    assert (switch.disconnections, switch.counters()) == (0, 0)


class Babbler(Switch):
    """Damages its answers, or sends the wrong kind of answer."""

    def __init__(self, seed):
        super().__init__(f"bad{seed}", 1000 + seed)
        self.chance, self.sound = random.Random(seed), 2 + seed  # messages before it starts
        self.hosts[1] = b"\x02\x09\0\0\0\1", b"\x0a\x09\0\1"

    def send(self, kind, xid, body=b""):
        self.sound -= 1
        if self.sound < 0 and self.chance.random() < 0.5:
            kind = self.chance.choice([kind, kind, ERROR, BARRIER + 1, MULTIPART + 1])
            body = damaged(self.chance, body)
        super().send(kind, xid, body)

    def babble(self):
        chance = self.chance
        for _ in range(20):
            kind = chance.choice([PACKET_IN, PORT_STATUS, MULTIPART + 1, chance.randrange(7, 40)])
            flow_stats = struct.pack("!HH4x", 1, 0) + bytes(48) + struct.pack("!HH4x", 1, 4)
            body = chance.choice([chance.randbytes(chance.randrange(100)), bytes(72), flow_stats])
            Switch.send(self, kind, chance.getrandbits(32), damaged(chance, body))


def test_malformed_openflow_harms_only_the_switch_that_sends_it(shared):
    rig, network = shared
    before = rig.state(), tables(network)
    babblers = [Babbler(seed) for seed in range(16)]
    tasks = [network.connect(each) for each in babblers]
    for _ in range(3):
        polls = (edge := network.hosts["h1"][0]).polls
        wait_until(lambda n=polls: edge.polls > n, "a poll")
        network.do(lambda: [each.babble() for each in babblers])
    assert all(each.connections for each in babblers)
    network.do(lambda: [task.cancel() for task in tasks])
    has_heard(rig, network, edge)
    assert "Traceback" not in rig.log
    assert "sent a malformed OpenFlow message" in rig.log
    assert not any(switch.disconnections for switch in network.switches.values())
    wait_until(lambda: (rig.state(), tables(network)) == before, "the state of before", 10)


@pytest.mark.parametrize(
    ("kind", "body"),
    [
        (0, struct.pack("!HH4x", 9, 0)),
        (MULTIPART + 1, struct.pack("!H6x48xHH4x", 1, 1, 4)),
        (MULTIPART + 1, struct.pack("!H6xH46xHH4xHH4x", 1, 64, 1, 4, 1, 0)),
        (MULTIPART + 1, struct.pack("!H6xH6x16x", 7, 24)),
    ],
    ids=["hello element", "rule", "instruction", "bucket"],
)
def test_an_entry_of_no_length_does_not_hang_the_controller(shared, kind, body):
    rig = shared[0]
    with socket.create_connection(rig.address, 10) as connection:
        connection.sendall(struct.pack("!BBHI", 4, kind, 8 + len(body), 1) + body)
        while connection.recv(100):  # until it hangs up
            pass
    assert rig.api.get("/status")["ready"]
