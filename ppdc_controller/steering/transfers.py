"""Whose state follows the traffic when one deployment gives way to another, or a host moves."""

from collections.abc import Iterator, Set
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.fabric import Indices
from ppdc_controller.steering.deployment import Deployment
from ppdc_controller.steering.edits import predecessor
from ppdc_controller.steering.endpoints import Endpoints

_Pairs = list[tuple[list[str], list[str]]]


class StateTransfer(NamedTuple):
    source: str
    target: str
    pairs: _Pairs | None  # None: all of it


def state_transfers(
    old: Deployment,
    new: Deployment,
    endpoints: Endpoints,
    dead: Set[str],
    earlier: Endpoints | None = None,
) -> list[StateTransfer]:
    """`earlier` has the hosts where they were under `old`, if any has moved."""
    found = []
    for chain in new.chains:
        before = next((each for each in old.chains if each.name == chain.name), None)
        if not (chain.stateful and before and old.replicas(before) and new.replicas(chain)):
            continue
        givers = [predecessor(vnf, before, chain) for vnf in chain.vnfs]
        for was, now, pairs in _shifts(old, before, new, chain, earlier or endpoints, endpoints):
            for slot, giver in zip(chain.slots(now), givers, strict=True):
                if giver is None:
                    continue
                source = old.instances[slot._replace(replica=was, vnf=giver.name)]
                target = new.instances[slot]
                if source.ports and target.ports and source.id not in (target.id, *dead):
                    found.append(StateTransfer(source.id, target.id, pairs))
    return found


def _shifts(
    old: Deployment,
    before: Chain,
    new: Deployment,
    chain: Chain,
    earlier: Endpoints,
    endpoints: Endpoints,
) -> Iterator[tuple[int, int, _Pairs | None]]:
    """Each old and new replica, with the pairs that the one served and the other will."""
    if len(old.replicas(before)) == len(new.replicas(chain)) == 1:
        yield old.replicas(before)[0], new.replicas(chain)[0], None
        return
    # The hosts of a group were on one switch, and are on one switch now.
    groups: dict[tuple[int, int], list[str]] = {}
    routed = set()
    routers = {ip for ip, host in earlier.hosts.items() if host.mac in earlier.forwarders}
    for name, switch in endpoints.places.items():
        way = earlier.places.get(name, switch), switch
        members = groups.setdefault(way, [])
        if name in endpoints.hosts:
            members.append(name)
        # A standby router may take over the address alone, and keep its own MAC address.
        if name not in endpoints.hosts or name in routers:
            routed.add(way)
    ways = sorted(groups)
    racks, routing = [groups[way] for way in ways], np.array([w in routed for w in ways], bool)
    was = _assignment(old, before, [way[0] for way in ways])
    now = _assignment(new, chain, [way[1] for way in ways])
    for source, target in sorted(set(zip(was.flat, now.flat, strict=True))):
        shifted = np.triu((was == source) & (now == target))  # both ways share a replica
        pairs = [
            (rack, [ip for far in np.flatnonzero(row) for ip in racks[far]])
            for rack, row in zip(racks, shifted, strict=True)
            if row.any()
        ]
        # The addresses behind a router or a translation are not known, so they need all the state.
        is_routed = shifted[routing].any() or shifted[:, routing].any()
        is_translated = bool(chain.addresses or before.addresses)
        yield int(source), int(target), None if is_routed or is_translated else pairs


def _assignment(deployment: Deployment, chain: Chain, switches: list[int]) -> Indices:
    """For a list in which a switch may come more than once."""
    edges = sorted(set(switches))
    position = {edge: i for i, edge in enumerate(edges)}
    at = np.array([position[switch] for switch in switches], dtype=int)
    chosen: Indices = deployment.assignment(chain, edges)[np.ix_(at, at)]
    return chosen
