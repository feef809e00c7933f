"""Instances that stay through an edit, and state that follows a pair to another replica."""

import itertools
import random

import pytest

from ppdc_controller.model.chain import Chain
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.steering.edits import plan_edit, strangers
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.transfers import state_transfers
from ppdc_controller.steering.wiring import Host, Link, Port, Wiring
from tests.steering.judge import Judge
from tests.steering.scenario import Site

VNFS = {"c": "cache", "d": "cache", "f": "firewall", "m": "monitor", "w": "waypoint"}
CHAINS = {
    "".join(names): Chain(vnfs=[{"name": n, "type": VNFS[n]} for n in names], symmetric=True)
    for count in (1, 2, 3)
    for names in itertools.permutations(VNFS, count)
}


def ways(old, new, shared):
    """At each shared instance a packet may go on by either definition. A loop is cut short."""

    def onward(trail, rest):
        if not rest or len(trail) > len(old + new):
            yield trail
            return
        vnf = rest[0]
        rests = {each.partition(vnf)[2] for each in (old, new)} if vnf in shared else {rest[1:]}
        for each in rests:
            yield from onward(trail + vnf, each)

    return {*onward("", old), *onward("", new)}


def is_safe(old, new, shared):
    def passes(trail, chain):
        return "".join(vnf for vnf in trail if vnf in chain) == chain

    return all(passes(way, old) or passes(way, new) for way in ways(old, new, shared))


def test_a_cache_always_stays_and_no_packet_skips_or_repeats_a_vnf():
    for old, new in itertools.permutations(CHAINS, 2):
        staying, needs_pause = plan_edit(CHAINS[old], CHAINS[new])
        assert set("cd") & set(old) & set(new) <= staying <= set(old) & set(new)
        assert needs_pause != is_safe(old, new, staying), (old, new)


def test_adding_or_removing_vnfs_keeps_all_the_others_without_a_pause():
    for short, long in itertools.permutations(CHAINS, 2):
        if "".join(vnf for vnf in long if vnf in short) == short:
            for old, new in ((short, long), (long, short)):
                assert plan_edit(CHAINS[old], CHAINS[new]) == (set(short) - {"w"}, False)


@pytest.mark.parametrize(
    ("old", "new", "unaware"),
    [("c", "fc", "f"), ("fc", "cf", "f"), ("fc", "fcg", "g"), ("fc", "gfc", ""), ("f", "cgf", "")],
)
def test_a_firewall_that_cannot_learn_the_open_connections_is_named(old, new, unaware):
    types = VNFS | {"g": "firewall"}
    chains = (
        Chain(vnfs=[{"name": n, "type": types[n]} for n in names], symmetric=True)
        for names in (old, new)
    )
    assert strangers(*chains) == list(unaware)


def test_state_follows_every_pair_when_hosts_move_and_weights_change():
    checked = 0
    for seed in range(200):
        rng = random.Random(seed)
        site = Site(rng)
        before, earlier, old = site.deployment, site.endpoints(), Judge(site)
        for mac in rng.sample(sorted(site.ports), rng.randint(0, 2)):
            site.ports[mac] = Port(rng.choice(site.dpids), 99)
        site.hosts = {ip: h._replace(port=site.ports[h.mac]) for ip, h in site.hosts.items()}
        site.gateways = {each._replace(port=site.ports[each.mac]) for each in site.gateways}
        site.relays = {each._replace(port=site.ports[each.mac]) for each in site.relays}
        site.next_hops = {(ip, e._replace(port=site.ports[e.mac])) for ip, e in site.next_hops}
        if rng.random() < 0.5:
            site.rewire()
            site.deploy(before.chains)
        new = Judge(site)
        found = state_transfers(before, site.deployment, site.endpoints(), set(), earlier)
        for chain, packet in itertools.product(before.chains, site.packets):
            a, b = packet.src, packet.dst
            slots = (chain.slots(judge.replica(chain, *packet[:2])) for judge in (old, new))
            for was, now in zip(*slots, strict=True):
                source, target = old.instances[was], new.instances[now]
                if source.ports and target.ports and source != target:
                    checked += 1
                    assert any(
                        pairs is None
                        or any((a in x and b in y) or (b in x and a in y) for x, y in pairs)
                        for *ends, pairs in found
                        if ends == [source.id, target.id]
                    ), seed
    assert checked > 200


def test_a_standby_router_that_takes_over_an_address_gets_the_outside_connections():
    chain = Chain(vnfs=[{"name": "f", "type": "firewall"}], replicas=2)
    instances = {chain.slots(n)[0]: Instance(n + 1, f"i{n}", (8, 9)) for n in (0, 1)}
    deployment = Deployment((chain,), instances, Wiring([1, 2], [Link(Port(1, 1), Port(2, 1))]))
    client = Host("10.0.0.1", "02:00:00:00:00:01", Port(2, 2))
    active, standby = (Host("10.0.0.254", f"02:00:00:00:01:0{n}", Port(n, 3)) for n in (1, 2))
    earlier, now = (
        Endpoints({each.ip: each for each in (client, router)}, {active.interface})
        for router in (active, standby)
    )
    assert state_transfers(deployment, deployment, now, set(), earlier) == [("i0", "i1", None)]
