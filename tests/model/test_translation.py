"""Chains whose VNFs change addresses or end connections."""

import pytest

from ppdc_controller.model.chain import traffic_classes
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.match import Match

NAT = {"name": "out", "type": "nat", "address": "10.0.0.101"}
LB = {"name": "lb", "type": "balancer", "address": "10.0.0.100", "backends": ["10.0.0.9"]}
DRAINS = {"name": "proxy", "type": "command", "drain": 5}


def chain(*vnfs, **keys):
    return {"vnfs": vnfs, "symmetric": True, **keys}


@pytest.mark.parametrize(
    ("chains", "cause"),
    [
        ([chain(NAT, symmetric=False)], "out must see the replies too; set symmetric"),
        ([chain(LB, symmetric=False)], "lb must see the replies"),
        ([chain(DRAINS, symmetric=False)], "proxy must see the replies"),
        ([chain(DRAINS, replicas=2)], "proxy ends connections"),
        ([chain(LB, NAT, replicas=2)], "cannot find its replica"),
        ([chain(NAT, NAT | {"name": "again", "address": "10.0.0.102"})], "keep one"),
        ([chain(LB, match={"dst": "10.0.1.0/24"})], "set match.dst: 10.0.0.100"),
        ([chain(NAT, match={"dst": "fd00::/64"})], "IPv4 alone"),
        ([chain(LB, NAT | {"address": "10.0.0.9"})], "an address that lb does not use"),
        ([chain(NAT), chain(NAT, name="other")], "two VNFs have the address '10.0.0.101'"),
    ],
)
def test_a_chain_that_cannot_work_is_refused_with_the_reason(chains, cause):
    with pytest.raises(ValueError, match=cause):
        Config(chains=chains)


def test_a_chain_added_later_cannot_take_an_address_in_use():
    config, other = (Config(chains=[chain(NAT, name=name)]) for name in "ab")
    with pytest.raises(InputError, match="two VNFs have the address"):
        config.with_chains([*config.chains, *other.chains])


def taken(chains, src, dst):
    packet = Match(src=f"10.0.0.{src}", dst=f"10.0.0.{dst}", protocol="tcp", src_port=1, dst_port=2)
    classes = traffic_classes(Config(chains=chains).chains)
    return next(((c.name, reply) for c, reply, match in classes if match.covers(packet)), None)


def test_replies_to_a_nat_are_not_taken_by_an_earlier_chain():
    chains = [{"name": "tcp", "match": {"protocol": "tcp"}, "vnfs": ["f"]}, chain(NAT)]
    assert taken(chains, 9, 101) == ("default", True)
    assert taken(chains, 9, 1) == ("tcp", False)


@pytest.mark.parametrize("match", [{"dst": "10.0.0.100"}, {}])
def test_a_backend_is_reached_and_answers_only_through_the_chain(match):
    chains = [chain(LB, match=match)]
    for src, dst, reply in ((1, 100, False), (9, 100, False), (1, 9, False), (9, 1, True)):
        assert taken(chains, src, dst) == ("default", reply)
    assert taken(chains, 1, 2) == (None if match else ("default", False))
