"""The algebra of matches against enumeration, and the warnings that rest on it."""

import itertools
import random
from ipaddress import ip_address, ip_network

import pytest

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.match import Match
from ppdc_controller.model.overlaps import overlaps
from ppdc_controller.model.warnings import config_warnings

PREFIXES = [None, None, "10.0.0.0/31", "10.0.0.0", "10.0.0.1"]
PORTS = {None: {0, 80, 81}, 80: {80}, "0-80": {0, 80}, "80-65535": {80, 81}, "0-79": {0}}
PORTS |= {"81-65535": {81}}
# One value from each class that the matches above can tell apart.
ADDRESSES = [ip_address(f"10.0.0.{i}") for i in range(3)]
PROTOCOLS = ["tcp", "udp", 47]


def packets(match):
    if match is None:
        return set()
    ends = [[a for a in ADDRESSES if not p or a in ip_network(p)] for p in (match.src, match.dst)]
    protocols = [match.protocol] if match.protocol else PROTOCOLS
    return set(itertools.product(*ends, PORTS[match.src_port], PORTS[match.dst_port], protocols))


def draw(rng):
    protocol = rng.choice([None, "tcp", "tcp", "udp"])
    src_port, dst_port = rng.choices([None, None, *PORTS] if protocol else [None], k=2)
    src, dst = rng.choices(PREFIXES, k=2)
    return Match(src=src, dst=dst, protocol=protocol, src_port=src_port, dst_port=dst_port)


def test_the_algebra_agrees_with_enumeration():
    rng, only_together = random.Random(0), 0
    for _ in range(500):
        a, *others = (draw(rng) for _ in range(10))
        mine, theirs = packets(a), [packets(other) for other in others]
        assert packets(a.intersect(others[0])) == mine & theirs[0]
        assert a.covers(others[0]) == (mine >= theirs[0])
        assert packets(a.reversed()) == {(d, s, dp, sp, p) for s, d, sp, dp, p in mine}
        assert a.within(others) == (mine <= set().union(*theirs))
        only_together += a.within(others) and not any(mine <= each for each in theirs)
    assert only_together


def test_the_algebra_agrees_with_enumeration_over_both_families():
    halves = {4: ["0.0.0.0/1", "128.0.0.0/1"], 6: ["::/1", "8000::/1"]}
    everywhere = {4: "0.0.0.0/0", 6: "::/0"}

    def held(match, families):
        return {
            (family, half, number)
            for family in families
            for half in halves[family]
            for number in (1, 6, 58)
            if match and match.src in (None, everywhere[family], half)
            if match.protocol
            in (None, number, {(4, 1): "icmp", (6, 58): "icmp"}.get((family, number)))
        }

    prefixes = [None, *everywhere.values(), *halves[4], *halves[6]]
    matches = [Match(src=src, protocol=p) for src in prefixes for p in (None, "icmp", 58)]
    for a, b, c in itertools.product(matches, repeat=3):
        mine, theirs = held(a, (4, 6)), held(b, (4, 6)) | held(c, (4, 6))
        assert a.within([b, c], ipv6=True) == (mine <= theirs)
        assert a.within([b, c]) == ((mine if a.src else held(a, [4])) <= theirs)
    for a, b, family in itertools.product(matches, matches, (4, 6)):
        assert held(a.intersect(b, family), (4, 6)) == held(a, [family]) & held(b, [family])


@pytest.mark.parametrize(
    ("keys", "error"),
    [
        ({"src": "10.0.0.1", "dst": "fd00::1"}, "src is IPv4 and dst is IPv6"),
        ({"src": "fd00::1/64"}, "did you mean fd00::/64"),
        ({"src": "fd00::/129"}, "expected an IPv6 address or prefix"),
        ({"src": "fe80::1%eth0 accept"}, "expected an IPv6 address or prefix"),
        ({"src": 1}, "expected an IPv4 address or prefix"),
    ],
)
def test_bad_prefixes_are_explained(keys, error):
    with pytest.raises(ValueError, match=error):
        Match(**keys)


def chain(name, symmetric=False, deny=None, **match):
    vnf = {"name": "f", "type": "firewall", "deny": deny} if deny else "f"
    return Chain(name=name, vnfs=[vnf], symmetric=symmetric, match=match)


def allowing(name, *allow, symmetric=False, deny=(), **match):
    vnf = {"name": "f", "type": "firewall", "allow": allow, "deny": deny}
    return Chain(name=name, vnfs=[vnf], symmetric=symmetric, match=match)


def balancer(name="lb", host=100, deny=(), **match):
    address, backends = f"10.0.0.{host}", ["10.0.0.3", "10.0.0.5"]
    vnfs = [
        {"name": "f", "type": "firewall", "deny": deny},
        {"name": "lb", "type": "balancer", "address": address, "backends": backends},
    ]
    return Chain(name=name, vnfs=vnfs, symmetric=True, match={"dst": address, **match})


WEB, TELNET = ({"protocol": "tcp", "dst_port": port} for port in (80, 23))
FIREWALL = chain("fw", deny=[TELNET])


