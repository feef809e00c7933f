"""The difference between installed and wanted tables, in an order that loses nothing.

Changes within a phase may take effect in any order; a phase starts when every switch has
confirmed the one before.

    groups, passive   build what nothing points at yet
    reroute           paths change, nearest the target first, so no packet loops
    route             destinations become reachable
    enter, flip       traffic turns to what was built
    admit             hosts are let in, now that their packets and the replies will arrive
    close             entries and destinations that are no longer wanted go at once
    (drain)           packets on the old paths arrive
    remove            old rules, then old groups

A classifier that is in use changes in the last phases of `enter`, a priority at a time: new rules
from the highest down, then old ones from the lowest up. Whichever rule a packet meets, all rules
above it of the same classifier are there, so it gets its old traffic class or its new.
"""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Set
from functools import cache, partial
from typing import NamedTuple

from ppdc_controller.steering.classify import version_of
from ppdc_controller.steering.forwarding import arrival, arrivals, block_of, exits, is_hairpin
from ppdc_controller.steering.pipeline import Priority, Stage, Table
from ppdc_controller.steering.reroute import RerouteStep, reroutes
from ppdc_controller.steering.rules import Cookie, Group, Installed, Key, Rule, Tables, stage_of
from ppdc_controller.steering.wiring import Port, Wiring


class Restore(NamedTuple):
    """Gives a group that exists its right buckets. Deleting it would take its rules along."""

    group: Group


Change = Rule | Group | Restore | Key | Cookie | int
"""Write this rule, add this group, delete the rules with this key or cookie, or this group id."""

_ORDER = ("groups", "passive", "reroute", "route", "enter", "flip", "admit", "close")
_FORWARD = int(Table.FORWARD)
_RECLASSIFY = 2  # the depth in `enter`, after that of ENTER's own rules
_ADDED_IN = {
    Stage.PASSIVE: "passive",
    Stage.ROUTE: "route",
    Stage.ENTRY: "enter",
}


class UpdatePhase(NamedTuple):
    name: str
    changes: dict[int, list[Change]]
    depth: int = 0  # of a reroute, which may take several phases for each

    @property
    def builds(self) -> bool:
        """Whether it only adds rules, so that no packet changes its way."""
        return self.name in ("groups", "passive", "route", "admit")

    @property
    def turns_traffic(self) -> bool:
        return self.name in ("enter", "flip", "admit")


class Update(NamedTuple):
    phases: list[UpdatePhase]
    stale: dict[int, list[Key | int]]  # to remove after the drain

    def may_drop(self, tags: Set[int], wiring: Wiring) -> set[int]:
        """The switches that get a new rule for one of these tags, and get that tag over a link.

        Such a switch may have cached a drop since it last had the rule.
        """
        new, reached = set(), set()
        for phase in self.phases:
            for switch, changes in phase.changes.items():
                for rule in changes:
                    if not isinstance(rule, Rule) or rule.table not in (Table.STOP, Table.FORWARD):
                        continue
                    block = block_of(rule.key)
                    if block is None or is_hairpin(rule.key) or tags.isdisjoint(block.tags):
                        continue
                    if phase.name == "passive":
                        new.add(switch)
                    if rule.goto or rule.table == Table.STOP:
                        reached.add(switch)
                    else:
                        reached.update(wiring.peers[Port(switch, n)].switch for n in exits(rule))
        return new & reached


