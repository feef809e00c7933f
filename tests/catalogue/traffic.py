"""The catalogue's traffic other than HTTP. An address names the report that a case comes from."""

import errno
import re
import socket
from contextlib import suppress

from tests.catalogue.case import case, read
from tests.catalogue.servers import (
    CLOSED,
    ECHO,
    FILE,
    GROUP,
    HEADERS,
    PROTOCOLS,
    SMALL,
    TELNET,
)

SO_NO_CHECK, IP_MTU_DISCOVER, IP_PMTUDISC_DO = 11, 10, 2
TCPI_OPT_ECN, TCPI_OPT_SYN_DATA = 8, 32
SIMULTANEOUS_PORT = 4000


def echoes(link, data=b"hello"):
    link.sendall(data)
    assert link.recv(65536) == data, "the echo differs"


def tcp_options(link):
    return link.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 8)[5]


def refused(action):
    with suppress(ConnectionRefusedError):
        action()
        raise AssertionError("it was not refused")


@case("ping", "icmp", None)
@case("ping over IPv6", "icmp", None, to="server6")
def ping(call):
    call.run("ping -nq -c1", call.address)


# https://github.com/openvswitch/ovs-issues/issues/368: only the first large ping was whole.
@case("pings in fragments", "icmp", None)
@case("IPv6 in fragments", "icmp", None, to="server6")
def large_pings(call):
    for _ in range(2):
        call.run("ping -nq -c1 -s 20000", call.address)


@case("a ping with IP options", "icmp", None)
def ping_with_options(call):
    call.run("ping -nq -c1 -T tsonly", call.address)


@case("traceroute", "udp", 33435)
def traceroute(call):
    output = call.run("busybox traceroute -n -q1 -w1 -m3", call.address).decode()
    hops = re.findall(r"^ *\d+ +(\S+)", output, re.MULTILINE)
    assert hops == call.testbed.hops(call.address), hops


@case("UDP", "udp", ECHO)
def udp(call):
    """A full frame, which may not be split."""
    link = call.connect()
    link.setsockopt(socket.SOL_IP, IP_MTU_DISCOVER, IP_PMTUDISC_DO)
    echoes(link, FILE[: call.testbed.mtu - 28])


# https://github.com/envoyproxy/envoy/pull/46613
@case("an empty datagram", "udp", ECHO)
def empty_datagram(call):
    link = call.connect()
    link.send(b"")
    assert link.recv(100) == b""


@case("UDP without a checksum", "udp", ECHO)
def no_checksum(call):
    link = call.connect()
    link.setsockopt(socket.SOL_SOCKET, SO_NO_CHECK, 1)
    echoes(link)


# https://github.com/openshift/origin/pull/13162, https://github.com/loxilb-io/loxilb/issues/393
@case("UDP in fragments", "udp", ECHO)
def large_datagram(call):
    link = call.connect()
    for size in (100, 1473, 9000):  # on one socket, so that all must be translated alike
        echoes(link, FILE[:size])


@case("a closed UDP port", "udp", CLOSED)
def closed_udp_port(call):
    refused(lambda: echoes(call.connect()))


@case("DSCP and ECN marks", "udp", HEADERS)
def marks(call):
    link = call.connect()
    link.setsockopt(socket.SOL_IP, socket.IP_TOS, 0xBA)  # expedited, and ECN-capable
    link.send(b"?")
    assert link.recv(2)[0] == 0xBA


@case("a TTL of 255", "udp", HEADERS)
def full_ttl(call):
    """BFD and BGP accept nothing else from a neighbour."""
    link = call.connect()
    link.setsockopt(socket.SOL_IP, socket.IP_TTL, 255)
    link.send(b"?")
    ttl = link.recv(2)[1]
    assert ttl == 256 - len(call.testbed.hops(call.address)), ttl


@case("broadcast", "udp", ECHO, to="10.0.0.255")
@case("multicast", "udp", ECHO, to=GROUP)
def to_many(call):
    link = call.socket(socket.SOCK_DGRAM)
    link.setsockopt(socket.SOL_SOCKET, socket.SO_BROADCAST, 1)
    link.sendto(b"anyone?", (call.address, ECHO))
    assert link.recv(100) == b"anyone?"


@case("DHCP", "udp", 67, source="newcomer", to="255.255.255.255")
def dhcp(call):
    interface = call.testbed.machines["newcomer"].node.defaultIntf().name
    call.run("busybox udhcpc -f -q -n -s /bin/true -i", interface)


