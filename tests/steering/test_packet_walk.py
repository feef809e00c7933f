"""Packets walked through the compiled tables, at rest and at every state of an update."""

import itertools
import random

import pytest

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import evaluate
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.in_flight import queues_to_flush
from ppdc_controller.steering.rules import Rule, match
from ppdc_controller.steering.transfers import state_transfers
from ppdc_controller.steering.update import plan_update, removal
from ppdc_controller.steering.wiring import Wiring
from tests.steering.judge import DROPPED, Judge
from tests.steering.scenario import EDITS, OUTSIDE, TAP, Site
from tests.steering.traffic import Traffic
from tests.support.switch import OFPP_IN_PORT, Network, Packet, Switch


def sites(count, salt):
    for seed in range(count):
        print("seed", seed)  # shown on a failure
        yield Site(random.Random(f"{salt}{seed}"))


def update(site, network):
    """Carries out an update under traffic, and returns all that became of each packet."""
    tables = site.compile()
    phases, stale = plan_update(network.installed(), tables)
    during = Traffic(site, network).apply(phases).fates
    drained = Traffic(site, network).apply(removal(stale)).fates
    assert network.installed() == site.network(tables).installed()
    assert plan_update(network.installed(), tables) == ([], {})
    return {packet: during[packet] | drained[packet] for packet in site.packets}


def test_at_rest_a_packet_takes_its_cheapest_replica_at_the_planners_cost():
    for site in sites(60, "rest"):
        if site.rng.random() < 0.3:
            site.edit("kill")
        judge, traffic = Judge(site), Traffic(site, site.network(site.compile()))
        flows, cost = [], 0
        for packet in site.packets:
            assert traffic.fates[packet] == judge.fates(packet)
            if DROPPED in traffic.fates[packet]:
                continue
            src, dst = packet.eth_src, packet.eth_dst
            length = judge.distance[src][dst]
            if judge.traffic_class(packet):
                chain, number, reply = judge.choice(packet)
                length = judge.cost(chain, number, reply, src, dst, scaled=False)
                flows.append(Flow(src, dst, site.rng.randint(1, 99), chain.name, reply))
                cost += flows[-1].rate * judge.cost(chain, number, reply, src, dst)
            assert traffic.lengths(traffic.departure(packet)) == {length - 2}  # two host links
        fabric = Fabric(site.graph())
        problem = PlacementProblem(fabric, judge.chains, Demand.of(fabric, flows), capacity=99)
        placement = {slot: str(each.switch) for slot, each in judge.instances.items()}
        assert evaluate(problem, placement).communication_cost == pytest.approx(cost)


def test_a_reply_returns_through_the_replica_of_its_request():
    web = {"protocol": "tcp", "dst_port": 80}
    vnfs = [{"name": "a", "traffic_ratio": 0.25}, "b"]
    for site in sites(25, "reply"):
        site.deploy([Chain(match=web, vnfs=vnfs, symmetric=True, replicas=3)])
        # The way back from a router's far leg would be that of other requests.
        direct = [p for p in site.packets if p.dst in OUTSIDE.values() or p[:2] == site.macs(p)]
        requests = [p._replace(ip_proto=6, ports=(9, 80), fragment=False) for p in direct]
        replies = [
            Packet(p.eth_dst, p.eth_src, p.dst, p.src, ip_proto=6, ports=(80, 9)) for p in requests
        ]
        site.packets = requests + replies
        fates = Traffic(site, site.network(site.compile())).fates
        for request, reply in zip(requests, replies, strict=True):
            ((there,), (back,)) = fates[request], fates[reply]
            assert there == back[::-1] != ()


@pytest.mark.parametrize("kinds", ["t", "tt", "tm", "mt", "tmt", "wtw", "ttt"])
def test_taps_copy_each_packet_once_through_a_move_and_their_deaths_drop_none(kinds):
    keys = {"t": TAP, "m": {"type": "monitor", "on_failure": "bypass"}, "w": {}}
    vnfs = [{"name": f"f{n}", **keys[kind]} for n, kind in enumerate(kinds)]
    for site in sites(3, kinds):
        site.taps.clear()
        site.deploy([Chain(vnfs=vnfs, replicas=3)])
        network = site.network(site.compile())
        for dpid, port in site.taps:
            for packet in site.packets:
                [(sent, hits)] = network.switches[dpid].process(port, packet)
                assert not sent and not any(rule.actions for rule, _ in hits)
        for edit in ("move", "kill"):
            old = Judge(site)
            site.edit(edit)
            new = Judge(site)
            for packet, fates in update(site, network).items():
                assert DROPPED not in fates
                assert fates <= old.fates(packet, new) | new.fates(packet, old), (edit, packet)


def test_a_fragment_never_slips_past_the_chain_of_its_whole_packet():
    for site in sites(40, "fragment"):
        site.packets = [packet._replace(fragment=True) for packet in site.packets]
        judge, traffic = Judge(site), Traffic(site, site.network(site.compile()))
        for packet in site.packets:
            if (whole := judge.traffic_class(packet._replace(fragment=False))) and (
                traffic.fates[packet] != {DROPPED}
            ):
                assert judge.traffic_class(packet)[0] is whole[0]
                assert traffic.fates[packet] == judge.fates(packet)


