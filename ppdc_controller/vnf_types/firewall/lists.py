"""A list of matches as nftables rules. A long one becomes a few lookups in verdict maps.

The entries of a map must not overlap, so the list is cut into layers. An entry's layer is after
those of all earlier entries that it overlaps, and so the first match still decides.
"""

import operator
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Iterator, Sequence
from ipaddress import IPv4Address, IPv6Address
from itertools import accumulate
from typing import NamedTuple

from ppdc_controller.model.match import Box, Match

_FEWEST_IN_A_MAP = 8


class ListEntry(NamedTuple):
    match: Match
    verdict: str


class Rules(NamedTuple):
    maps: list[str]  # declarations, for the table
    rules: list[str]


def compile_list(
    name: str, entries: Sequence[ListEntry], families: Sequence[int], maps: bool
) -> Rules:
    """A packet gets the verdict of the first entry that it matches."""
    made = Rules([], [])
    for family in families:
        own = [entry for entry in entries if entry.match.applies_to(family)]
        for group in _groups(own, family):
            kind = f"meta protocol {'ip' if family == 4 else 'ip6'}"
            if (protocol := group[0].match.protocol_number(family)) is not None:
                kind += f" meta l4proto {protocol}"  # which skips extension headers
            columns = list(_columns(group, family))
            if maps and len(group) >= _FEWEST_IN_A_MAP:
                rows = zip(*(values for _, _, values in columns), strict=True)
                keys = [key for key, _, _ in columns]
                title, types = f"{name}{len(made.maps)}", " . ".join(t for _, t, _ in columns)
                elements = ",\n".join(
                    f"{' . '.join(row)} : {entry.verdict}"
                    for row, entry in zip(rows, group, strict=True)
                )
                made.maps.append(
                    f"map {title} {{ type {types} : verdict; flags interval;\n"
                    f"elements = {{ {elements} }}; }}"
                )
                made.rules.append(f"{kind} {' . '.join(keys)} vmap @{title}")
            else:
                for entry in group:
                    terms = (f"{key} {value}" for key, _, [value] in _columns([entry], family))
                    made.rules.append(f"{kind} {' '.join(terms)} {entry.verdict}")
    return made


def _groups(entries: Sequence[ListEntry], family: int) -> list[list[ListEntry]]:
    """Each has one protocol and no overlap.

    The protocol is no part of a map's key: nft 1.0.6 then writes a rule that new kernels refuse.
    """
    layers: list[int] = []  # bit sets of entries
    groups: dict[tuple[int, str], list[ListEntry]] = defaultdict(list)
    overlaps = _overlaps([entry.match.ranges(family) for entry in entries])
    for number, (entry, others) in enumerate(zip(entries, overlaps, strict=True)):
        layer = next((n + 1 for n in reversed(range(len(layers))) if layers[n] & others), 0)
        if layer == len(layers):
            layers.append(0)
        layers[layer] |= 1 << number
        groups[layer, str(entry.match.protocol)].append(entry)
    return [groups[key] for key in sorted(groups)]


def _overlaps(boxes: Sequence[Box]) -> list[int]:
    """For each box, a bit set of those that it overlaps. Comparing all pairs is too slow."""
    found = [-1] * len(boxes)
    for spans in zip(*boxes, strict=True):
        # Two ranges overlap if each starts no later than the other ends. Mirroring swaps the two.
        for mirrored in (spans, [(-high, -low) for low, high in spans]):
            order = sorted((low, number) for number, (low, _) in enumerate(mirrored))
            starts = [low for low, _ in order]
            begun = list(accumulate((1 << n for _, n in order), operator.or_, initial=0))
            for number, (_, high) in enumerate(mirrored):
                found[number] &= begun[bisect_right(starts, high)]
    return found


def _columns(group: Sequence[ListEntry], family: int) -> Iterator[tuple[str, str, list[str]]]:
    """The key, its type and each entry's value, for the keys that some entry narrows."""
    ip, address = ("ip", IPv4Address) if family == 4 else ("ip6", IPv6Address)
    keys = (
        (f"{ip} saddr", f"ipv{family}_addr", address),
        (f"{ip} daddr", f"ipv{family}_addr", address),
        ("th sport", "inet_service", int),
        ("th dport", "inet_service", int),
    )
    columns = zip(*(entry.match.ranges(family) for entry in group), strict=True)
    for (key, kind, show), whole, spans in zip(keys, Match().ranges(family), columns, strict=False):
        if any(span != whole for span in spans):
            yield key, kind, [f"{show(a)}-{show(b)}" if a < b else f"{show(a)}" for a, b in spans]
