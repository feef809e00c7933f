"""The classifier alone, on one model switch, with balancers and NATs among the chains."""

import random
from ipaddress import ip_address, ip_network

import pytest

from ppdc_controller.model.chain import Chain, traffic_classes
from ppdc_controller.model.match import port_range
from ppdc_controller.steering.classify import class_id, classifier
from ppdc_controller.steering.pipeline import Table
from ppdc_controller.steering.rules import Tables
from ppdc_controller.steering.update import plan_update
from tests.support.chain_families import FAMILIES, HOSTS, PORTS, random_chain, web
from tests.support.switch import Packet, Switch

DROPPED, NO_CHAIN = "dropped", None


def chains_of(family, count):
    return tuple(Chain(**family(n)) for n in range(count))


def holding(chains):
    switch = Switch(1)
    for rule in classifier(chains).rules:
        switch.apply(rule)
    return switch


def update_to(switch, chains):
    return plan_update({1: switch.installed()}, {1: Tables.of(classifier(chains).rules)})


def packets(chance, count):
    addresses = HOSTS + [f"10.0.{net}.{n}" for net in (8, 9, 9) for n in range(1, 5)]
    for _ in range(count):
        ends, ports = chance.sample(addresses, 2), tuple(chance.choices(PORTS, k=2))
        yield Packet("", "", *ends, 0, chance.choice((6, 17)), ports, chance.random() < 0.3)


def fate(switch, packet):
    rule = switch.lookup(Table.CLASSIFY, 1, classifier(()).version, packet)
    return rule.metadata if rule and rule.goto else DROPPED


def fits(match, packet):
    addresses = zip((match.src, match.dst), (packet.src, packet.dst), strict=True)
    ports = zip(map(port_range, (match.src_port, match.dst_port)), packet.ports, strict=True)
    return (
        match.protocol_number(4) in (None, packet.ip_proto)
        and all(ip_address(ip) in ip_network(prefix) for prefix, ip in addresses if prefix)
        and (packet.fragment or all(low <= port <= high for (low, high), port in ports))
    )


def test_a_packet_takes_the_first_class_that_it_fits():
    chance, seen = random.Random(0), set()
    for _ in range(25):
        chains = chains_of(lambda n: random_chain(chance, n), 4)
        switch, order = holding(chains), traffic_classes(chains)
        for packet in packets(chance, 30):
            fitting = [each for each in order if fits(each.match, packet)]
            wanted = {class_id(*fitting[0][:2]) if fitting else NO_CHAIN}
            if packet.fragment and fitting and fitting[0].match.has_ports:
                if any(each.chain != fitting[0].chain for each in fitting):
                    wanted = {DROPPED}
                elif fitting[0].chain.service:  # it may have too many rivals to tell apart
                    wanted.add(DROPPED)
            assert fate(switch, packet) in wanted, (chains, packet)
            seen |= wanted
    assert {DROPPED, NO_CHAIN} < seen


def test_while_chains_change_a_packet_takes_its_old_class_and_then_its_new():
    chance = random.Random(0)
    for _ in range(12):
        pool = chains_of(lambda n: random_chain(chance, n), 4)
        old, new = (tuple(chance.sample(pool, chance.randint(1, 3))) for _ in range(2))
        switch, goal = holding(old), holding(new)
        history = {packet: [fate(switch, packet)] for packet in packets(chance, 12)}
        (phases, stale), switch.tie_break = update_to(switch, new), chance.choice((min, max))
        for changes in (phase.changes[1] for phase in phases):
            for done, change in enumerate(
                chance.sample(sorted(changes, key=repr), len(changes)), 1
            ):
                switch.apply(change)
                for packet, fates in history.items() if done in (1, len(changes)) else ():
                    if (now := fate(switch, packet)) != fates[-1]:
                        fates.append(now)
        assert not stale and switch.installed() == goal.installed()
        for packet, fates in history.items():
            assert len(fates) <= 2 and fates[-1] == fate(goal, packet)


@pytest.mark.parametrize("family", ["web", "any_port", "one_pool", "nat"])
def test_one_more_chain_costs_the_same_however_many_there_are(family):
    def changes(count):
        chains = chains_of(FAMILIES[family], count + 1)
        return sum(
            len(phase.changes[1]) for phase in update_to(holding(chains[:-1]), chains).phases
        )

    assert changes(4) == changes(10)


def test_rules_grow_with_the_backends_and_not_with_their_square():
    few, many = (len(classifier(chains_of(web, n)).rules) for n in (4, 8))
    assert many < 2 * few
