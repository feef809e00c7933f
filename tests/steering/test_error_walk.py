"""ICMP errors walked through the compiled tables, with the controller's relay in their way."""

import random
from types import SimpleNamespace

import pytest

from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.hosts import error_relay
from ppdc_controller.control.hosts.quotes import quoted
from ppdc_controller.control.traffic.counters import Counters
from ppdc_controller.control.traffic.rates import Rates
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.icmp_errors import Classes
from ppdc_controller.steering.pipeline import CONTROLLER_PORT, Table
from ppdc_controller.steering.update import plan_update
from ppdc_controller.steering.wiring import Interface, Port
from tests.steering.judge import DROPPED, Judge
from tests.steering.scenario import OUTSIDE, Site
from tests.steering.test_packet_walk import sites
from tests.steering.traffic import Flight, Traffic
from tests.support import icmp
from tests.support.switch import Packet

ROUTER = {4: "203.0.113.1", 6: "2001:db8:1::1"}  # somewhere beyond the gateway


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    at_once = SimpleNamespace(spawn=lambda job, *args: job(*args), sleep=lambda _: None)
    monkeypatch.setattr(error_relay, "green", at_once)


def answer(packet):
    swapped = {"eth_src": packet.eth_dst, "eth_dst": packet.eth_src, "ports": packet.ports[::-1]}
    return packet._replace(src=packet.dst, dst=packet.src, **swapped)


def error_about(packet):
    source = ROUTER[packet.version] if packet.dst in OUTSIDE.values() else packet.dst
    kind = {4: 3, 6: 2}[packet.version]
    return Packet(packet.eth_dst, packet.eth_src, source, packet.src, icmp_type=kind)


def connections(site):
    """Whole packets whose answers can come back the same way."""
    direct = [p for p in site.packets if p.dst in OUTSIDE.values() or p[:2] == site.macs(p)]
    return [packet._replace(fragment=False) for packet in direct]


class Bench:
    """A site's model switches, and the relay as their controller."""

    def __init__(self, site, rate=10**6):
        self.site, self.model, self.rates = site, site.network(site.compile()), Rates()
        self.handed_back, self.known = [], Network(lambda: None, Config())
        for host in site.hosts.values():
            self.known.add_host(host)
        self.known.gateways.by_mac.update({each.mac: each for each in site.gateways})
        for dpid, switch in self.model.switches.items():
            self.known.switches[dpid] = SimpleNamespace(
                dpid=dpid,
                bridge=str(dpid),
                write=switch.apply,
                hand_back=lambda _, metadata, at=dpid: self.handed_back.append((at, metadata)),
            )
        self.relay = error_relay.ErrorRelay(self.known, self.rates, rate)
        self.relay.follow(site.deployment.chains, site.endpoints())

    def send(self, packet):
        """As far as its counter."""
        port = self.site.ports[packet.eth_src]
        for rule, _ in self._hits(packet):
            if rule.table == Table.CLASSIFY and rule.goto == Table.COUNT:
                ip = frames.Ip(*packet[:4], packet.ip_proto, b"", b"")
                flow = Counters(self.known, self.rates, 10**6).flow_of(port, rule.metadata, ip)
                self.rates.track(port.switch, flow, 100, 0.0)

    def is_handed_over(self, packet):
        hits = (rule for rule, _ in self._hits(packet) if rule.table == Table.CLASSIFY)
        return any(action[0] == "controller" for rule in hits for action in rule.actions)

    def traffic(self, error, quote):
        flight = Flight(self.site.ports[error.eth_src], error)
        if self.is_handed_over(error):
            protocol = 58 if (quote.ip_proto, quote.version) == (1, 6) else quote.ip_proto
            inner = icmp.packet(quote.src, quote.dst, protocol, *quote.ports)
            kind = 0x0800 if error.version == 4 else 0x86DD
            frame = frames.ethernet(error.eth_dst, error.eth_src, kind)
            frame += icmp.error_about(inner, error.src, error.dst)
            self.relay.on_error(flight.port, frames.decode(frame, b""), frame)
            if not self.handed_back:
                return None
            switch, metadata = self.handed_back.pop()
            flight = Flight(Port(switch, CONTROLLER_PORT), error, metadata=metadata)
        return Traffic(self.site, self.model, [flight])

    def fates(self, error, quote):
        return traffic.fates[error] if (traffic := self.traffic(error, quote)) else {DROPPED}

    def _hits(self, packet):
        switch, number = self.site.ports[packet.eth_src]
        return self.model.switches[switch].process(number, packet)[0].hits


def test_an_error_takes_the_vnfs_and_the_replica_that_an_answer_would():
    diverted = 0
    for site in sites(120, "error"):
        judge = Judge(site)
        for packet in site.rng.sample(connections(site), 2):
            bench, error, back = Bench(site), error_about(packet), answer(packet)
            bench.send(packet)
            bench.send(back)
            expected = judge.fates(back if judge.traffic_class(back) else error)
            assert bench.fates(error, packet) == expected
            diverted += expected != judge.fates(error)
    assert diverted > 20


