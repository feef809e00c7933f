"""Finds what other writers have done to a switch's rules and groups, and undoes it."""

import time
from collections.abc import Iterable, Mapping
from typing import NamedTuple
from weakref import WeakKeyDictionary

from ppdc_controller.control.alarms import RECURRING, AlarmKind
from ppdc_controller.control.fabric.switch import Entry, Switch
from ppdc_controller.steering import fixed
from ppdc_controller.steering.pipeline import Stage
from ppdc_controller.steering.rules import Cookie, Group, Key, Rule, Tables, stage_of
from ppdc_controller.steering.update import Change, Restore

_MOST_KNOWN = 2**17
_TRUSTED_SECONDS = 300.0  # then the rules are read anyway, in case the switch left a change out

_FOREIGN = AlarmKind("foreign_rule", "stop the other writer", lasts=RECURRING)


class Findings(NamedTuple):
    ours: dict[Key, int]  # the cookie of each compiled rule that is there
    loose: set[Key]
    foreign: list[Entry]
    altered: dict[Rule, Entry]  # each rule of ours, and what stands in its place
    groups: list[Group]  # our groups whose buckets have been changed


class Audit:
    def __init__(self) -> None:
        self._intact: set[tuple[int, bytes]] = set()  # cookies, with their right instructions
        self._revisions: WeakKeyDictionary[Switch, int | None] = WeakKeyDictionary()
        # The revision at which each switch held exactly what it should, and when that was.
        self._passed: WeakKeyDictionary[Switch, tuple[int, float]] = WeakKeyDictionary()

    def is_unchanged(self, switch: Switch) -> bool:
        """Since it last passed an inspection. Every audit begins with this."""
        revision = self._revisions[switch] = switch.read_revision()
        passed, at = self._passed.get(switch, (-1, 0.0))
        return passed == revision and time.monotonic() - at < _TRUSTED_SECONDS

    def inspect(
        self, switch: Switch, installed: Mapping[Key, int] | None, wanted: Tables
    ) -> Findings:
        """Reads the switch. If `installed` is None, a rule is trusted by its cookie alone."""
        revision = self._revisions.pop(switch, None)
        groups = _altered_groups(switch, wanted.groups) if wanted.groups else []
        entries = switch.read_rules()
        found = Findings({}, set(), [], {}, groups)
        if len(self._intact) > _MOST_KNOWN:
            self._intact.clear()
        for entry in entries:
            key, cookie, instructions = entry
            if installed is not None and key in installed:
                found.ours[key] = installed[key]
                if cookie == installed[key] and (cookie, instructions) in self._intact:
                    continue
                rule = wanted.rules.get(key)
                if rule is None or rule.cookie != installed[key]:  # due to be removed or rewritten
                    continue
            elif rule := fixed.LOOSE.get((key, cookie)):
                found.loose.add(key)
            else:
                if installed is None and stage_of(cookie) not in (None, Stage.LOOSE):
                    found.ours[key] = cookie
                else:
                    found.foreign.append(entry)
                continue
            if cookie == rule.cookie and (
                (cookie, instructions) in self._intact or switch.encode(rule) == instructions
            ):
                self._intact.add((cookie, instructions))
            else:
                found.altered[rule] = entry
        if revision is not None and installed is not None and _is_exact(found, wanted):
            self._passed[switch] = revision, time.monotonic()
        return found

    def undo(self, switch: Switch, name: str, found: Findings) -> None:
        """A rule of another writer could let packets skip their chain."""
        if found.groups:
            rejected = switch.apply([Restore(group) for group in found.groups])
            _report(switch, name, f"a foreign change to group {found.groups[0].id}", rejected)
        if not (found.foreign or found.altered):
            return
        rejected = switch.apply([*found.altered, *_deletions(found.foreign)])
        changed = list(found.altered.values())
        if changed and not rejected:
            # A rule that reads the same after we rewrote it was not tampered with: this switch just
            # encodes it differently.
            same = set(switch.read_rules()).intersection(changed)
            self._intact.update((cookie, instructions) for _, cookie, instructions in same)
            changed = [entry for entry in changed if entry not in same]
        if culprits := [*found.foreign, *changed]:
            key = culprits[0][0]
            more = f", and {len(culprits) - 1} more" * (len(culprits) > 1)
            what = f"a foreign rule (table {key.table}, priority {key.priority}{more})"
            _report(switch, name, what, rejected)


def _is_exact(found: Findings, wanted: Tables) -> bool:
    """A rule that is due to be removed or rewritten is not examined, and may yet be kept."""
    return not (found.foreign or found.altered or found.groups) and found.ours == wanted.cookies


def _altered_groups(switch: Switch, wanted: Iterable[Group]) -> list[Group]:
    held = switch.read_groups()
    return [group for group in wanted if group.id in held and held[group.id] != set(group.ports)]


def _report(switch: Switch, name: str, what: str, rejected: Mapping[int, str]) -> None:
    outcome = f"could not undo it ({min(rejected.values())})" if rejected else "undid it"
    _FOREIGN.set(
        name,
        f"switch {name} had {what}, which could bypass a chain; the controller {outcome}",
        switches=[name],
    )


def _deletions(foreign: Iterable[Entry]) -> list[Change]:
    """By cookie where it is not ours, which works whatever the rule matches."""
    return list(
        dict.fromkeys(key if stage_of(cookie) else Cookie(cookie) for key, cookie, _ in foreign)
    )
