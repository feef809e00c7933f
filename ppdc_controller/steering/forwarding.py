"""The FORWARD table: shortest paths toward a tag's switch.

Edge switches' tags that share their next hops at a switch share one masked rule there. A block is
as large as its tags in use allow, so most switches need no change for one more edge switch. An
unused tag follows its nearest neighbour and is dropped at that one's switch, so it cannot loop.
"""

from collections.abc import Iterable, Iterator, Mapping, Set
from dataclasses import replace
from functools import lru_cache
from itertools import compress
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ppdc_controller.steering import fixed
from ppdc_controller.steering.pipeline import IN_PORT, TAGGED, Priority, Table
from ppdc_controller.steering.rules import POP, Action, Group, Installed, Key, Rule, match
from ppdc_controller.steering.tags import EDGE_TAGS, TagBlock
from ppdc_controller.steering.wiring import Hop, Tree, Wiring

_ALL_BITS = 0x1FFF
_Targets = tuple[tuple[int, int], ...]  # tags in order, each with its switch


@lru_cache(maxsize=16384)
def block_of(key: Key) -> TagBlock | None:
    """The tags that a rule matches; None if it names none."""
    for name, value in key.match:
        if name == "vlan_vid":
            first, mask = value if isinstance(value, tuple) else (value, _ALL_BITS)
            return TagBlock(first & ~TAGGED, _ALL_BITS - mask + 1)
    return None


def is_hairpin(key: Key) -> bool:
    return key.match[0][0] == "in_port"


def is_masked(key: Key) -> bool:
    return key.table == Table.FORWARD and (block := block_of(key)) is not None and block.size > 1


@lru_cache(maxsize=4096)
def arrival(tag: int) -> Rule:
    here = match(vlan_vid=TAGGED | tag)
    return Rule(Table.FORWARD, Priority.NORMAL, here, (POP,), Table.DELIVER)


def arrivals(installed: Mapping[int, Installed]) -> dict[int, int]:
    """The tags that the switches now take for their own, each with its switch."""
    cookie = arrival(1).cookie
    return {
        block.first: switch
        for switch, have in installed.items()
        for key in compress(have.rules, map(cookie.__eq__, have.rules.values()))
        if (block := block_of(key))
    }


def exits(rule: Rule) -> tuple[int, ...]:
    """The ports that a path's rule sends to."""
    return rule.groups[0].ports if rule.groups else (rule.actions[-1][1],)


@lru_cache(maxsize=16384)
def hairpins(rule: Rule) -> tuple[Rule, ...]:
    """For a switch where the tag changes, as a packet may then have to leave the way it came."""
    if rule.goto:
        return ()
    before, ports = rule.actions[:-1], exits(rule)
    return tuple(
        replace(
            rule,
            priority=rule.priority + 1 if is_masked(rule.key) else Priority.HIGH,
            match=match(in_port=back, **dict(rule.match)),
            actions=(*before, _send(tuple(IN_PORT if port == back else port for port in ports))),
        )
        for back in ports
    )


def stop_paths(wiring: Wiring, tag: int, target: int, sources: Iterable[int]) -> dict[int, Rule]:
    """By switch. Only the switches on the way from `sources` get a rule."""
    known, ends = _stop_paths(wiring), (target, *sources)
    if tag not in known or known[tag][0] != ends:
        hops, block = wiring.toward(target), TagBlock(tag, 1)
        way = wiring.on_the_way(ends[1:], target)
        known[tag] = ends, {switch: _rule(wiring, switch, block, hops[switch]) for switch in way}
    return known[tag][1]


@lru_cache(maxsize=1)
def _stop_paths(wiring: Wiring) -> dict[int, tuple[tuple[int, ...], dict[int, Rule]]]:
    """By tag, the last that were worked out, with the target and sources that they are for."""
    return {}


@lru_cache(maxsize=1)
def edge_paths(wiring: Wiring, targets: _Targets, unmasked: Set[int]) -> dict[int, list[Rule]]:
    """By switch. Those in `unmasked` get a rule for each tag."""
    rules: dict[int, list[Rule]] = {switch: [] for switch in wiring.switches}
    maskable = tuple(each for each in targets if each[0] in EDGE_TAGS.tags)
    if maskable:
        root = _summary(wiring, EDGE_TAGS, maskable)
        for switch, rule in (*root.rules, *_rules(wiring, EDGE_TAGS, root.tree, root.alike)):
            if switch not in unmasked:
                rules[switch].append(rule)
    for tag, target in targets:
        switches = unmasked if tag in EDGE_TAGS.tags else rules.keys()
        if switches:
            tree = wiring.tree(target)
            chosen = (tree.depth > 0) & np.array([s in switches for s in wiring.switches])
            for switch, rule in _rules(wiring, TagBlock(tag, 1), tree, chosen):
                rules[switch].append(rule)
    return rules


class _Summary(NamedTuple):
    """Of the tags in a block."""

    targets: _Targets
    tree: Tree  # toward one of them
    alike: NDArray[np.bool_]  # by switch: whether all have the same next hops, and as far to go
    rules: list[tuple[int, Rule]]  # for the other switches


@lru_cache(maxsize=1)
def _summaries(wiring: Wiring) -> dict[TagBlock, _Summary]:
    return {}


def _summary(wiring: Wiring, block: TagBlock, targets: _Targets) -> _Summary:
    known = _summaries(wiring)
    if block in known and known[block].targets == targets:
        return known[block]
    if len(targets) == 1:
        tree = wiring.tree(targets[0][1])
        return _Summary(targets, tree, tree.depth > 0, [])
    halves = {
        half: _summary(wiring, half, inside)
        for half in block.halves()
        if (inside := tuple(each for each in targets if each[0] in half.tags))
    }
    low, high = halves[min(halves)], halves[max(halves)]
    alike = low.alike & high.alike & wiring.same_hops(low.tree, high.tree)
    rules = []
    for half, part in halves.items():
        rules += [*part.rules, *_rules(wiring, half, part.tree, part.alike & ~alike)]
    known[block] = _Summary(targets, low.tree, alike, rules)
    return known[block]


def _rules(
    wiring: Wiring, block: TagBlock, tree: Tree, chosen: NDArray[np.bool_]
) -> Iterator[tuple[int, Rule]]:
    for switch, hop in wiring.hops(tree, chosen).items():
        yield switch, _rule(wiring, switch, block, hop)


def _rule(wiring: Wiring, switch: int, block: TagBlock, hop: Hop) -> Rule:
    return _forward(block, hop, wiring.may_cross_bridge(switch, hop))


@lru_cache(maxsize=65536)
def _forward(block: TagBlock, hop: Hop, flood: bool) -> Rule:
    """A smaller block outranks a larger one, and its hairpins, so both can stand in an update."""
    if block.size == 1:
        priority, fields = int(Priority.NORMAL), match(vlan_vid=TAGGED | block.first)
    else:
        priority = Priority.NORMAL - 2 * block.size.bit_length()
        fields = match(vlan_vid=(TAGGED | block.first, _ALL_BITS - block.size + 1))
    actions = (fixed.FLOOD,) * flood + (_send(hop.ports),)
    return Rule(Table.FORWARD, priority, fields, actions, depth=hop.depth)


def _send(ports: tuple[int, ...]) -> Action:
    return ("output", ports[0]) if len(ports) == 1 else ("group", Group(ports))
