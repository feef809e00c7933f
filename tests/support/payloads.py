"""Frames on which the framework's packet parser loops or raises.

As a program, given a framework, it parses them and their mutations with the bounded parser.
"""

import random
import socket
import struct
import sys


def ipv4(protocol, body, src="10.0.0.1", dst="10.0.0.2"):
    header = struct.pack("!BxH4xBB2x", 0x45, 20 + len(body), 64, protocol)
    return b"\x08\x00" + header + socket.inet_aton(src) + socket.inet_aton(dst) + body


def tcp(port, payload, options=b""):
    words = 5 + len(options) // 4
    return struct.pack("!HH8xBBH4x", 40000, port, words << 4, 0x18, 512) + options + payload


def udp(port, payload):
    return struct.pack("!HHH2x", port, port, 8 + len(payload)) + payload


def ipv6(protocol, body):
    return b"\x86\xdd" + struct.pack("!IHBB32x", 6 << 28, len(body), protocol, 64) + body


_FLOW_STATS = struct.pack("!BBHIHH4x", 4, 19, 72, 1, 1, 0) + bytes(48) + b"\0\1\0\4" + bytes(4)
# Each starts at the EtherType.
BAD = {
    "OpenFlow of length 0": ipv4(6, tcp(6653, b"\x09\0\0\0\0\0\0\1")),
    "OpenFlow entry of length 0": ipv4(6, tcp(6633, _FLOW_STATS)),
    "TCP option of length 0": ipv4(6, tcp(80, b"x", b"\xfe\0\0\0")),
    "SCTP chunk of length 0": ipv4(132, bytes(12) + b"\x0b\0\0\0"),
    "BGP": ipv4(6, tcp(179, b"\xff" * 16 + b"\0\0\2" + b"\xff" * 20)),
    "Zebra": ipv4(6, tcp(2600, b"\1" * 20)),
    "OSPF": ipv4(89, b"\2\4\0\x30" + b"\1" * 44),
    "Geneve": ipv4(17, udp(6081, b"\2\0\x65\x58" + b"\1" * 30)),
    "DHCP": ipv4(17, udp(67, b"\1\1\xff" + b"\xfe" * 260)),
    "ICMPv6 option of length 0": ipv6(58, b"\x86" + bytes(15) + b"\x63\0" + bytes(6)),
    "short ARP": b"\x08\x06\0\1",
    "short IPv4": b"\x08\x00\x45",
    "short LLDP": b"\x88\xcc\2",
    "empty LLDP": b"\x88\xcc" + bytes(46),
    "LLDP with a bad dpid": b"\x88\xcc\2\7\7dpid:\xff\4\5\2\0\0\0\1\6\2\0\x78\0\0",
}
GOOD = [ipv4(6, tcp(80, b"GET /")), ipv4(17, udp(53, b"query")), ipv4(1, b"\x08" + b"\1" * 63)]
MACS = bytes.fromhex("020000000002 020000000001")


def main(name):
    if name != "ryu":
        sys.modules["ryu"] = None
    from ppdc_controller.openflow import framework, packets

    parse = framework.load("lib.packet.packet").Packet
    stock = [str(parse(MACS + frame)) for frame in GOOD]
    packets.bound_parser()
    assert [str(parse(MACS + frame)) for frame in GOOD] == stock

    chance = random.Random(0)
    for frame in BAD.values():
        assert type(parse(MACS + frame).protocols[0]).__name__ == "ethernet"
        for _ in range(40):
            mutated = bytearray(frame)
            for _ in range(3):
                mutated[chance.randrange(len(frame))] = chance.choice([0, 1, 4, 255])
            parse(MACS + mutated)

    # Wherever the steps run out, also inside a bare `except`, the loop ends.
    for packets.MOST_STEPS in range(1, 600):
        parse(MACS + BAD["OpenFlow entry of length 0"])
    assert sys.gettrace() is None and sys.getprofile() is None


if __name__ == "__main__":
    main(sys.argv[1])
