"""ICMP errors follow the connection that they are about; forged ones keep to their own chain."""

import random
import re
import select
import socket
from concurrent.futures import ThreadPoolExecutor, wait

import pytest

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.icmp import error_about, packet
from tests.support.middleboxes import SERVICE, balancer, nat
from tests.support.network import MANUAL, Controller, ofctl
from tests.support.site import Site, received, static_arp

PAGE = random.Random(0).randbytes(200_000)
WEB = {"protocol": "tcp", "dst_port": 80}
DNS = {"protocol": "udp", "dst_port": 53}
FIREWALL = {"name": "fw", "type": "firewall"}
CACHE = {"name": "cache", "type": "cache"}
SERVERS = ["10.0.0.11", "10.0.0.12"]
CLOSED = {"vnfs": [{**FIREWALL, "deny": [{"protocol": "icmp"}]}]}


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(leaf_spine(2, 2, 1), agent=agent) as lab:
        yield lab


@pytest.fixture(scope="module")
def controller(lab, tmp_path_factory):
    config = {**MANUAL, "agent": str(lab.agent.socket), "chains": []}
    config |= {"switches": {"capacity": 8}, "fabric": {"ipv6": True}}
    with Controller(tmp_path_factory.mktemp("controller"), config) as controller:
        introduce(lab, controller.api)
        yield controller


def give_ipv6(machine, *addresses, via=None):
    machine.set("ipv6.conf.all.disable_ipv6=0")
    for leg, address in enumerate(addresses):
        machine.sh(f"ip address add {address}/64 dev eth{leg} nodad")
    if via:
        machine.sh(f"ip -6 route add default via {via}")


@pytest.fixture(scope="module")
def site(lab, controller):
    """Two servers on the leaf s3. On s4 a router, whose link to `far` has an MTU of 1300."""
    with Site(lab, controller) as site:
        site.router = Site.router(site, "s4 10.0.0.254/24")
        site.far = site.outside(site.router)
        site.router.sh("ip link set dev eth1 mtu 1300")
        site.router.set("ipv6.conf.all.forwarding=1", "ipv{4,6}.icmp{_,.}ratelimit=0 -e")
        give_ipv6(site.router, "fd00::fe", "fd01::1")
        give_ipv6(site.far, "fd01::2", via="fd01::1")
        site.servers = [site.host(f"s3 {ip}/24", via="10.0.0.254") for ip in SERVERS]
        for number, server in enumerate(site.servers, start=11):
            server.set("ipv4.icmp_ratelimit=0")
            give_ipv6(server, f"fd00::{number}", via="fd00::fe")
            for ip in ("192.0.2.2", "fd01::2"):
                wait_until(lambda: server.pings(ip, wait=1), "the router")  # noqa: B023
        assert site.servers[0].pings(SERVERS[1])
        yield site


@pytest.fixture
def define(controller, site):
    """Adds a chain after the others, with a replica on each of these switches."""
    names = []

    def put(chain, *switches):
        names.append(f"c{random.getrandbits(32)}")  # so that no counter is left from another test
        chain = {"symmetric": True, "replicas": len(switches) or 1, **chain}
        controller.api.request("PUT", f"/chains/{names[-1]}", chain)
        if switches:
            controller.place(
                names[-1], {n: [s] * len(chain["vnfs"]) for n, s in enumerate(switches)}
            )
        return names[-1]

    yield put
    for name in names:
        controller.api.request("DELETE", f"/chains/{name}")


def forget_path_mtus(machines):
    for machine in machines:
        machine.sh("ip route flush cache; ip -6 route flush cache")


def family(ip):
    return socket.AF_INET6 if ":" in ip else socket.AF_INET


