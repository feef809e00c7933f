"""OpenFlow rules and groups as plain values."""

import hashlib
import random
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any, NamedTuple

from ppdc_controller.steering.pipeline import ETH_IP, ETH_IPV6, TAGGED, Meter, Stage

Match = tuple[tuple[str, Any], ...]
"""OXM fields sorted by name; a masked value is a (value, mask) pair.

A match that was read from a switch and is not standard OpenFlow is one field, "raw", of bytes.
"""

_MARK = 0xDC
_BUCKETS = 32


def match(**fields: Any) -> Match:
    return tuple(sorted(fields.items()))


def address_fields(end: str, address: str) -> dict[str, Any]:
    """What matches an IPv4, IPv6 or MAC address as "src" or "dst"."""
    if is_mac(address):
        return {f"eth_{end}": address}
    if ":" in address:
        return {"eth_type": ETH_IPV6, f"ipv6_{end}": address}
    return {"eth_type": ETH_IP, f"ipv4_{end}": address}


def is_mac(address: str) -> bool:
    return address.count(":") == 5 and "::" not in address


def digest(value: object, bits: int) -> int:
    """A hash that is the same in every process, so a restart recognises its own rules."""
    return int.from_bytes(hashlib.blake2b(repr(value).encode(), digest_size=8).digest(), "big") >> (
        64 - bits
    )


@lru_cache(maxsize=16384)
def _group_id(ports: tuple[int, ...]) -> int:
    return digest(ports, 31)


class Group(NamedTuple):
    """A select group that spreads flows over `ports`."""

    ports: tuple[int, ...]

    @property
    def id(self) -> int:
        return _group_id(self.ports)

    def buckets(self, switch: int) -> list[int]:
        """The ports, repeated, in an order that is this switch's own.

        Every switch hashes a flow alike. With one bucket a port, the flows that took the first
        uplink at one tier would all take the first at the next, and most cores would idle.
        """
        buckets = list(self.ports) * max(1, _BUCKETS // len(self.ports))
        random.Random(switch).shuffle(buckets)
        return buckets


Action = tuple[Any, ...]
"""("output", port), ("group", Group), ("controller", bytes), ("push",), ("pop",),
("set", field, value), ("move", source field, target field, bits) or ("group_bit", 0 or 1), which
sets the bit that makes the destination's MAC address a multicast one."""

POP: Action = ("pop",)


def retag(tag: int) -> Action:
    return ("set", "vlan_vid", TAGGED | tag)


def push(tag: int) -> tuple[Action, ...]:
    return ("push",), retag(tag)


class Key(NamedTuple):
    """What identifies a rule on a switch."""

    table: int
    priority: int
    match: Match


@dataclass(frozen=True, slots=True, eq=False)
class Rule:
    """With no actions and no `goto`, a rule drops."""

    table: int
    priority: int
    match: Match = ()
    actions: tuple[Action, ...] = ()
    goto: int | None = None
    metadata: int | None = None
    meter: Meter | None = None
    idle_timeout: int = 0
    hard_timeout: int = 0
    stage: Stage = Stage.PASSIVE
    depth: int = 0  # hops left to the tag's switch: reroutes go nearest first
    key: Key = field(init=False, repr=False)
    cookie: int = field(init=False, repr=False)
    groups: tuple[Group, ...] = field(init=False, repr=False)

    def __post_init__(self) -> None:
        object.__setattr__(self, "key", Key(int(self.table), int(self.priority), self.match))
        effect = digest(
            (self.actions, int(self.goto or 0), self.metadata, int(self.meter or 0)), 52
        )
        object.__setattr__(self, "cookie", _MARK << 56 | self.stage << 52 | effect)
        groups = tuple(action[1] for action in self.actions if action[0] == "group")
        object.__setattr__(self, "groups", groups)


class Cookie(NamedTuple):
    """Stands for all the rules that have this cookie."""

    value: int


def stage_of(cookie: int) -> Stage | None:
    """The stage of a rule read from a switch; None if somebody else wrote it."""
    stage = cookie >> 52 & 0xF
    return Stage(stage) if cookie >> 56 == _MARK and 1 <= stage <= len(Stage) else None


@dataclass
class Tables:
    """What one switch should hold."""

    rules: dict[Key, Rule] = field(default_factory=dict)
    groups: set[Group] = field(default_factory=set)
    cookies: dict[Key, int] = field(default_factory=dict)  # as in Installed, to compare them fast
    routes: bool = False  # whether it has the rules for every destination
    parts: tuple[Sequence[Rule], ...] = ()  # that it was made of, so it can be used again

    @classmethod
    def of(cls, rules: Sequence[Rule]) -> "Tables":
        by_key = {rule.key: rule for rule in rules}
        groups = {group for rule in by_key.values() for group in rule.groups}
        return cls(by_key, groups, {rule.key: rule.cookie for rule in rules})

    def include(self, other: "Tables") -> None:
        """Far faster than `of`, as no key is hashed again."""
        self.rules |= other.rules
        self.groups |= other.groups
        self.cookies |= other.cookies


@dataclass
class Installed:
    """What one switch does hold: each rule's cookie, and the groups' ids."""

    rules: dict[Key, int] = field(default_factory=dict)
    groups: set[int] = field(default_factory=set)
    masks_tags: bool = True  # until it refuses to match a part of one
    # What it was found to equal, until it next changes. That saves comparing the two again.
    equals: Tables | None = field(default=None, compare=False, repr=False)
