"""The difference between installed and wanted tables, in an order that loses nothing.

Changes within a phase may take effect in any order; a phase starts when every switch has
confirmed the one before.

    groups, passive   build what nothing points at yet
    route             destinations become reachable
    reroute           paths change, nearest the target first, so no packet loops
    enter, flip       traffic turns to what was built
    admit             hosts are let in, now that their packets and the replies will arrive
    close             entries and destinations that are no longer wanted go at once
    (drain)           packets on the old paths arrive
    remove            old rules, then old groups
"""

from collections import defaultdict
from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

from ppdc_controller.steering.pipeline import Priority, Stage, Table
from ppdc_controller.steering.rules import Cookie, Group, Installed, Key, Rule, Tables, stage_of


class Restore(NamedTuple):
    """Gives a group that exists its right buckets. Deleting it would take its rules along."""

    group: Group


Change = Rule | Group | Restore | Key | Cookie | int
"""Write this rule, add this group, delete the rules with this key or cookie, or this group id."""

_ORDER = ("groups", "passive", "route", "reroute", "enter", "flip", "admit", "close")
_ADDED_IN = {
    Stage.PASSIVE: "passive",
    Stage.ROUTE: "route",
    Stage.ENTRY: "enter",
}


class UpdatePhase(NamedTuple):
    name: str
    changes: dict[int, list[Change]]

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


def plan_update(installed: Mapping[int, Installed], wanted: Mapping[int, Tables]) -> Update:
    phases: dict[tuple[int, int], dict[int, list[Change]]] = defaultdict(lambda: defaultdict(list))
    stale: dict[int, list[Key | int]] = defaultdict(list)

    def put(phase: str, switch: int, change: Change, depth: int = 0) -> None:
        phases[_ORDER.index(phase), depth][switch].append(change)

    @cache
    def is_routed(key: Key) -> bool:
        return any(key in tables.rules for tables in wanted.values())

    for switch, tables in wanted.items():
        have = installed[switch]
        groups = {group.id: group for group in tables.groups}
        for missing in sorted(groups.keys() - have.groups):
            put("groups", switch, groups[missing])
        for key, rule in tables.rules.items():
            cookie = have.rules.get(key)
            if cookie == rule.cookie:
                continue
            if cookie is None and rule.stage is Stage.ENTRY and rule.table == Table.ADMIT:
                put("admit", switch, rule)
            elif cookie is None:
                put(_ADDED_IN[rule.stage], switch, rule, _is_usual_entry(key))
            elif rule.table == Table.FORWARD:
                put("reroute", switch, rule, rule.depth)
            else:
                put("flip", switch, rule)
        for key, cookie in have.rules.items():
            if key in tables.rules:
                continue
            if stage_of(cookie) is Stage.ENTRY:
                put("close", switch, key, not _is_usual_entry(key))
            elif key.table == Table.ROUTE and not is_routed(key):
                put("close", switch, key)  # or it could outlast the path that it leads to
            else:
                stale[switch].append(key)
        stale[switch].extend(sorted(have.groups - groups.keys()))
    return Update(
        [UpdatePhase(_ORDER[at[0]], dict(phases[at])) for at in sorted(phases)],
        {switch: items for switch, items in stale.items() if items},
    )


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
    if isinstance(change, Rule):
        installed.rules[change.key] = change.cookie
    elif isinstance(change, Group):
        installed.groups.add(change.id)
    elif isinstance(change, Key):
        installed.rules.pop(change, None)
    elif isinstance(change, int):
        installed.groups.discard(change)