@case("DNS", "udp", 53)
def dns(call):
    assert b"192.0.2.80" in call.run("busybox nslookup -type=a shop.test", call.address)


# https://github.com/yyyar/gobetween/issues/168: the server answers from another port.
@case("TFTP", "udp", 69)
def tftp(call):
    assert call.run("busybox tftp -g -l - -r small", call.address) == SMALL
    link = call.socket(socket.SOCK_DGRAM)  # busybox takes an answer from anyone, but others do not
    link.sendto(b"\0\1small\0octet\0", (call.address, 69))
    sender = link.recvfrom(1000)[1]
    link.sendto(b"\0\5\0\0enough\0", sender)
    assert sender[0] == call.address, f"the answer came from {sender}"


def exchange_packet(call, protocol):
    raw = call.socket(socket.SOCK_RAW, protocol)
    raw.connect((call.address, 0))
    raw.send(b"no ports here")
    assert raw.recv(100)[20:] == b"no ports here"


@case("a protocol without ports", PROTOCOLS[0], None)
def portless(call):
    exchange_packet(call, call.case.protocol)


@case("two clients of a protocol without ports", PROTOCOLS[1], None)
def portless_twice(call):
    for machine in ("client", "neighbour"):
        with call.inside(machine):
            exchange_packet(call, call.case.protocol)


@case("telnet", port=TELNET)
def telnet(call):
    echoes(call.connect())


@case("iperf", port=5001)
def iperf(call):
    assert b"200 KBytes" in call.run("iperf -n 200K -l 8K -f K -c", call.address)


@case("a closed TCP port", port=CLOSED)
def closed_tcp_port(call):
    refused(call.connect)


@case("a half-closed connection", port=ECHO)
def half_close(call):
    link = call.connect()
    link.sendall(SMALL)
    link.shutdown(socket.SHUT_WR)
    assert read(link) == SMALL


@case("TCP with ECN", port=ECHO)
def ecn(call):
    echoes(link := call.connect())
    assert tcp_options(link) & TCPI_OPT_ECN, "ECN was not agreed"


# A SYN that is sent again carries no data, so these repeat.
@case("TCP Fast Open", port=ECHO, repeats=True)
@case("HTTP with TCP Fast Open", repeats=True)
def fast_open(call):
    link = call.socket()
    request = b"GET /client HTTP/1.0\r\n\r\n"
    link.sendto(request, socket.MSG_FASTOPEN, (call.address, call.case.port))
    assert link.recv(100)
    assert tcp_options(link) & TCPI_OPT_SYN_DATA, "the data in the SYN was not accepted"


@case("a connection from the server to the client", port=ECHO, to="server")
def call_back(call):
    listener = call.socket()
    listener.bind((call.testbed.address("client"), call.number))
    listener.listen()
    with call.inside("server"):
        link = call.socket()
    link.connect(listener.getsockname())
    link.sendall(b"hello")
    accepted = call.enter_context(listener.accept()[0])
    accepted.settimeout(call.seconds)
    assert accepted.recv(5) == b"hello"


@case("a simultaneous open", port=SIMULTANEOUS_PORT, to="server")
def simultaneous_open(call):
    """The server sends no reset from this port, so the SYNs cross whichever comes first."""
    near = call.socket()
    near.bind((call.testbed.address("client"), call.number))
    with call.inside("server"):
        far = call.socket()
    far.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    far.bind((call.address, SIMULTANEOUS_PORT))
    near.setblocking(False)
    assert near.connect_ex(far.getsockname()) == errno.EINPROGRESS
    far.connect(near.getsockname())
    far.sendall(b"hello")
    near.settimeout(call.seconds)
    assert near.recv(5) == b"hello"


@case("passive FTP", port=21)
def passive_ftp(call):
    files = 12  # so many that the data connections cannot all find their server by chance
    assert call.curl("--fail-early", *[call.url("/small", "ftp")] * files) == SMALL * files


# https://github.com/firewalld/firewalld/issues/1049
@case("active FTP", port=21)
def active_ftp(call):
    assert call.curl("--ftp-port", "-", call.url("/small", "ftp")) == SMALL


@case("HTTP/2 over TLS", port=443)
def tls(call):
    trust = "--cacert", f"{call.testbed.folder}/cert.pem"
    name = "--resolve", f"shop.test:443:{call.address}"
    assert call.curl(*trust, *name, "-w%{http_version}", "https://shop.test/file") == FILE + b"2"