@pytest.mark.parametrize(
    ("chains", "warning"),
    [
        ([chain("web", **WEB), chain("all")], None),
        ([chain("web", True, **WEB)], None),
        ([chain("all"), chain("web", True, **WEB)], "web can never match: its traffic goes to all"),
        ([chain("a", src="0.0.0.0/1"), chain("b", src="128.0.0.0/1"), chain("c")], "to a, b first"),
        ([chain("a", True, src="10.0.0.1"), chain("b", dst="10.0.0.1")], "b can never match:"),
        ([chain("a", dst="10.0.0.1"), chain("b", True, src="10.0.0.1")], "never match a reply"),
        ([chain("all", True)], "covers the replies too"),
        ([chain("web", **WEB), FIREWALL], "set symmetric: true in web"),
        ([chain("web", True, **WEB), FIREWALL], None),
        ([chain("dns", protocol="udp", dst_port=53), chain("t", protocol="tcp"), FIREWALL], None),
        ([chain("web", deny=[TELNET], **WEB)], "sees one direction alone"),
        ([balancer(), FIREWALL], "avoids a denial of chain fw"),
        ([balancer(**WEB), FIREWALL], None),
        ([balancer(), allowing("fw", WEB)], "avoids a denial of chain fw"),
        ([balancer(**WEB), allowing("fw", WEB)], None),
        ([balancer(**WEB), allowing("fw")], "avoids a denial of chain fw"),
        ([allowing("fw", TELNET, symmetric=True, **WEB)], "allows nothing that the chain matches"),
        ([chain("dns", protocol="udp", dst_port=53), allowing("fw", WEB)], "fw has no allowance"),
        ([chain("dns", protocol="udp", dst_port=53), allowing("fw", {"protocol": "udp"})], None),
        ([balancer("one", 101, **TELNET), balancer(**WEB)], None),
        ([chain("web", **WEB), chain("fw", True, deny=[TELNET], **TELNET)], None),
        ([balancer(deny=[TELNET]), FIREWALL], None),
        ([chain("a", True, dst="10.0.0.0/28", **WEB), balancer()], "replies of the backend 10.0"),
        ([chain("a", True, **WEB), balancer()], None),
        ([balancer("one", 101), balancer()], "chain one takes replies of the backend 10.0.0.3"),
        ([balancer("one", 101, protocol="udp"), balancer(**WEB)], None),
        ([chain("all"), balancer()], "lb can never match: its traffic goes to all first"),
    ],
)
def test_overlapping_chains_get_one_warning(chains, warning):
    found = overlaps(chains)
    assert len(found) == bool(warning)
    assert all(warning in each for each in found)


V4, V6 = {"src": "10.0.0.0/8"}, {"src": "fd00::/8"}


@pytest.mark.parametrize(
    ("ipv6", "chains", "warning"),
    [
        (False, [chain("a", deny=[V4], **V4)], None),
        (True, [allowing("a", V4, deny=[{"src": "10.0.0.3"}])], None),
        (False, [chain("a", **V6)], "set fabric.ipv6: true"),
        (False, [chain("a", deny=[V6])], "set fabric.ipv6: true"),
        (False, [chain("a", src="0.0.0.0/0"), chain("b")], "b can never match"),
        (True, [chain("a", src="0.0.0.0/0"), chain("b")], None),
        (True, [chain("a"), chain("b", **V6)], "b can never match"),
        (True, [chain("a", True, deny=[WEB], **WEB)], None),
        (True, [chain("a", **V4)], "chain a covers IPv4 alone"),
        (True, [chain("a", **V4), chain("b", **V6)], None),
        (True, [chain("a", **V4), chain("b", **V6, **WEB)], "chain a covers IPv4 alone"),
        (True, [chain("a", **V4), chain("b", dst="fd00::1")], "chain a covers IPv4 alone"),
        (True, [chain("a", deny=[WEB], **V4), chain("b")], "chain a covers IPv4 alone"),
        (True, [chain("a", deny=[V4, V4 | WEB])], "10.0.0.0/8 and 1 more for IPv4 alone"),
        (True, [chain("a", deny=[V4, V6])], None),
        (True, [chain("a", deny=[V4], **V4), chain("b", deny=[V6], **V6)], None),
        (True, [chain("a", protocol=51)], "an extension header"),
    ],
)
def test_what_one_family_would_avoid_gets_a_warning(ipv6, chains, warning):
    found = config_warnings(Config(chains=chains, fabric={"ipv6": ipv6}))
    assert len(found) == bool(warning)
    assert all(warning in each for each in found)


def test_an_allow_list_is_written_only_if_given_and_may_be_empty_but_not_blank():
    assert "allow" not in FIREWALL.model_dump_json()
    closed = Chain.model_validate_json(allowing("fw").model_dump_json())
    assert closed.vnfs[0].function["allow"] == []
    for keys, error in (
        ({"type": "firewall", "allow": None}, "blank"),
        ({"allow": []}, "firewall"),
    ):
        with pytest.raises(ValueError, match=error):
            Chain(vnfs=[{"name": "f", **keys}])
