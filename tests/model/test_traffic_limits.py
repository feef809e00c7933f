"""The log names a limit only where a chain's match lets traffic meet it."""

import pytest

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.traffic_limits import traffic_limits
from tests.support.middleboxes import SERVICE, balancer, nat

WEB, DNS = {"protocol": "tcp", "dst_port": 80}, {"protocol": "udp", "dst_port": 53}


def lines(*chains):
    return list(traffic_limits([Chain.model_validate(chain) for chain in chains]))


def through(vnf, **match):
    return lines({"match": match, "symmetric": True, "vnfs": [vnf]})


def test_the_default_and_translated_web_traffic_get_no_line():
    assert not list(traffic_limits(Config().chains))
    assert not through(nat(), **WEB)
    assert not through(balancer(["10.0.0.9"]), dst=SERVICE, **WEB)


def test_only_the_limits_within_the_match_are_named():
    [line] = through(nat(), protocol="tcp", dst_port="20-21")
    assert line.startswith("nat out of chain default is not transparent to: active FTP (")
    cache = {"name": "c", "type": "cache", "http_ports": [8080]}
    assert not through(cache, **WEB) and through(cache, protocol="tcp", dst_port=8080)


@pytest.mark.parametrize(
    ("first", "symmetric", "second", "lost"),
    [
        (DNS, False, {}, True),
        (DNS, False, {"protocol": "udp", "dst_port": 123}, True),
        (DNS, False, WEB, False),
        ({"protocol": "udp"}, False, {}, False),
        ({**DNS, "dst": "10.0.0.9"}, False, {"src": "10.0.0.9", "dst": "10.0.0.1"}, False),
        ({**DNS, "dst": "10.0.0.9"}, True, {"src": "10.0.0.9", "dst": "10.0.0.1"}, True),
    ],
)
def test_fragments_that_two_chains_claim_are_named(first, symmetric, second, lost):
    found = lines(
        {"name": "a", "match": first, "symmetric": symmetric, "vnfs": ["f"]},
        {"name": "b", "match": second, "vnfs": ["f"]},
    )
    assert ["also fits chain b" in line for line in found] == [True] * lost


def test_with_ipv6_a_protocol_is_enough_to_contest_fragments():
    chains = [Chain(name="a", match=WEB, vnfs=["f"]), Chain(name="b", vnfs=["f"])]
    assert not list(traffic_limits(chains))
    [line] = traffic_limits(chains, ipv6=True)
    assert "IPv6 in fragments is dropped where it also fits chain b" in line
