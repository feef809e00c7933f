"""What a chain with a listening program claims, and what it refuses."""

from dataclasses import replace
from types import SimpleNamespace

import pytest

from ppdc_controller.control.act.finishing import carried_over, crowded_out
from ppdc_controller.control.decide.flows import counted_flows
from ppdc_controller.model.chain import Chain, Vnf, check_addresses, traffic_classes
from ppdc_controller.model.match import Match
from ppdc_controller.model.overlaps import overlaps
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.vnf.allotment import allot, series
from tests.support.middleboxes import SERVICE, nat
from tests.support.vnfs import firewall

PX = {"name": "px", "type": "command", "attach": "listen", "address": SERVICE}


def shop(*vnfs, **keys):
    written = {"name": "shop", "match": {"dst": SERVICE}, "symmetric": True, "vnfs": vnfs or [PX]}
    return Chain.model_validate(written | keys)


@pytest.mark.parametrize(
    ("keys", "cause"),
    [
        ({"symmetric": False}, "set symmetric: true"),
        ({"replicas": 2}, "set replicas: 1"),
        ({"match": {"dst": "10.0.0.9"}}, f"set match.dst: {SERVICE}"),
        ({"match": {"dst": "fd00::1"}}, f"set match.dst: {SERVICE}"),
        ({"match": {"protocol": "udp", "dst_port": 51820}}, "listen on a lower one"),
        ({"vnfs": [PX, nat(address=SERVICE)]}, "out needs an address that px does not use"),
        ({"vnfs": [PX, {**PX, "name": "two"}]}, "two needs an address that px does not use"),
    ],
)
def test_a_chain_that_could_not_work_is_refused(keys, cause):
    with pytest.raises(ValueError, match=cause):
        shop(**keys)


def test_two_chains_cannot_share_its_address():
    tcp, udp = (shop(name=p, match={"dst": SERVICE, "protocol": p}) for p in ("tcp", "udp"))
    with pytest.raises(ValueError, match="an address of its own"):
        check_addresses([tcp, udp])


def test_answers_to_its_calls_take_its_chain_before_any_other():
    order = traffic_classes([Chain(name="tcp", match=Match(protocol="tcp"), vnfs=["f"]), shop()])

    def taker(protocol, port):
        packet = Match(src="10.0.0.9", dst=SERVICE, protocol=protocol, dst_port=port)
        return next((e.chain.name, e.reply) for e in order if e.match.covers(packet))

    assert taker("tcp", 32768) == taker("udp", 65535) == ("shop", True)
    assert (taker("tcp", 32767), taker("udp", 32767)) == (("tcp", False), ("shop", False))


def test_a_denial_that_its_calls_would_avoid_is_a_warning():
    guard = Chain(match=Match(dst="10.0.0.9"), symmetric=True, vnfs=[firewall("fw", 22)])
    assert "avoid a denial of chain default" in overlaps([shop(firewall("a", 22), PX), guard])[0]
    assert not overlaps([shop(PX, firewall("a", 22)), guard])


def test_the_planner_sees_its_traffic_as_between_clients_and_servers():
    rates = SimpleNamespace(parts={1: {(1, "c", SERVICE): 10.0, (2, "s", SERVICE): 90.0}})
    classes = {1: (shop(), False), 2: (shop(), True)}
    flows = counted_flows(rates, classes, {"c": "c", "s": "s"}, {1: "s1"})
    assert [(f.src, f.dst, f.rate) for f in flows] == [("c", "s", 10), ("s", "c", 90)]


def test_no_two_instances_in_series_share_source_ports_however_many_moves():
    chain, vnf = shop(), Vnf.model_validate(PX)
    (slot,), blocks = chain.slots(), {}
    namesakes = [(series("px", f"10.0.1.{n}"), {"calling_block": n % 16}) for n in range(40)]
    now = Deployment((chain,))
    for number in range(30):
        running = [(series("px", SERVICE), blocks[each.id]) for each in now.all_instances()]
        blocks[str(number)] = mine = allot(vnf, running + namesakes)
        assert mine not in [theirs for _, theirs in running]
        new = Deployment((chain,), {slot: Instance(1, str(number), (1, 2))})
        kept = carried_over(now, new, set())
        assert list(crowded_out(now, kept)) == [str(number - 15)] * (number >= 15)
        now = replace(new, finishing=kept)


def test_a_wire_is_allotted_nothing_that_an_older_agent_would_refuse():
    assert allot(Vnf(name="ids", type="command"), []) == {}