def plan_update(installed: Mapping[int, Installed], wanted: Mapping[int, Tables]) -> Update:
    phases: dict[tuple[int, int, int], dict[int, list[Change]]] = defaultdict(dict)
    stale: dict[int, list[Key | int]] = {}
    routing = [tables.rules for tables in wanted.values() if tables.routes][:1]
    held_arrivals = cache(lambda: arrivals(installed))

    def put(phase: str, switch: int, change: Change, depth: int = 0, step: int = 0) -> None:
        phases[_ORDER.index(phase), depth, step].setdefault(switch, []).append(change)

    @cache
    def is_edge_tag(tag: int) -> bool:
        rule = arrival(tag)
        found = (tables.rules.get(rule.key) for tables in wanted.values())
        return tag in held_arrivals() or any(each and each.cookie == rule.cookie for each in found)

    for switch, tables in wanted.items():
        have = installed[switch]
        if have.equals is tables:
            continue
        groups = {group.id: group for group in tables.groups}
        changed = {key for key, _ in have.rules.items() ^ tables.cookies.items()}
        differing = [tables.rules[key] for key in changed if key in tables.rules]
        unwanted = [key for key in changed if key not in tables.rules]
        if not changed and groups.keys() == have.groups:
            have.equals = tables
            continue
        old: list[Key | int] = []
        passing: dict[int, Group] = {}  # of rules that last only until the drain
        if any(map(_is_path, changed)):
            keys = [key for key in tables.rules if key.table == _FORWARD and _is_path(key)]
            paths = {key: tables.rules[key] for key in keys}
            keys += filter(_is_path, unwanted)
            held = {key: have.rules[key] for key in keys if key in have.rules}
            for step, change, depth in reroutes(held, paths, is_edge_tag):
                if isinstance(change, Rule):
                    passing |= {group.id: group for group in change.groups}
                if step is RerouteStep.STALE:
                    assert isinstance(change, Key)
                    old.append(change)
                elif step is RerouteStep.PASSIVE:
                    put("passive", switch, change)
                else:
                    put("reroute", switch, change, depth, step)
        for number, group in sorted((passing | groups).items()):
            if number not in have.groups:
                put("groups", switch, group)
        is_held, is_wanted = (cache(partial(_has_classifier, e.rules)) for e in (have, tables))
        for rule in (rule for rule in differing if not _is_path(rule.key)):
            if is_held(version_of(rule.key)):
                put("enter", switch, rule, _RECLASSIFY, -rule.priority)
            elif rule.key in have.rules:
                put("flip", switch, rule)
            elif rule.stage is Stage.ENTRY and rule.table == Table.ADMIT:
                put("admit", switch, rule)
            else:
                put(_ADDED_IN[rule.stage], switch, rule, _is_usual_entry(rule.key))
        for key in (key for key in unwanted if not _is_path(key)):
            if is_wanted(version_of(key)):
                put("enter", switch, key, _RECLASSIFY, key.priority)
            elif stage_of(have.rules[key]) is Stage.ENTRY:
                put("close", switch, key, not _is_usual_entry(key))
            elif key.table == Table.ROUTE and not any(key in rules for rules in routing):
                put("close", switch, key)  # or it could outlast the path that it leads to
            else:
                old.append(key)
        if old := old + sorted((have.groups | passing.keys()) - groups.keys()):
            stale[switch] = old
    return Update([UpdatePhase(_ORDER[at[0]], phases[at], at[1]) for at in sorted(phases)], stale)


def _is_path(key: Key) -> bool:
    return key.table == Table.FORWARD and block_of(key) is not None


def _has_classifier(keys: Iterable[Key], version: int | None) -> bool:
    return version is not None and version in map(version_of, keys)


def _is_usual_entry(key: Key) -> bool:
    """Whether this is a chain's default ENTER rule on its switch.

    It is added after its exceptions and removed before them, or it would match their pairs.
    """
    return key.table == Table.ENTER and key.priority == Priority.LOW


def removal(stale: Mapping[int, list[Key | int]]) -> list[UpdatePhase]:
    """Rules go before groups: deleting a group takes the rules that use it along."""
    phases = []
    for kind in (Key, int):
        changes: dict[int, list[Change]] = {}
        for switch, items in stale.items():
            if chosen := [item for item in items if isinstance(item, kind)]:
                changes[switch] = list(chosen)
        if changes:
            phases.append(UpdatePhase("remove", changes))
    return phases


def record(installed: Installed, change: Change) -> None:
    """Notes a change that the switch has confirmed."""
    installed.equals = None
    if isinstance(change, Rule):
        installed.rules[change.key] = change.cookie
    elif isinstance(change, Group):
        installed.groups.add(change.id)
    elif isinstance(change, Key):
        installed.rules.pop(change, None)
    elif isinstance(change, int):
        installed.groups.discard(change)