def test_an_error_about_no_connection_or_about_anothers_keeps_to_its_own_chain():
    tempted = 0
    for site in sites(120, "forged"):
        judge, bench, packets = Judge(site), Bench(site), connections(site)
        for packet in packets:
            if judge.traffic_class(error := error_about(packet)):
                assert bench.fates(error, packet) == judge.fates(error)
        for packet in (*packets, *map(answer, packets)):
            bench.send(packet)
        for packet in packets:
            for forger in site.hosts.values():
                if forger.mac not in packet[:2] and (":" in forger.ip) == (packet.version == 6):
                    error = error_about(packet)._replace(eth_src=forger.mac, src=forger.ip)
                    assert bench.fates(error, packet) == judge.fates(error)
                    tempted += judge.fates(error) != judge.fates(answer(packet))
    assert tempted > 100


def test_an_error_that_is_handed_back_in_a_move_passes_the_old_instances_or_the_new():
    checked = 0
    for site in sites(25, "moving error"):
        site.deploy([Chain(match={"protocol": "udp"}, vnfs=["a", "b"], symmetric=True, replicas=3)])
        bench, old = Bench(site), Judge(site)
        packet = site.rng.choice(connections(site))._replace(ip_proto=17)
        error, back = error_about(packet), answer(packet)
        traffic = bench.traffic(error, packet)
        site.edit("move")
        new, wanted = Judge(site), site.compile()
        fates = traffic.apply(plan_update(bench.model.installed(), wanted).phases).fates[error]
        assert old.fates(back) | new.fates(back) <= fates
        assert fates <= old.fates(back, new) | new.fates(back, old)
        checked += len(fates) > 1
    assert checked > 5


def test_an_error_that_comes_by_another_gateway_finds_the_replica():
    elsewhere = 0
    for site in sites(60, "two gateways"):
        if not site.gateways:
            continue
        other = Interface("02:00:00:00:02:01", Port(site.rng.choice(site.dpids), 77))
        site.gateways.add(other)
        site.ports |= dict([other])
        site.deploy([Chain(vnfs=[{"name": "a", "type": "monitor"}], symmetric=True, replicas=3)])
        judge, bench = Judge(site), Bench(site)
        packet = next(p for p in connections(site) if p.dst in OUTSIDE.values())
        bench.send(packet)
        error = error_about(packet)._replace(eth_src=other.mac)
        assert bench.fates(error, packet) == judge.fates(answer(packet))
        elsewhere += judge.fates(error) != judge.fates(answer(packet))
    assert elsewhere


def test_a_flood_of_errors_is_cut_to_the_limit():
    site = Site(random.Random(0))
    site.deploy([Chain(match={"protocol": "udp"}, vnfs=["a"])])
    bench, packet = Bench(site, rate=2), connections(site)[0]
    passed = [bench.traffic(error_about(packet), packet) is not None for _ in range(50)]
    assert all(passed[:4]) and sum(passed) < 25


@pytest.mark.parametrize(
    ("matches", "versions"),
    [
        ([{}], ()),
        ([{}, {"protocol": "tcp"}], ()),
        ([{"dst": "10.0.0.0/24"}, {"src": "10.0.0.1"}, {}], ()),
        ([{"protocol": "icmp"}], ()),
        ([{"protocol": "icmp"}, {}], (4, 6)),
        ([{"protocol": "tcp", "dst": "10.0.0.1"}], (4,)),
    ],
)
def test_only_chains_that_errors_could_miss_have_them_handed_over(matches, versions):
    chains = [Chain(name=f"c{n}", match=each, vnfs=["a"]) for n, each in enumerate(matches)]
    assert Classes(chains).astray(Endpoints(ipv6=True)) == versions


def test_a_quote_is_read_behind_options_and_extension_headers_and_never_raises():
    ports = bytes.fromhex("0035 1000 0008 0000")
    plain = icmp.ip("10.0.0.1", "10.0.0.2", 17, bytes(4) + ports)
    extensions = bytes([44, 0]) + bytes(6) + bytes([17]) + bytes(7)
    rng = random.Random(0)
    for quote, ends in (
        (b"\x46" + plain[1:], ("10.0.0.1", "10.0.0.2")),
        (icmp.ip("fd00::1", "fd00::2", 0, extensions + ports), ("fd00::1", "fd00::2")),
    ):
        frame = bytes(14) + icmp.error_about(quote, ends[1])
        assert quoted(frame) == (*ends, 17, 53, 4096)
        assert not any(quoted(frame[:end]) for end in range(len(frame) - 4))
        for _ in range(2000):
            at = rng.randrange(len(frame))
            quoted(frame[:at] + rng.randbytes(1) + frame[at + 1 :])
    later_fragment = plain[:7] + b"\x01" + plain[8:]
    assert quoted(bytes(14) + icmp.error_about(later_fragment, "10.0.0.2")) is None
