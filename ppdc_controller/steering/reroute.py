"""How one switch's FORWARD table changes, when blocks of tags split, merge or change their way.

At every step each tag has its old next hops or its new ones, with the hairpins that those need.
"""

from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from enum import IntEnum
from typing import NamedTuple

from ppdc_controller.steering.forwarding import block_of, hairpins, is_hairpin
from ppdc_controller.steering.rules import Key, Rule
from ppdc_controller.steering.tags import TagBlock, wider


class RerouteStep(IntEnum):
    PASSIVE = 0  # no packet changes its way
    WRITE_HAIRPIN = 1
    WRITE = 2
    DELETE = 3
    DELETE_HAIRPIN = 4
    STALE = 5  # goes after the drain


class Reroute(NamedTuple):
    step: RerouteStep
    change: Rule | Key
    depth: int = 0


def reroutes(
    have: Mapping[Key, int], wanted: Mapping[Key, Rule], is_edge_tag: Callable[[int], bool]
) -> Iterator[Reroute]:
    """Both have the switch's FORWARD rules that name a tag."""
    paths = {_block(key): rule for key, rule in wanted.items() if not is_hairpin(key)}
    pinned = {_block(key) for key in wanted if is_hairpin(key)}
    held = set(map(_block, have))
    unwanted: dict[TagBlock, list[Key]] = defaultdict(list)
    for key in have:
        if key not in wanted:
            unwanted[_block(key)].append(key)
    # Packets on an old path still turn here, so their hairpins follow each change until the drain.
    turning = {block for block, keys in unwanted.items() if any(map(is_hairpin, keys))}
    around_turning = {outer for block in turning for outer in wider(block)}
    farthest = max((rule.depth for rule in paths.values()), default=0)
    written = set()
    for block, rule in paths.items():
        covering = block, *wider(block)
        is_turning = block in around_turning or not turning.isdisjoint(covering)
        is_passive = have.get(rule.key) == rule.cookie or held.isdisjoint(covering)
        pins = hairpins(rule) if is_turning or block in pinned else ()
        for each in (rule, *pins):
            written.add(each.key)
            if have.get(each.key) != each.cookie:
                step = RerouteStep.WRITE if each is rule else RerouteStep.WRITE_HAIRPIN
                yield Reroute(RerouteStep.PASSIVE if is_passive else step, each, rule.depth)
            if each.key not in wanted:
                yield Reroute(RerouteStep.STALE, each.key)
    for block, keys in unwanted.items():
        # An instance's tag may lie in a block of edge switches' tags, which does not replace it.
        is_replaceable = block.size > 1 or is_edge_tag(block.first)
        heirs = (block, *(wider(block) if is_replaceable else ()))
        heir = next((paths[each] for each in heirs if each in paths), None)
        for key in keys:
            if key in written:
                continue
            step = RerouteStep.DELETE_HAIRPIN if is_hairpin(key) else RerouteStep.DELETE
            if heir:  # which it would hide
                yield Reroute(step, key, heir.depth)
            elif block.size > 1:  # smaller blocks have all its packets by then
                yield Reroute(step, key, farthest)
            else:
                yield Reroute(RerouteStep.STALE, key)


def _block(key: Key) -> TagBlock:
    block = block_of(key)
    assert block
    return block
