"""Whose state must follow the traffic when one deployment gives way to another."""

from collections.abc import Iterator, Set
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.endpoints import Endpoints

_Pairs = list[tuple[list[str], list[str]]]


class Handover(NamedTuple):
    source: str
    target: str
    pairs: _Pairs | None  # None: all of it


def handovers(
    old: Deployment, new: Deployment, endpoints: Endpoints, dead: Set[str]
) -> list[Handover]:
    found = []
    for chain in new.chains:
        before = next((each for each in old.chains if each.name == chain.name), None)
        if not (chain.stateful and before and old.replicas(before) and new.replicas(chain)):
            continue
        for was, now, pairs in _shifts(old, before, new, chain, endpoints):
            for slot, vnf in zip(chain.slots(now), chain.vnfs, strict=True):
                earlier = slot._replace(replica=was)
                source, target = old.instances.get(earlier), new.instances[slot]
                if (
                    source
                    and source.ports
                    and target.ports
                    and source.id not in (target.id, *dead)
                    and vnf.takes_state_from(old.vnf(earlier))
                ):
                    found.append(Handover(source.id, target.id, pairs))
    return found


def _shifts(
    old: Deployment, before: Chain, new: Deployment, chain: Chain, endpoints: Endpoints
) -> Iterator[tuple[int, int, _Pairs | None]]:
    """Each old and new replica, with the pairs that the one served and the other will."""
    if len(old.replicas(before)) == len(new.replicas(chain)) == 1:
        yield old.replicas(before)[0], new.replicas(chain)[0], None
        return
    edges = endpoints.edges
    racks: dict[int, list[str]] = {edge: [] for edge in edges}
    for host in endpoints.hosts.values():
        racks[host.port.switch].append(host.ip)
    routing = np.array([edge in endpoints.routing_edges for edge in edges], dtype=bool)
    was, now = old.assignment(before, edges), new.assignment(chain, edges)
    for source, target in sorted(set(zip(was.flat, now.flat, strict=True))):
        shifted = np.triu((was == source) & (now == target))  # both ways share a replica
        pairs = [
            (racks[edge], [ip for far in np.flatnonzero(row) for ip in racks[edges[far]]])
            for edge, row in zip(edges, shifted, strict=True)
            if row.any()
        ]
        # The addresses behind a router or a translation are not known, so they need all the state.
        is_routed = shifted[routing].any() or shifted[:, routing].any()
        is_translated = bool(chain.addresses or before.addresses)
        yield int(source), int(target), None if is_routed or is_translated else pairs
