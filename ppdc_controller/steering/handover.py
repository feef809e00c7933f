"""Whose state must follow the traffic when one deployment gives way to another."""

from collections.abc import Set
from typing import NamedTuple

from ppdc_controller.steering.deployment import Deployment


class Handover(NamedTuple):
    source: str
    target: str
    pairs: list[tuple[list[str], list[str]]] | None  # None: all of it


def handovers(old: Deployment, new: Deployment, dead: Set[str]) -> list[Handover]:
    found = []
    for slot, target in new.instances.items():
        source, vnf = old.instances.get(slot), new.vnf(slot)
        if not (source and source.ports and target.ports) or source.id in (target.id, *dead):
            continue
        if vnf.takes_state_from(old.vnf(slot)):
            found.append(Handover(source.id, target.id, None))
    return found
