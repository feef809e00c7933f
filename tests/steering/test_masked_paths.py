"""Packets walked through blocks of tags, while those split, merge and change their way."""

import random

import networkx as nx
import pytest

from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.steering import in_flight, tags
from ppdc_controller.steering.compile import compile_tables
from ppdc_controller.steering.deployment import Deployment, Instance
from ppdc_controller.steering.endpoints import Endpoints
from ppdc_controller.steering.forwarding import block_of
from ppdc_controller.steering.pipeline import Table
from ppdc_controller.steering.rules import Installed, Key
from ppdc_controller.steering.stops import stop_lists
from ppdc_controller.steering.update import plan_update, record, removal
from ppdc_controller.steering.wiring import Host, Link, Port, Wiring
from tests.steering.judge import DROPPED, Judge
from tests.steering.scenario import EDITS, Site
from tests.steering.traffic import Flight, Traffic
from tests.support.switch import OFPVID_PRESENT, Network


def switches_of(graph):
    return graph.subgraph(node for node, kind in graph.nodes(data="kind") if kind != "host")


SHAPES = {
    "fat-tree": switches_of(fat_tree(4)),
    "leaf-spine": nx.complete_bipartite_graph(2, 6),
    "tree": nx.balanced_tree(2, 3),
    "ring": nx.cycle_graph(8),
}


@pytest.fixture(params=SHAPES)
def sites(request):
    def make(count):
        for seed in range(count):
            print("seed", seed)  # shown on a failure
            yield Site(random.Random(f"{request.node.name}{seed}"), SHAPES[request.param])

    return make


def plan(site, network):
    installed = network.installed()
    return plan_update(installed, site.compile(installed))


def settle(site, network, expected):
    """Updates until nothing is left to do. No packet fares otherwise, however long it is held."""
    for _ in range(2):
        phases, stale = plan(site, network)
        for part in phases, removal(stale):
            assert Traffic(site, network).apply(part).fates == expected
    assert plan(site, network) == ([], {})
    assert network.installed() == site.network(site.compile()).installed()


def fates(site):
    judge = Judge(site)
    return {packet: judge.fates(packet) for packet in site.packets}


def test_an_unused_tag_is_dropped_and_never_loops(sites):
    for site in sites(2):
        network = site.network(site.compile())
        used = set(site.tags.known.values())
        unused = {tag ^ 1 << bit for tag in used for bit in range(12)} - used
        flights = [
            Flight(site.rng.choice(site.links).a, site.packets[0]._replace(vlan_vid=vid))
            for vid in sorted(OFPVID_PRESENT | tag for tag in unused)
        ]
        assert Traffic(site, network, flights).fates == {site.packets[0]: {DROPPED}}


def test_edge_switches_come_and_go_unnoticed_by_other_hosts(sites):
    for site in sites(2):
        network, expected = site.network(site.compile()), fates(site)
        hosts = dict(site.hosts)
        for _ in range(3):
            site.hosts = hosts | {
                f"10.0.1.{n}": Host(f"10.0.1.{n}", f"02:00:00:00:02:0{n}", Port(dpid, 99))
                for n, dpid in enumerate(site.rng.sample(site.dpids, 3))
            }
            settle(site, network, expected)


def test_scattered_tags_are_gathered_without_loss(sites, monkeypatch):
    """A controller that masks no tag has left them, and the next is killed halfway."""
    changed = 0
    for site in sites(2):
        names = list(site.compile() and site.tags.known)
        site.tags = tags.Tags(dict(zip(names, site.rng.sample(range(1, 4095), 99), strict=False)))
        with monkeypatch.context() as patch:
            patch.setattr(tags, "_gather", lambda *_, **__: None)
            exact = {dpid: Installed(masks_tags=False) for dpid in site.dpids}
            network = site.network(site.compile(exact))
        before = dict(site.tags.known)
        site.tags = tags.Tags(before)
        *done, cut_short = (phases := plan(site, network).phases)[
            : site.rng.randint(1, len(phases))
        ]
        some = {dpid: sorted(items, key=repr)[::2] for dpid, items in cut_short.changes.items()}
        traffic = Traffic(site, network).apply([*done, cut_short._replace(changes=some)])
        assert traffic.fates == fates(site)
        site.tags = tags.Tags(site.tags.known)
        settle(site, network, fates(site))
        changed += sum(site.tags.known[name] != before[name] for name in names)
    assert changed


