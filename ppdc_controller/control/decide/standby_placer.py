"""Decides when standbys are placed, and has them give way to instances that carry traffic."""

import contextlib
import time
from collections.abc import Callable, Iterator, Mapping, Set
from dataclasses import replace

import networkx as nx

from ppdc_controller.control import green
from ppdc_controller.control.act.instances import InstanceManager
from ppdc_controller.control.act.reconciler import Reconciler
from ppdc_controller.control.act.silent_cuts import SilentCuts
from ppdc_controller.control.act.standbys import Standbys
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.model.placement import Placement
from ppdc_controller.planner.standbys import place_standbys

_AGAIN = 10.0  # seconds; traffic changes the cores that are free


class StandbyPlacer:
    def __init__(
        self,
        network: Network,
        reconciler: Reconciler,
        vnfs: InstanceManager,
        snapshot: Callable[[], Snapshot],
        intent: Callable[[], object],
    ) -> None:
        self._network, self._reconciler, self._vnfs = network, reconciler, vnfs
        self.standbys, self._snapshot = Standbys(network, reconciler, vnfs), snapshot
        self._cuts = SilentCuts(network, reconciler, vnfs.standbys)
        self._intent = intent
        self._placed_for: object = None
        self._placed_at = 0.0

    def step(self) -> None:
        standbys = self.standbys
        standbys.review()
        self._cuts.watch()
        if standbys.is_held or not (wanted := standbys.wanted()):
            return
        basis = self._basis()
        if basis == self._placed_for and time.monotonic() < self._placed_at + _AGAIN:
            return
        snapshot = self._snapshot()
        if snapshot.lost:
            return  # the repair has the first choice of switches
        chosen = self._choose(snapshot, snapshot.current)
        if standbys.is_held or basis != self._basis():
            return
        self._remove_others(chosen)
        standbys.no_room = set(wanted) - chosen.keys()
        due = standbys.due()
        for slot, dpid in snapshot.dpids(chosen).items():
            if slot in due and slot not in standbys.by_slot:
                standbys.start(slot, dpid)
        self._placed_for, self._placed_at = self._basis(), time.monotonic()

    @contextlib.contextmanager
    def giving_way(self, snapshot: Snapshot, placement: Placement) -> Iterator[None]:
        """Removes the standbys whose room a move needs, and starts none until it is over."""
        gaining = {at for slot, at in placement.items() if snapshot.current.get(slot) != at}
        self.standbys.is_held = True
        try:
            if gaining.intersection(self._present().values()):
                self._remove_others(self._choose(snapshot, placement), gaining)
            yield
        finally:
            self.standbys.is_held = False

    def _basis(self) -> object:
        """All that calls for a new choice when it changes."""
        standbys, vnfs = self.standbys, self._vnfs
        fabric = self._network.version, vnfs.servers(), vnfs.avoided()
        return self._reconciler.deployment, self._present(), standbys.due(), fabric, self._intent()

    def _present(self) -> Placement:
        name = self._network.name
        return {slot: name(each.instance.switch) for slot, each in self.standbys.by_slot.items()}

    def _remove_others(self, chosen: Placement, among: Set[str] | None = None) -> None:
        for slot, switch in self._present().items():
            if chosen.get(slot) != switch and (among is None or switch in among):
                self.standbys.remove(slot)

    def _choose(self, snapshot: Snapshot, placement: Placement) -> Placement:
        names = self._network.names()
        servers = {name: self._vnfs.driver.agent_for(dpid) for dpid, name in names.items()}
        return green.off_loop(_choose, snapshot, placement, self._present(), servers)


def _choose(
    snapshot: Snapshot, placement: Placement, present: Placement, servers: Mapping[str, str | None]
) -> Placement:
    problem, chains = snapshot.problem(with_traffic=False), snapshot.admitted
    fabric, own = problem.fabric, {chain.name: chain.vnfs for chain in chains}
    # The problem ties a VNF to its switch while its agent is away, which binds no standby.
    untied = (
        chain.model_copy(
            update={
                "vnfs": tuple(
                    vnf.model_copy(update={"switches": given.switches})
                    for vnf, given in zip(chain.vnfs, own[chain.name], strict=True)
                )
            }
        )
        for chain in problem.chains
    )
    demand = snapshot.demand(fabric, guess_for=chains)
    problem = replace(problem, chains=tuple(untied), demand=demand, current=placement)
    guarded = {(chain.name, vnf.name) for chain in chains for vnf in chain.vnfs if vnf.standby}
    fails_with = {
        at: _behind(snapshot.graph, at) | {s for s in servers if servers[s] == servers.get(at)}
        for at in {at for slot, at in placement.items() if (slot.chain, slot.vnf) in guarded}
    }
    return place_standbys(problem, present, fails_with, snapshot.servers.unable | snapshot.avoided)


def _behind(graph: nx.Graph, switch: str) -> set[str]:
    """The nodes that the loss of this switch would cut off from most hosts."""
    rest = nx.restricted_view(graph, [switch], [])
    parts = sorted(
        nx.connected_components(rest),
        key=lambda part: (
            any(graph.nodes[node]["kind"] == "switch" for node in part),
            sum(graph.nodes[node]["kind"] == "host" for node in part),
            len(part),
        ),
    )
    return set().union(*parts[:-1])
