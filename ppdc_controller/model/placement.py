"""Which switch each VNF sits on."""

from collections.abc import Mapping
from typing import Any, NamedTuple


class Slot(NamedTuple):
    """One VNF of one replica of one chain: the thing that gets placed."""

    chain: str
    replica: int
    vnf: str


Placement = Mapping[Slot, str]
"""The name of each slot's switch, in chain order."""

Assignment = Mapping[tuple[str, str, str], int]
"""Replica numbers by chain, client's switch and server's switch; other pairs use the nearest.

A chain with state has both orders of a pair, with the same replica. A host with several
uplinks has no one switch, and stands here under its own name.
"""


def records(placement: Placement) -> list[dict[str, Any]]:
    """The placement as it appears in JSON."""
    return [{**slot._asdict(), "switch": switch} for slot, switch in placement.items()]


def assignment_records(assignment: Assignment) -> list[dict[str, Any]]:
    """The assignment as it appears in JSON."""
    return [
        {"chain": chain, "client": client, "server": server, "replica": replica}
        for (chain, client, server), replica in assignment.items()
    ]