def test_both_directions_of_a_pair_share_a_stateful_replica():
    for site in sites(100, "pair"):
        for chain in (chain for chain in site.deployment.chains if chain.stateful):
            assignment = site.deployment.assignment(chain, site.dpids)
            assert (assignment == assignment.T).all()


@pytest.mark.parametrize("kind", EDITS)
def test_in_an_update_a_packet_passes_the_old_chain_or_the_new(kind):
    for site in sites(8, kind):
        network = site.network(site.compile())
        for edit in (kind, site.rng.choice(EDITS)):
            old = Judge(site)
            site.edit(edit)
            new = Judge(site)
            for packet, fates in update(site, network).items():
                assert old.fates(packet) | new.fates(packet) <= fates
                assert fates <= old.fates(packet, new) | new.fates(packet, old), (edit, packet)


@pytest.mark.parametrize("kind", ["move", "vnfs", "delete", "replicas"])
def test_after_the_flush_the_stale_rules_can_go_without_loss(kind):
    needed = 0
    for site in sites(12, f"flush {kind}"):
        network, former = site.network(site.compile()), site.deployment
        site.edit(kind)
        phases, stale = plan_update(network.installed(), site.compile())
        traffic = Traffic(site, network).apply(phases)
        before = {flight for flight in traffic.onward if traffic.passes(flight)}
        flights, edges = set(traffic.onward), site.endpoints().edges
        wiring = Wiring(site.dpids, site.links)
        for queues in queues_to_flush(wiring, edges, [former], site.deployment, site.dead):
            emptied = {queue.exit for queue in queues}
            flights = traffic.reachable({each for each in flights if each.port not in emptied})
        traffic.apply(removal(stale))
        assert all(map(traffic.passes, flights & before))
        needed += not all(map(traffic.passes, before))
    assert needed


def test_no_interface_sends_from_a_known_address_unless_it_may():
    for site in sites(30, "spoof"):
        allowed = {(each.mac, each.ip) for each in (*site.hosts.values(), *site.relays)}
        site.packets = [
            packet._replace(eth_src=mac)
            for packet in site.packets
            for mac in site.ports
            if packet.src in site.hosts and (mac, packet.src) not in allowed
        ]
        fates = Traffic(site, site.network(site.compile())).fates
        assert all(fates[packet] == {DROPPED} for packet in site.packets)


def test_a_chain_that_comes_and_goes_is_never_bypassed():
    for site in sites(12, "unplaced"):
        judge, network = Judge(site), Network(site.dpids, site.links)
        for deployment in (site.deployment, Deployment(site.deployment.chains)):
            site.deployment = deployment
            for packet, fates in update(site, network).items():
                assert fates - {DROPPED} == judge.fates(packet) - {DROPPED}
        for packet, fates in Traffic(site, network).fates.items():
            assert fates == ({DROPPED} if judge.traffic_class(packet) else {()})


def test_a_link_change_loses_nothing_and_never_loops():
    for site in sites(25, "link"):
        judge, network = Judge(site), site.network(site.compile())
        for _ in range(2):
            site.rewire()
            network.cables = Network(site.dpids, site.links).cables
            tables = site.compile()
            phases, stale = plan_update(network.installed(), tables)
            # Unlike a move, a reroute counts on a packet crossing a link within one phase.
            for phase in (*phases, *removal(stale)):
                for packet, fates in Traffic(site, network).apply([phase]).fates.items():
                    assert fates == judge.fates(packet)
            assert network.installed() == site.network(tables).installed()


def test_state_follows_every_pair_whose_instance_changes():
    checked = 0
    for site in sites(300, "state"):
        if site.rng.random() < 0.2:
            site.edit("kill")
        before, old = site.deployment, Judge(site)
        site.edit(site.rng.choice(["move", "replicas", "vnfs"]))
        new = Judge(site)
        found = state_transfers(before, site.deployment, site.endpoints(), site.dead)
        assert not any(each.source in (each.target, *site.dead) for each in found)
        for was, now in zip(old.chains, new.chains, strict=True):
            for packet, vnf in itertools.product(site.packets, now.vnfs):
                macs, (a, b) = packet[:2], packet[2:4]
                source = old.instances.get((was.name, old.replica(was, *macs), vnf.name))
                target = new.instances[now.name, new.replica(now, *macs), vnf.name]
                if source and source.ports and target.ports and (vnf.name, vnf.type) in was.shape:
                    carried = any(
                        pairs is None
                        or any((a in x and b in y) or (b in x and a in y) for x, y in pairs)
                        for *ends, pairs in found
                        if ends == [source.id, target.id]
                    )
                    assert carried == (source.id not in (target.id, *site.dead))
                    checked += carried
    assert checked > 500


def test_the_model_switch_has_the_traps_of_a_real_one():
    switch, packet = Switch(1), Packet("02:00:00:00:00:01", "", "10.0.0.1", "10.1.0.2")
    switch.apply(Rule(0, 1, actions=(("output", 7),)))
    assert switch.process(7, packet)[0].sent == ()
    subnet = match(ipv4_dst=("10.1.0.0", "255.255.0.0"))
    switch.apply(Rule(0, 2, subnet, (("output", OFPP_IN_PORT),)))
    assert switch.process(7, packet)[0].sent == ((7, packet),)
    switch.apply(Rule(0, 2, match(in_port=7)))
    with pytest.raises(AssertionError, match="overlap"):
        switch.process(7, packet)
