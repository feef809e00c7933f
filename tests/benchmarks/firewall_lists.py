"""What a firewall's long lists cost: the rate through 1,000 entries beside that through one.

Datagrams go straight into the instance, so the kernel filters each within the sender's call and
no switch dilutes the figure.
"""

import socket
import statistics
import struct
import time
from contextlib import ExitStack

from ppdc_controller.lab.openvswitch import open_vswitch, vsctl
from tests.benchmarks.report import Report, timed
from tests.support.agent_rig import agent_on_a_rig
from tests.support.network import require_private_network

ROUNDS, PACKETS, ENTRIES, TARGET = 41, 5000, 1000, 0.9
PASSING = {"protocol": "udp", "dst": "10.9.0.2", "dst_port": 9}
OTHERS = [
    {"protocol": "udp", "dst": f"10.{10 + n // 250}.{n % 250}.0/24", "dst_port": f"{n}-{n + 9}"}
    for n in range(ENTRIES)
]
LISTS = {
    "deny": (OTHERS[:1], OTHERS),
    "allow": ([PASSING], [*OTHERS[1:], PASSING]),
}


def frame():
    header = struct.pack("!BBHIBBH8B", 0x45, 0, 46, 0, 64, 17, 0, 10, 9, 0, 1, 10, 9, 0, 2)
    checksum = 0xFFFF - sum(struct.unpack("!10H", header)) % 0xFFFF
    header = header[:10] + struct.pack("!H", checksum) + header[12:]
    ethernet = bytes.fromhex("020000000002 020000000001 0800")
    return ethernet + header + struct.pack("!4H", 999, 9, 26, 0) + bytes(18)


def rate(link):
    data, started = frame(), time.thread_time()
    for _ in range(PACKETS):
        link.send(data)
    return PACKETS / (time.thread_time() - started)


def start(agent, stack, name, **keys):
    """A socket on the instance's ingress, and the seconds that it took to start."""
    before = set(socket.if_nameindex())
    _, seconds = timed(lambda: agent.run(name, type="firewall", **keys))
    egress, ingress = sorted(port for _, port in set(socket.if_nameindex()) - before)
    vsctl("del-port", egress, "--", "del-port", ingress)
    link = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
    link.bind((ingress, 0))
    return link, seconds


def main():
    require_private_network()
    report = Report()
    with open_vswitch() as ovs, ExitStack() as stack:
        agent = agent_on_a_rig(stack, ovs.datapath)
        for key, (one, many) in LISTS.items():
            short, _ = start(agent, stack, f"{key}-one", **{key: one})
            long, seconds = start(agent, stack, f"{key}-many", **{key: many})
            share = statistics.median(rate(long) / rate(short) for _ in range(ROUNDS))
            figure = f"{share:.0%} of one entry's packet rate; starts in {seconds:.2f} s"
            report.row(f"{key}, {ENTRIES:,} entries", figure, f"{TARGET:.0%}", share >= TARGET)
        assert all(each.packets_out >= ROUNDS * PACKETS for each in agent.counters().values())
    report.exit()


if __name__ == "__main__":
    main()
