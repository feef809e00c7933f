"""Frees a balancer's UDP flows from a backend that is dead.

Each datagram renews its flow's translation, which no rule can delete. So the balancer logs and
drops such a datagram, and the agent deletes the translation and sends the datagram in again.
"""

import errno
import logging
import select
import socket
import threading
from contextlib import ExitStack, suppress

from ppdc_controller.agent.netlink import Netlink, attribute, fields, request
from ppdc_controller.agent.runtime.sandbox import Sandbox

log = logging.getLogger("ppdc")

STRANDED_GROUP = 100
"""The log group of datagrams whose flow is tied to a dead backend."""
_PACKET, _CONFIGURE, _DELETE = 0x400, 0x401, 0x102
_BIND = attribute(1, b"\x01")
_PAYLOAD, _ETHERNET = 9, 16
_ETH_IP = 0x0800
_MOST_READS = 1000


def free_stranded_flows(sandbox: Sandbox, ingress: str) -> None:
    """Goes on in a thread until the instance ends. `ingress` is the switch's end of that port."""
    with ExitStack() as stack:
        wire = stack.enter_context(socket.socket(socket.AF_PACKET, socket.SOCK_RAW))
        with sandbox.entered():
            refused, table = stack.enter_context(Netlink()), stack.enter_context(Netlink())
        refused.change([request(_CONFIGURE, socket.AF_UNSPEC, _BIND, 0, STRANDED_GROUP)])
        refused.setblocking(False)
        sockets = stack.pop_all()

    def serve() -> None:
        poll = select.poll()
        for each in (refused, sandbox.handle):
            poll.register(each, select.POLLIN)
        with sockets:  # they keep the namespace alive
            while poll.poll() and not sandbox.ended():
                try:
                    frames = _forget(refused, table)
                except OSError as error:
                    log.warning("a UDP flow could not leave its dead backend: %s", error)
                    continue
                for frame in frames:
                    with suppress(OSError):  # too long, if it came in fragments
                        wire.sendto(frame, (ingress, _ETH_IP))

    threading.Thread(target=serve, daemon=True).start()


def _forget(refused: Netlink, table: Netlink) -> list[bytes]:
    """Reads on after each deletion, or a datagram still queued would undo the next translation."""
    frames, deleted = [], set()
    for _ in range(_MOST_READS):
        try:
            records = [fields(each.body) for each in refused.read() if each.kind == _PACKET]
        except OSError as error:
            if error.errno not in (errno.EAGAIN, errno.ENOBUFS):
                raise
            break
        for record in (each for each in records if each.keys() >= {_PAYLOAD, _ETHERNET}):
            frames.append(record[_ETHERNET] + record[_PAYLOAD])
            if (flow := _original_tuple(record[_PAYLOAD])) not in deleted:
                deleted.add(flow)
                table.change([request(_DELETE, socket.AF_INET, flow)])
    return frames


def _original_tuple(packet: bytes) -> bytes:
    """As conntrack names the connection of an IPv4 packet that has ports."""
    ports = packet[4 * (packet[0] & 15) :]
    addresses = attribute(1, packet[12:16]) + attribute(2, packet[16:20])
    protocol = attribute(1, packet[9:10]) + attribute(2, ports[:2]) + attribute(3, ports[2:4])
    ends = attribute(1, addresses, nested=True) + attribute(2, protocol, nested=True)
    return attribute(1, ends, nested=True)
