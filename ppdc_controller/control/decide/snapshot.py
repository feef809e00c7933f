"""One moment of the network and its traffic, as a problem for the planner."""

import copy
import itertools
import time
from collections import Counter
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from ipaddress import ip_address, ip_network
from typing import Any

import networkx as nx

from ppdc_controller.control.act.instances import InstanceManager
from ppdc_controller.control.decide.flows import counted_flows
from ppdc_controller.control.decide.servers import Servers
from ppdc_controller.control.decide.traffic import Traffic
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.traffic.rates import Active
from ppdc_controller.control.traffic.ratios import Ratios
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.placement import Assignment, Placement, Slot
from ppdc_controller.planner.evaluate import evaluate
from ppdc_controller.planner.plan import Plan
from ppdc_controller.planner.problem import PlacementProblem, configured, least_capacity
from ppdc_controller.steering.classify import class_id
from ppdc_controller.steering.deployment import Deployment

_HURRY = 0.5  # seconds to plan in while traffic is being dropped


class Snapshot:
    """Copies what it needs when made, so it can be used in another thread or process."""

    def __init__(
        self,
        network: Network,
        rates: Active,
        ratios: Ratios,
        deployment: Deployment,
        vnfs: InstanceManager,
        config: Config,
        refused: Mapping[str, str],
    ) -> None:
        self.config = config
        # These are no part of the problem. One that is redefined gets a new chance.
        known = {chain.name: chain for chain in deployment.chains}
        self.refused = {
            c.name: refused[c.name]
            for c in config.chains
            if c.name in refused and c == known.get(c.name)
        }
        self.map = network.map()
        self._rates, self._ratios = rates, ratios.measured(time.monotonic())
        self._downlinks = ratios.downlinks.by_host(network)
        self._routers = network.routers()
        self._next_hops = {ip: tuple(hops) for ip, hops in network.gateways.next_hops.items()}
        self._gateways = tuple(network.gateways.forwarding)
        self._edges = network.edge_switches()
        names = self._names = network.names()
        self._dpids = {name: dpid for dpid, name in names.items()}
        self._served = frozenset(names[dpid] for dpid in network.served())
        self.emptied = frozenset(map(network.name, network.maintenance))  # no VNF may go there
        self._deployment, self.takeovers = deployment, vnfs.takeovers
        wanted = {
            (chain.name, vnf.name): chain.replicas for chain in config.chains for vnf in chain.vnfs
        }
        self.current: Placement = {
            slot: names[instance.switch]
            for slot, instance in deployment.instances.items()
            if names.get(instance.switch) in self._served
            and slot.replica < wanted.get((slot.chain, slot.vnf), 0)
        }
        self.assignment: Assignment = {
            (chain, names[client], names[server]): replica
            for (chain, client, server), replica in deployment.assigned.items()
            if client in names and server in names
        }
        self.lost = {
            slot: network.name(instance.switch)
            for slot, instance in deployment.instances.items()
            if names.get(instance.switch) not in self._served
        }
        self.down = [slot for slot in vnfs.to_replace() if slot in self.current]
        self.not_running = frozenset(vnfs.down())  # also those whose next start has to wait
        dpids = vnfs.servers()
        able = self._served if dpids is None else self._served & {names.get(d) for d in dpids}
        running = {
            slot: at
            for slot, at in self.current.items()
            if deployment.instances[slot].id and slot not in self.down
        }
        self.servers = Servers(able, self._served - able, running)
        # What runs well on an avoided switch may stay there.
        staying = set(self.current.values()) - {self.current[slot] for slot in self.down}
        self.avoided = frozenset(map(network.name, vnfs.avoided())) - staying
        self.state_bytes = {
            slot: vnfs.state_bytes.get(instance.id, 0)
            for slot, instance in deployment.instances.items()
        }

    @property
    def graph(self) -> nx.Graph:
        """Slow the first time, so not for the event loop."""
        return self.map.graph

    @property
    def admitted(self) -> list[Chain]:
        return [chain for chain in self.config.chains if chain.name not in self.refused]

    @property
    def grown(self) -> set[str]:
        """The chains that are new, or were edited to need more CPU or less delay."""
        deployed = {chain.name: chain for chain in self._deployment.chains}
        return {
            chain.name
            for chain in self.config.chains
            if chain.name not in deployed or _needs_more(chain, deployed[chain.name])
        }

    def flows(self) -> Iterator[Flow]:
        nodes = {node: node for node in self.map.nodes()} | self._routers
        return counted_flows(self._rates, self._classes(), nodes, self._names)

    def chain_rates(self) -> dict[str, float]:
        """The sum of each chain's `flows`, without the work of finding their ends."""
        classes, totals = self._classes(), {chain.name: 0.0 for chain in self.config.chains}
        for dpid in self._rates.parts.keys() & self._names.keys():
            for (number, _, _), rate in self._rates.parts[dpid].items():
                if number in classes:
                    totals[classes[number][0].name] += rate
        return totals

    def _classes(self) -> dict[int, tuple[Chain, bool]]:
        # A chain that is being redefined is planned for the traffic that it has had.
        chains = {chain.name: chain for chain in self.config.chains}
        return {
            class_id(chain, reply): (chain, reply)
            for chain in self._deployment.chains
            if chain.name in chains
            for reply in chains[chain.name].directions
        }

    def traffic(self) -> Traffic:
        return Traffic(self.config.chains, self._ratios)

    def gateways_of(self, host: str) -> list[str]:
        """The nodes of the routers that this host has sent through, or else of all gateways."""
        interfaces = self._next_hops.get(host) or self._gateways
        return sorted({self._routers[mac] for mac, _ in interfaces if mac in self._routers})

    def fabric(self) -> Fabric:
        if not self._served:
            raise UnavailableError("no switch has connected")
        return _fabric(self.graph, min(self._served))

    def served_graph(self) -> nx.Graph | None:
        """What `fabric` is made from."""
        return _part(self.graph, min(self._served)) if self._served else None

    def problem(self, mu: float | None = None, *, with_traffic: bool = True) -> PlacementProblem:
        fabric = self.fabric()
        demand = self.demand(fabric) if with_traffic else Demand.of(fabric, ())
        config = self._with_exclusions()
        problem = configured(config, fabric, demand, self.current, mu, self.state_bytes)
        chains = Traffic(self.servers.limit(self.admitted), self._ratios).chains
        problem = replace(problem, chains=chains, assignment=self.assignment)
        if displaced := self.displaced():
            current = {slot: at for slot, at in self.current.items() if slot not in displaced}
            problem = replace(problem, current=current)
        if crowded := self.crowded():  # they may stay until they are moved apart
            problem = replace(problem, capacity={"default": self.sharing(), **crowded})
        return problem

    def priced(self, algorithm: str = "manual") -> tuple[PlacementProblem, Plan]:
        """The chains that are placed, as they are."""
        problem = self.narrowed([c for c in self.config.chains if self.is_whole(c)]).problem()
        return problem, evaluate(problem, problem.current, algorithm)

    def time_limit(self) -> float:
        """For placing what has no switch."""
        limit = self.config.planner.time_limit
        return min(limit, _HURRY) if self.lost else limit

    def displaced(self) -> list[Slot]:
        """The VNFs on a switch in maintenance, or not running on one that has no agent."""
        vnfs = {(c.name, vnf.name): (c, vnf) for c in self.config.chains for vnf in c.vnfs}
        return [
            slot
            for slot, at in self.current.items()
            if at in self.emptied
            or (
                at in self.servers.unable
                and at not in (self.servers.allowed(*vnfs[slot.chain, slot.vnf]) or [at])
            )
        ]

    def _with_exclusions(self) -> Config:
        if not self.emptied:
            return self.config
        exclude = (*self.config.switches.exclude, *self.emptied)
        switches = self.config.switches.model_copy(update={"exclude": exclude})
        return self.config.model_copy(update={"switches": switches})

    def sharing(self) -> int:
        """How many VNFs of the default chain a switch must hold; 1 for configured chains."""
        return (
            least_capacity(self._with_exclusions(), self.fabric()) if self.config.may_share else 1
        )

    def crowded(self) -> dict[str, int]:
        """The switches that hold more of the default chain than they now must, and how many."""
        if not self.config.may_share:
            return {}
        counts, most = Counter(self.current.values()), self.sharing()
        return {switch: count for switch, count in counts.items() if count > most}

    def demand(self, fabric: Fabric, guess_for: Sequence[Chain] = ()) -> Demand:
        """Chains in `guess_for` get a trickle at each edge switch, or all placements would tie."""
        ends = fabric.endpoint_index
        counted = (
            flow
            for flow in self.flows()
            if flow.src in ends and flow.dst in ends and flow.chain not in self.refused
        )
        flows = self.traffic().flows(counted, self._downlinks)
        guesses = (
            Flow(src, dst, 1e-3, chain.name)
            for chain in guess_for
            for src, dst in self._likely_pairs(fabric, chain)
        )
        return Demand.of(fabric, itertools.chain(flows, guesses))

    def _likely_pairs(self, fabric: Fabric, chain: Chain) -> list[tuple[str, str]]:
        """A bound is not held against switches that the chain's match rules out."""
        edges = [switch for switch in fabric.switches if switch in self._edges]

        def within(prefix: str | None) -> list[str]:
            if not prefix or chain.max_delay is None:
                return []
            network = ip_network(prefix)
            hosts = (host for host in fabric.hosts if ip_address(host) in network)
            return sorted({switch for host in hosts for switch in self.graph[host]})

        clients, servers = within(chain.match.src), within(chain.match.dst)
        if clients and servers:
            return list(itertools.product(clients, servers))
        return [(edge, edge) for edge in clients or servers or edges]

    def has_served(self, chain: Chain) -> bool:
        """Whether it has instances, if only on a switch that is lost."""
        return any(slot.chain == chain.name for slot in (*self.current, *self.lost))

    def is_whole(self, chain: Chain) -> bool:
        """Whether some replica has all of its switches."""
        replicas = (chain.slots(number) for number in range(chain.replicas))
        return any(all(slot in self.current for slot in slots) for slots in replicas)

    def placed(self) -> "Snapshot":
        """A chain that fits nowhere is no reason to refuse a request about another."""
        return self.narrowed([each for each in self.config.chains if self.is_whole(each)])

    def narrowed(self, chains: Sequence[Chain]) -> "Snapshot":
        """As if these were the only chains."""
        other, names = copy.copy(self), {chain.name for chain in chains}
        other.config = self.config.with_chains(chains)
        other.current = {slot: at for slot, at in self.current.items() if slot.chain in names}
        other.down = [slot for slot in self.down if slot.chain in names]
        return other

    def admitting(self, names: Collection[str], rates: Active | None = None) -> "Snapshot":
        """With these refused chains as part of the problem, and at other rates if given."""
        other = copy.copy(self)
        other.refused = {name: why for name, why in self.refused.items() if name not in names}
        other._rates = self._rates if rates is None else rates
        return other

    def with_planner(self, **keys: Any) -> "Snapshot":
        other = copy.copy(self)
        planner = self.config.planner.model_copy(update=keys)
        other.config = self.config.model_copy(update={"planner": planner})
        return other

    def packed(self) -> "Snapshot":
        """For a worker, which keeps the map from job to job and needs no wiring."""
        other = copy.copy(self)
        del other.map
        other._deployment = Deployment(self._deployment.chains)
        return other

    def replica(self, chain: Chain, client: str, server: str) -> int:
        """The replica that serves hosts on these two switches."""
        deployment = self._deployment
        if chain in deployment.chains and deployment.replicas(chain):
            ends = list(dict.fromkeys([self._dpids[client], self._dpids[server]]))
            replica = int(deployment.assignment(chain, ends)[0, -1])
            if all(slot in self.current for slot in chain.slots(replica)):
                return replica
        if why := self.refused.get(chain.name):
            raise UnavailableError(
                f"chain {chain.name} is refused, so its traffic is dropped: {why}"
            )
        raise UnavailableError(f"chain {chain.name} is not placed, so its traffic is dropped")

    def dpids(self, placement: Placement) -> dict[Slot, int]:
        return {slot: self._dpids[switch] for slot, switch in placement.items()}

    def assigned(self, assignment: Assignment) -> dict[tuple[str, int, int], int]:
        return {
            (chain, self._dpids[client], self._dpids[server]): replica
            for (chain, client, server), replica in assignment.items()
        }


def _needs_more(new: Chain, old: Chain) -> bool:
    if new.max_delay is not None and (
        old.max_delay is None or new.max_delay - new.vnf_delay < old.max_delay - old.vnf_delay
    ):
        return True
    before = {vnf.name: (vnf.cpu, vnf.cpu_per_gbit) for vnf in old.vnfs}
    return any(
        vnf.cpu > cpu or vnf.cpu_per_gbit > per_gbit
        for vnf in new.vnfs
        for cpu, per_gbit in [before.get(vnf.name, (0.0, 0.0))]
    )


@lru_cache(maxsize=1)
def _fabric(graph: nx.Graph, switch: str) -> Fabric:
    return Fabric(_part(graph, switch))


def _part(graph: nx.Graph, switch: str) -> nx.Graph:
    """The part of the network that this switch is in."""
    reachable = nx.node_connected_component(graph, switch)
    if len(reachable) == len(graph):
        return graph
    part = graph.copy()
    part.remove_nodes_from(set(graph) - reachable)
    return part
