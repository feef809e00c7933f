"""A placement as the switches see it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.chain import Chain, Vnf
from ppdc_controller.model.fabric import Indices
from ppdc_controller.model.placement import Slot
from ppdc_controller.model.replicas import cheapest, replica_score
from ppdc_controller.steering.wiring import Port, Wiring


class Instance(NamedTuple):
    """A waypoint has no `id`. A running VNF has `ports`, in and out, unless it failed to start."""

    switch: int
    id: str = ""
    ports: tuple[int, int] | None = None

    @property
    def switch_ports(self) -> list[Port]:
        return [Port(self.switch, number) for number in self.ports or ()]


class Finishing(NamedTuple):
    """An old instance that stays in the path for the connections that end in it."""

    instance: Instance
    until: float  # since the epoch, as it must outlast a restart


@dataclass(frozen=True)
class Deployment:
    """A chain with no complete replica is not placed, and its traffic is dropped.

    Pairs choose their replica by the distances in `wiring`, the fabric as it was at the last
    move. A link failure therefore reroutes them, but never sends them to another replica.
    `assigned` has the exceptions, by chain, client's switch and server's switch. `finishing` has
    the old instances that follow a slot's own in the path, newest first. The traffic of a chain
    in `paused` is dropped, though its instances run. Where a standby has taken over, pairs go on
    choosing by the switch in `anchors`, as their state is in that replica.
    """

    chains: tuple[Chain, ...]
    instances: Mapping[Slot, Instance] = field(default_factory=dict)
    wiring: Wiring = field(default_factory=lambda: Wiring((), ()))
    assigned: Mapping[tuple[str, int, int], int] = field(default_factory=dict)
    finishing: Mapping[Slot, tuple[Finishing, ...]] = field(default_factory=dict)
    paused: frozenset[str] = frozenset()
    anchors: Mapping[Slot, int] = field(default_factory=dict)

    def with_instance(self, slot: Slot, instance: Instance) -> "Deployment":
        """After a takeover: every pair keeps its replica."""
        anchors = dict(self.anchors)
        if len(self.replicas(self.chain(slot.chain))) > 1:
            anchors.setdefault(slot, self.instances[slot].switch)
        return replace(self, instances={**self.instances, slot: instance}, anchors=anchors)

    def finishing_instances(self) -> list[Instance]:
        return [each.instance for series in self.finishing.values() for each in series]

    def all_instances(self) -> list[Instance]:
        return [*self.instances.values(), *self.finishing_instances()]

    def chain(self, name: str) -> Chain:
        return next(chain for chain in self.chains if chain.name == name)

    def vnf(self, slot: Slot) -> Vnf:
        chain = self.chain(slot.chain)
        vnf = next(vnf for vnf in chain.vnfs if vnf.name == slot.vnf)
        return vnf.of_replica(slot.replica, chain.replicas)

    def replicas(self, chain: Chain) -> list[int]:
        numbers = sorted(self._numbers.get(chain.name, ()))
        return [n for n in numbers if all(slot in self.instances for slot in chain.slots(n))]

    @cached_property
    def _numbers(self) -> dict[str, set[int]]:
        """By chain, the replicas that have any instance."""
        found: dict[str, set[int]] = {}
        for slot in self.instances:
            found.setdefault(slot.chain, set()).add(slot.replica)
        return found

    def serving(self, chain: Chain) -> list[int]:
        """The replicas that get traffic."""
        return [] if chain.name in self.paused else self.replicas(chain)

    def assignment(self, chain: Chain, edges: Sequence[int]) -> Indices:
        """The replica for each [client's switch, server's switch]. The chain must be placed."""
        replicas = self.replicas(chain)
        if len(replicas) == 1:
            return np.full((len(edges), len(edges)), replicas[0])
        scores = []
        for replica in replicas:
            switches = [self.anchors.get(s, self.instances[s].switch) for s in chain.slots(replica)]
            first, last = (self.wiring.distances(switches[end], edges) for end in (0, -1))
            legs = [self.wiring.distances(a, [b])[0] for a, b in pairwise(switches)]
            scores.append(
                replica_score(chain, (first[:, None], last[:, None]), legs, (first, last))
            )
        chosen: Indices = np.array(replicas)[cheapest(scores)]
        if chain.replica_by != "pair":
            return chosen
        position = {edge: i for i, edge in enumerate(edges)}
        for (name, client, server), replica in self.assigned.items():
            if name == chain.name and replica in replicas and {client, server} <= position.keys():
                chosen[position[client], position[server]] = replica
                if chain.stateful:  # also if the chain had no state when the pair was assigned
                    chosen[position[server], position[client]] = replica
        return chosen
