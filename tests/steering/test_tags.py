import random

import networkx as nx
import pytest

from ppdc_controller.model.errors import InfeasibleError
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.steering.tags import TAG_COUNT, Tags, edge_stop
from ppdc_controller.steering.wiring import Link, Port, Wiring

TREE = nx.convert_node_labels_to_integers(fat_tree(8), 1)
HOSTS = [node for node, kind in TREE.nodes(data="kind") if kind == "host"]
EDGES = sorted({edge for host in HOSTS for edge in TREE[host]})
SWITCHES = TREE.subgraph(TREE.nodes - HOSTS)
LINKS = [Link(Port(a, b), Port(b, a)) for a, b in SWITCHES.edges]
WIRING = Wiring(SWITCHES, LINKS)


def stops(prefix, count):
    return [f"{prefix}{i}" for i in range(count)]


def pods_have_blocks(tags):
    blocks = {(frozenset(SWITCHES[edge]), tags[edge_stop(edge)] // 4) for edge in EDGES}
    return len(blocks) == 8


def test_a_tag_is_reused_only_when_none_is_free_and_never_while_draining():
    tags = Tags()
    rounds = [set(tags.assign(stops(prefix, 600)).values()) for prefix in "abcd"]
    assert len(rounds[0] | rounds[1] | rounds[2]) == 1800
    assert rounds[3].isdisjoint(rounds[1] | rounds[2])
    assert set().union(*rounds) == set(range(1, 2048))


def test_instances_and_edge_switches_can_use_every_tag():
    given = Tags().assign(stops("a", TAG_COUNT - len(EDGES)), EDGES, WIRING)
    assert set(given.values()) == set(range(1, TAG_COUNT + 1))


def test_running_out_is_refused_and_changes_nothing():
    tags = Tags()
    before = tags.assign(stops("a", 10))
    with pytest.raises(InfeasibleError, match="out of VLAN tags"):
        tags.assign(stops("b", TAG_COUNT))
    assert tags.known == before


def test_pods_get_blocks_in_whatever_order_hosts_appear_and_no_tag_changes():
    tags, order, given = Tags(), random.Random(0).sample(EDGES, len(EDGES)), {}
    for count in range(len(order)):
        before, given = given, tags.assign([], sorted(order[: count + 1]), WIRING)
        assert before.items() <= given.items()
    assert pods_have_blocks(given)
    assert given == Tags().assign([], EDGES, WIRING)


@pytest.mark.parametrize("found", [0, 30, 120])
def test_hosts_that_appear_before_the_links_end_up_in_blocks(found):
    tags, rng = Tags(), random.Random(found)
    first = tags.assign([], EDGES, Wiring(SWITCHES, rng.sample(LINKS, found)))
    given = tags.assign([], EDGES, WIRING)
    for pod in {frozenset(SWITCHES[edge]) for edge in EDGES}:
        own = [given[edge_stop(edge)] for edge in EDGES if set(SWITCHES[edge]) == pod]
        assert sum(min(own) <= tag <= max(own) for tag in given.values()) == 4
    meant = {tag: stop for stop, tag in first.items()}
    assert all(meant.get(tag, stop) == stop for stop, tag in given.items())
    assert tags.assign([], EDGES, WIRING) == given


def test_lost_links_change_no_tag():
    tags, rng = Tags(), random.Random(0)
    given = tags.assign([], EDGES, WIRING)
    for _ in range(50):
        assert tags.assign([], EDGES, Wiring(SWITCHES, rng.sample(LINKS, len(LINKS) - 4))) == given


def test_with_no_stored_state_the_switches_tell_their_tags():
    given = Tags({"taken": 2048}).assign(["taken", "fw"], EDGES, WIRING)
    arrivals = {given[edge_stop(edge)]: edge for edge in EDGES}
    assert Tags().assign(["fw"], EDGES, WIRING, arrivals).items() <= given.items()