def test_switches_that_cannot_mask_carry_the_same_packets(sites):
    for site in sites(2):
        network = Network(site.dpids, site.links)
        for dpid in site.rng.sample(site.dpids, len(site.dpids) // 2):
            network.switches[dpid].masks_tags = False
        Traffic(site, network).apply(plan(site, network).phases)
        assert Traffic(site, network).fates == fates(site)


def test_a_link_change_loses_nothing_and_the_old_paths_go_after_a_flush(sites):
    for site in sites(3):
        network, expected = site.network(site.compile()), fates(site)
        for _ in range(2):
            stops = {each.switch for each in site.deployment.instances.values()}
            hops = in_flight.longest_path(Wiring(site.dpids, site.links), stops)
            held = Traffic(site, network).onward
            site.rewire()
            network.cables = Network(site.dpids, site.links).cables
            phases, stale = plan(site, network)
            for phase in phases:  # a packet crosses a link within one phase
                assert Traffic(site, network).apply([phase]).fates == expected
            traffic = Traffic(site, network, list(held))
            flights = set(traffic.onward)
            passing = set(filter(traffic.passes, flights))
            bypassed = {dpid for dpid in stale if any(isinstance(i, Key) for i in stale[dpid])}
            for queues in in_flight.queues_into(Wiring(site.dpids, site.links), bypassed, hops):
                emptied = {queue.exit for queue in queues}
                flights = traffic.reachable({each for each in flights if each.port not in emptied})
            traffic.apply(removal(stale))
            assert all(map(traffic.passes, flights & passing))
            assert network.installed() == site.network(site.compile()).installed()


def test_packets_on_an_old_path_still_turn_when_blocks_split_during_the_drain(sites):
    for site in sites(3):
        site.deploy([waypoints(1)])
        traffic = Traffic(site, network := site.network(site.compile()))
        site.deploy(site.deployment.chains, moving=1)
        traffic.apply(plan(site, network).phases)
        for n, dpid in enumerate(site.dpids):
            site.hosts[f"10.0.1.{n}"] = Host(
                f"10.0.1.{n}", f"02:00:00:00:02:{n:02}", Port(dpid, 99)
            )
        phases, stale = plan(site, network)
        assert not any(DROPPED in each for each in traffic.apply(phases).fates.values())
        Traffic(site, network).apply(removal(stale))
        settle(site, network, fates(site))


@pytest.mark.parametrize("among_edge_tags", [False, True])
def test_the_path_on_from_a_stop_that_has_moved_stays_until_it_is_flushed(sites, among_edge_tags):
    for site in sites(3):
        wiring = Wiring(site.dpids, site.links)
        here, there, last = site.rng.sample(site.dpids, 3)
        former = site.deployment = on(wiring, here, last)
        if among_edge_tags:  # as when instances have used up their own half
            names = [stop.name for path in stop_lists(former, set()).values() for stop in path]
            site.tags = tags.Tags(dict(zip(names, (3000, 4000), strict=True)))
        traffic = Traffic(site, network := site.network(site.compile()))
        site.deployment = on(wiring, there, last)
        phases, stale = plan(site, network)
        assert not any(DROPPED in each for each in traffic.apply(phases).fates.values())
        flights, edges = set(traffic.onward), site.endpoints().edges
        for queues in in_flight.queues_to_flush(wiring, edges, [former], site.deployment, set()):
            emptied = {queue.exit for queue in queues}
            flights = traffic.reachable({each for each in flights if each.port not in emptied})
        traffic.apply(removal(stale))
        assert all(map(traffic.passes, flights))


def test_a_block_holds_only_tags_with_as_far_to_go(sites):
    """Reroutes go nearest first, and one rule has one turn."""
    for site in sites(3):
        tables, graph = site.compile(), site.graph()
        for edge in site.endpoints().edges:
            tag = site.tags.known[tags.edge_stop(edge)]
            for dpid in set(site.dpids) - {edge}:
                paths = (r for key, r in tables[dpid].rules.items() if key.table == Table.FORWARD)
                depths = {r.depth for r in paths if r.match and tag in block_of(r.key).tags}
                assert depths == {nx.shortest_path_length(graph, str(dpid), str(edge))}


def test_what_is_compiled_step_by_step_equals_a_fresh_compile(sites):
    for site in sites(2):
        wiring = Wiring(site.dpids, site.links)
        hosts, tables = list(site.hosts.items()), {}
        for _ in range(8):
            site.edit(site.rng.choice(EDITS))
            parts = Endpoints(dict(site.rng.sample(hosts, 4))), site.deployment, site.tags
            tables = compile_tables(wiring, *parts, site.dead, previous=tables)
        fresh = compile_tables(Wiring(site.dpids, site.links), *parts, site.dead)
        assert site.network(tables).installed() == site.network(fresh).installed()


def fat_tree_site(k):
    graph = nx.convert_node_labels_to_integers(fat_tree(k), 1)
    switches = switches_of(graph)
    wiring = Wiring(switches, [Link(Port(a, b), Port(b, a)) for a, b in switches.edges])
    hosts = [
        Host(f"10.0.{n >> 8}.{n & 255}", f"02:00:00:00:{n >> 8:02x}:{n & 255:02x}", Port(edge, n))
        for n in graph.nodes - switches.nodes
        for edge in graph[n]
    ]
    return wiring, Endpoints({host.ip: host for host in hosts})


def on(wiring, *switches):
    chain = waypoints(len(switches))
    return Deployment(
        (chain,), dict(zip(chain.slots(), map(Instance, switches), strict=True)), wiring
    )


@pytest.mark.parametrize("k", [6, 12])
def test_no_switch_has_more_paths_than_a_few_for_each_port(k):
    wiring, endpoints = fat_tree_site(k)
    first, last = wiring.switches[:2]
    tables = compile_tables(wiring, endpoints, on(wiring, first, last), tags.Tags())
    paths = {s: sum(key.table == Table.FORWARD for key in t.rules) for s, t in tables.items()}
    assert paths.pop(last) <= 2 * k + 1  # with its hairpins
    assert paths.pop(first) <= 2 * k + 3
    assert max(paths.values()) <= k + 3  # two stops, and the miss


def test_one_more_host_touches_only_its_own_switch_and_the_last_stop():
    wiring, endpoints = fat_tree_site(6)
    (_, host), *others = endpoints.hosts.items()
    parts = on(wiring, *wiring.switches[:2]), tags.Tags()
    before = compile_tables(wiring, Endpoints(dict(others)), *parts)
    installed = {switch: Installed() for switch in wiring.switches}
    for phase in plan_update(installed, before).phases:
        for switch, changes in phase.changes.items():
            for change in changes:
                record(installed[switch], change)
    assert plan_update(installed, before) == ([], {})
    after = compile_tables(wiring, endpoints, *parts, installed=installed, previous=before)
    touched = {host.port.switch, wiring.switches[1]}
    assert {switch for switch in after if after[switch] is not before[switch]} == touched
    assert {s for phase in plan_update(installed, after).phases for s in phase.changes} == touched
