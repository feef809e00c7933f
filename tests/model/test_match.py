"""The algebra of matches against enumeration, and the warnings that rest on it."""

import itertools
import random
from ipaddress import ip_address, ip_network

import pytest

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.match import Match
from ppdc_controller.model.warnings import shadowed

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


def chain(name, symmetric=False, **match):
    return Chain(name=name, vnfs=["f"], symmetric=symmetric, match=match)


WEB = {"protocol": "tcp", "dst_port": 80}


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
    ],
)
def test_shadowed_chains_get_one_warning(chains, warning):
    found = shadowed(chains)
    assert len(found) == bool(warning)
    assert all(warning in each for each in found)