def exchange(client, server, address, *, upload=False):
    """One HTTP request, of which either the body or the answer's is PAGE."""
    sent, answer = (PAGE, b"ok") if upload else (b"", PAGE)
    verb = b"PUT" if upload else b"GET"

    def serve():
        with listener.accept()[0] as peer, peer.makefile("rb") as request:
            peer.settimeout(10)
            while request.readline().strip():
                pass
            assert request.read(len(sent)) == sent
            peer.sendall(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n%s" % (len(answer), answer))

    forget_path_mtus([client, server])
    with (
        ThreadPoolExecutor(1) as pool,
        server.socket(socket.SOCK_STREAM, family(address)) as listener,
        client.socket(socket.SOCK_STREAM, family(address)) as tcp,
    ):
        listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        listener.bind(("", 80))
        listener.listen()
        serving = pool.submit(serve)
        tcp.settimeout(10)
        tcp.connect((address, 80))
        length = b"Content-Length: %d\r\n" % len(sent) if upload else b""
        tcp.sendall(b"%s / HTTP/1.1\r\nHost: a\r\n%s\r\n%s" % (verb, length, sent))
        with tcp.makefile("rb") as response:
            assert b" 200 " in response.readline()
            while response.readline().strip():
                pass
            assert response.read(len(answer)) == answer
        serving.result()


def has_error_rules(lab):
    return any("icmp_type=3" in ofctl("dump-flows", switch) for switch in lab.switches)


def test_a_chain_that_takes_errors_with_their_connections_has_no_rule_for_them(lab, site, define):
    define({"vnfs": [FIREWALL]})
    exchange(site.far, site.servers[0], SERVERS[0])
    assert not has_error_rules(lab)


@pytest.mark.parametrize(
    "vnfs",
    [[balancer(SERVERS[:1])], [FIREWALL, balancer(SERVERS[:1]), nat()]],
    ids=["alone", "with a firewall and a nat"],
)
def test_a_download_from_a_balancer_passes_a_narrow_link(controller, site, define, vnfs):
    chain = define({"match": {"dst": SERVICE, **WEB}, "vnfs": vnfs}, "s3")
    exchange(site.far, site.servers[0], SERVICE)
    controller.place(chain, {0: ["s4"] * len(vnfs)})
    exchange(site.far, site.servers[0], SERVICE)


def test_a_cache_passes_a_narrow_link_both_ways_ahead_of_a_chain_that_denies_icmp(site, define):
    define({"match": WEB, "vnfs": [FIREWALL, CACHE]})
    define(CLOSED)
    for near, far in ((SERVERS[0], "192.0.2.2"), ("fd00::11", "fd01::2")):
        exchange(site.far, site.servers[0], near)
        exchange(site.servers[1], site.far, far, upload=True)


def test_a_routers_error_finds_the_replica_of_a_nat(site, define):
    define({"match": {"src": "10.0.0.8/29", **WEB}, "vnfs": [FIREWALL, nat()]}, "s3", "s4")
    exchange(site.servers[0], site.far, "192.0.2.2", upload=True)


def test_a_hosts_errors_pass_their_firewall_while_it_moves(controller, site, define):
    chain = define({"match": DNS, "vnfs": [FIREWALL]}, "s3", "s4")
    define(CLOSED)

    def moves():
        for replicas in ({0: ["s4"], 1: ["s3"]}, {0: ["s3"]}, {0: ["s4"]}):
            controller.place(chain, replicas)

    with site.far.socket() as four, site.far.socket(family=socket.AF_INET6) as six:
        four.connect((SERVERS[0], 53))
        six.connect(("fd00::11", 53))
        site.servers[0].set("ipv6.icmp.ratelimit=0 -e")
        with ThreadPoolExecutor(1) as pool:
            moving = None
            while not (moving and moving.done()):
                for udp in (four, six):
                    udp.send(b"?")
                    with pytest.raises(ConnectionRefusedError):
                        udp.recv(100)
                moving = moving or pool.submit(moves)
                wait([moving], timeout=0.02)
            moving.result()


def test_when_a_udp_backend_stops_its_client_gets_one_error_and_then_the_other(site, define):
    define({"match": {"dst": SERVICE, **DNS}, "vnfs": [balancer(SERVERS)]}, "s3", "s4")
    stopping, staying = backends = [server.socket() for server in site.servers]
    for backend in backends:
        backend.bind(("", 53))

    def answered_by(udp):
        udp.send(b"?")
        [backend] = select.select(backends, [], [], 5)[0]
        backend.sendto(b"!", backend.recvfrom(100)[1])
        assert udp.recv(100) == b"!"
        return backend

    def client():
        udp = site.far.socket()
        udp.connect((SERVICE, 53))
        return udp

    with staying:
        kept = [udp for udp in (client() for _ in range(4)) if answered_by(udp) is stopping]
        assert len(kept) == 2
        backends.remove(stopping)
        stopping.close()
        kept[0].send(b"?")
        with pytest.raises(ConnectionRefusedError):
            kept[0].recv(100)
        for udp in (*kept, *kept, client(), client()):
            assert answered_by(udp) is staying
    # With both dead each datagram tries the next, until one is back.
    for _ in range(2):
        kept[0].send(b"?")
        with pytest.raises(ConnectionRefusedError):
            kept[0].recv(100)
    with site.servers[0].socket() as back:
        back.bind(("", 53))
        backends[:] = [back]
        for _ in range(2):
            kept[0].send(b"?")
            if back in select.select([back, kept[0]], [], [], 5)[0]:
                back.sendto(b"!", back.recvfrom(100)[1])
                assert kept[0].recv(100) == b"!"
                break
            with pytest.raises(ConnectionRefusedError):
                kept[0].recv(100)
        assert all(answered_by(udp) is back for udp in kept * 3)


def test_a_sender_that_expects_no_answer_leaves_a_backend_that_stops(site, define):
    define({"match": {"dst": SERVICE, **DNS}, "vnfs": [balancer(SERVERS)]})
    with site.servers[0].socket() as one, site.servers[1].socket() as two, site.far.socket() as udp:
        for backend in (one, two):
            backend.bind(("", 53))
        udp.sendto(b"first", (SERVICE, 53))
        [stopping] = select.select([one, two], [], [], 5)[0]
        staying = two if stopping is one else one
        stopping.close()
        wait_until(lambda: udp.sendto(b"?", (SERVICE, 53)) and received(staying), "the other")
        for number in range(20):
            udp.sendto(b"%d" % number, (SERVICE, 53))
        numbers = set()
        wait_until(
            lambda: numbers.update(received(staying)) or len(numbers - {b"?"}) == 20, "the rest"
        )


def test_balancers_that_share_an_address_each_get_their_own_errors(site, define):
    define({"match": {"dst": SERVICE, **DNS}, "vnfs": [balancer(SERVERS[1:])]}, "s4")
    define({"match": {"dst": SERVICE, **WEB}, "vnfs": [balancer(SERVERS[:1])]}, "s3")
    exchange(site.far, site.servers[0], SERVICE)
    with site.far.socket() as udp:
        udp.connect((SERVICE, 53))
        udp.send(b"?")
        with pytest.raises(ConnectionRefusedError):
            udp.recv(100)


def firewall_took(lab):
    """The packets that switches have sent into VNFs."""
    rules = "".join(ofctl("dump-flows", switch, "table=4") for switch in lab.switches)
    return sum(map(int, re.findall(r"n_packets=(\d+).*pop_vlan,output", rules)))


def test_a_forged_error_keeps_to_its_own_chain(lab, site, define):
    define({"match": DNS, "vnfs": ["tap"]})
    define({"match": {"protocol": "icmp"}, **CLOSED})
    victim, forger = site.servers
    me, target, other = SERVERS[1], SERVERS[0], "10.0.0.254"

    def send(machine, source, quote, mark):
        frame = bytes.fromhex((victim.macs[0] + machine.macs[0]).replace(":", "")) + b"\x08\0"
        with machine.raw() as raw:
            raw.send(frame + error_about(quote + mark, source, target))

    with victim.socket() as udp, site.router.socket() as peer:
        peer.bind((other, 53))
        udp.sendto(b"?", (other, 53))
        port = peer.recvfrom(100)[1][1]
        with victim.raw() as capture:
            before, theirs = firewall_took(lab), packet(target, other, 17, port, 53)
            for quote in (
                theirs,  # somebody else's connection
                packet(target, me, 17, port, 53),  # one that does not exist
                packet(target, me, 17, port, 54),  # one that takes no chain
                packet(other, me, 17, port, 53),  # not the destination's packet
                theirs[:12],
            ):
                send(forger, me, quote, b"forged")
            wait_until(lambda: firewall_took(lab) >= before + 5, "the firewall to get them")
            send(site.router, other, theirs, b"genuine")
            seen = []
            wait_until(
                lambda: seen.extend(received(capture)) or b"genuine" in b"".join(seen),
                "the genuine error",
            )
    assert b"forged" not in b"".join(seen)


def test_without_a_controller_an_error_goes_by_its_own_header(lab, controller, site):
    """It stops the controller, so it comes last."""
    controller.api.request("PUT", "/chains/dns", {"match": DNS, "vnfs": ["tap"], "symmetric": True})
    assert has_error_rules(lab)
    static_arp(*site.servers)
    controller.kill()
    wait_until(lambda: not has_error_rules(lab), "the rules for errors to expire")
    with site.servers[0].socket() as udp, pytest.raises(ConnectionRefusedError):
        udp.connect((SERVERS[1], 53))
        udp.send(b"?")
        udp.recv(100)
