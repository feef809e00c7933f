"""Capture every switch port at once, and rebuild the walk of each marked packet."""

import ctypes
import itertools
import os
import socket
import struct
from collections import defaultdict
from contextlib import ExitStack, suppress
from typing import NamedTuple

import networkx as nx

from ppdc_controller.agent.queues import SO_RCVBUFFORCE
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import LABEL

ETH_P_ALL = 3
SOL_PACKET, PACKET_STATISTICS = 263, 6
SO_ATTACH_FILTER = 26
# TCP carries no label, and at full speed it would fill the socket faster than it can be read.
_ALL_BUT_TCP = [  # classic BPF: the operation, the jumps if true and false, and the operand
    (0x28, 0, 0, 12),  # the EtherType
    (0x15, 0, 2, 0x0800),
    (0x30, 0, 0, 23),  # the protocol
    (0x05, 0, 0, 4),
    (0x15, 0, 5, 0x8100),
    (0x28, 0, 0, 16),  # the same two behind a tag
    (0x15, 0, 3, 0x0800),
    (0x30, 0, 0, 27),
    (0x15, 0, 1, socket.IPPROTO_TCP),
    (0x06, 0, 0, 0),  # drop
    (0x06, 0, 0, 0xFFFF),  # keep
]
FRAGMENT = 1480  # bytes after the IP header


class Wire:
    """One packet socket on all interfaces. Its single queue keeps a packet's hops in order."""

    def __init__(self, lab):
        self._hosts = set(lab.hosts)
        self._ports = {name: (switch, peer) for name, switch, peer in lab.ports()}
        self._crossings = defaultdict(lambda: defaultdict(list))
        self.vnf_ports = defaultdict(list)  # by (mark, number), as of the last `crossings`
        self._socket = socket.socket(socket.AF_PACKET, socket.SOCK_RAW, socket.htons(ETH_P_ALL))
        self._socket.setsockopt(socket.SOL_SOCKET, SO_RCVBUFFORCE, 1 << 28)
        program = ctypes.create_string_buffer(
            b"".join(struct.pack("HBBI", *step) for step in _ALL_BUT_TCP)
        )
        pointer = struct.pack("HP", len(_ALL_BUT_TCP), ctypes.addressof(program))
        self._socket.setsockopt(socket.SOL_SOCKET, SO_ATTACH_FILTER, pointer)
        self._socket.setblocking(False)
        self._missed()  # a burst can fill the default buffer before it is enlarged

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self._socket.close()

    def crossings(self, mark):
        """For each packet number of a mark, the links crossed so far, as (from, to) in order."""
        with suppress(BlockingIOError):
            while True:
                frame, (interface, _, direction, *_) = self._socket.recvfrom(128)
                if not (label := _label(frame)):
                    continue
                if interface in self._ports:
                    self._record(label, *self._ports[interface], direction)
                else:
                    self.vnf_ports[label].append(interface)
        missed = self._missed()
        assert not missed, f"the capture missed {missed} frames"
        return dict(self._crossings[mark])

    def _missed(self):
        """Frames that found the buffer full since the last call."""
        return struct.unpack("II", self._socket.getsockopt(SOL_PACKET, PACKET_STATISTICS, 8))[1]

    def _record(self, label, switch, peer, direction):
        mark, number = label
        if direction == socket.PACKET_OUTGOING:
            self._crossings[mark][number].append((switch, peer))
        elif peer in self._hosts:  # Between switches the sending side has recorded it.
            self._crossings[mark][number].append((peer, switch))


def _label(frame):
    """The (mark, number) that starts a UDP payload, under any VLAN tags."""
    offset = 12
    while frame[offset : offset + 2] == b"\x81\x00":
        offset += 4
    ethertype, packet = frame[offset : offset + 2], frame[offset + 2 :]
    if ethertype == b"\x08\x00" and len(packet) >= 28 + LABEL.size and packet[9] == 17:
        return LABEL.unpack_from(packet, 28)
    return None


def probe(lab, pairs):
    """Send one packet for each (src, dst), from a new port, and return the links it crossed."""
    mark = os.urandom(8)
    with Wire(lab) as wire, ExitStack() as senders:
        for number, (src, dst) in enumerate(pairs):
            with lab.open_socket(dst) as receiver:
                receiver.bind((lab.ip(dst), 0))
                receiver.settimeout(5)
                sender = senders.enter_context(lab.open_socket(src))
                sender.sendto(LABEL.pack(mark, number), receiver.getsockname())
                try:
                    receiver.recv(LABEL.size)
                except TimeoutError:
                    links = wire.crossings(mark).get(number)
                    raise AssertionError(f"{src} to {dst} was lost after {links}") from None
        crossings = wire.crossings(mark)
    return [crossings[number] for number in range(len(pairs))]


class Journey(NamedTuple):
    arrived: bool
    walks: list  # the links that each fragment crossed
    vnf_ports: list  # the interfaces by which the first fragment entered and left real VNFs


def send(lab, src, dst, src_port=0, dst_port=0, fragments=1, patience=5, hops=0):
    """Follow one UDP datagram, whose fragments are each labelled as if they were packets.

    One that is to be dropped on the way gets all the time it needs for its first `hops` links.
    """
    mark = os.urandom(8)
    labels = [LABEL.pack(mark, number) for number in range(fragments)]
    payload = b"".join(label.ljust(FRAGMENT) for label in labels[:-1]) + labels[-1].ljust(64)
    with Wire(lab) as wire, lab.open_socket(src) as sender, lab.open_socket(dst) as receiver:
        sender.bind((lab.ip(src), src_port))
        receiver.bind((lab.ip(dst), dst_port))
        receiver.settimeout(patience)
        sender.sendto(payload, receiver.getsockname())
        wait_until(
            lambda: all(len(wire.crossings(mark).get(n, ())) >= hops for n in range(fragments)),
            f"the first {hops} links",
        )
        arrived = False
        with suppress(TimeoutError):
            arrived = receiver.recv(1 << 16) == payload
        crossings = wire.crossings(mark)
    walks = [crossings.get(number, []) for number in range(fragments)]
    return Journey(arrived, walks, wire.vnf_ports[mark, 0])


def check_journey(lab, stops, **how):
    """A datagram from the first stop arrives at the last, and all of it passed those between."""
    journey = send(lab, stops[0], stops[-1], **how)
    assert journey.arrived, f"expected {stops}, lost after {journey.walks}"
    for links in journey.walks:
        assert follows(lab.graph, links, stops), f"expected {stops}, captured {links}"
    return journey


def cost(graph, stops):
    """The hops of a shortest walk through these nodes in order."""
    return sum(nx.shortest_path_length(graph, *leg) for leg in itertools.pairwise(stops))


def follows(graph, links, stops):
    """Whether the links form one unbroken walk through the stops, each leg a shortest path."""
    walk = [stops[0], *(to for _, to in links)]
    return (
        links == list(itertools.pairwise(walk))
        and len(links) == cost(graph, stops)
        and all(walk[cost(graph, stops[: i + 1])] == stop for i, stop in enumerate(stops))
    )


def check_paths(lab, switches, pairs=None):
    """Packets between these pairs (default: all) pass the switches in order on shortest paths."""
    pairs = pairs or list(itertools.permutations(lab.hosts, 2))
    walks = probe(lab, pairs)
    for (src, dst), links in zip(pairs, walks, strict=True):
        stops = [src, *switches, dst]
        assert follows(lab.graph, links, stops), f"expected {stops}, captured {links}"
    return walks
