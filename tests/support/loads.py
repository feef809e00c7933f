"""Link loads and the best plan under limits, from a graph alone and by brute force."""

import itertools
import random
from collections import Counter
from functools import cache

import networkx as nx
import numpy as np

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.placement import Slot
from ppdc_controller.planner.problem import PlacementProblem


class Judge:
    """Weights must be whole numbers above 0, so that equal paths are exactly equal.

    `measured` has ratios by chain, VNF and direction. They weigh costs, but choose no replica.
    """

    def __init__(self, graph, flows, problem, measured=None):
        self.measured = measured or {}
        self.graph, self.flows, self.problem = graph, flows, problem
        self.hosts = {node for node, kind in graph.nodes(data="kind") if kind == "host"}
        self.chains = {chain.name: chain for chain in problem.chains}
        self.migration = cache(self._migration)
        self.split, self.distances = cache(self._split), cache(self._distances)

    def _distances(self, source, target):
        through = self.graph.subgraph(set(self.graph) - self.hosts | {source, target})
        return nx.single_source_dijkstra_path_length(through, target)

    def _split(self, source, target):
        if source == target:
            return Counter()
        far = self.distances(source, target)
        cables = [
            near
            for near, link in self.graph[source].items()
            for _ in range(link.get("cables", 1))
            if near in far and far[near] + link.get("weight", 1) == far[source]
        ]
        parts = Counter()
        for near in cables:
            parts[source, near] += 1 / len(cables)
            for link, part in self.split(near, target).items():
                parts[link] += part / len(cables)
        return parts

    def pair(self, flow):
        def rack(node):
            alone = node in self.hosts and len(self.graph[node]) == 1
            return next(iter(self.graph[node])) if alone else node

        ends = [rack(flow.src), rack(flow.dst)][:: -1 if flow.reply else 1]
        chain = self.chains[flow.chain]
        if chain.replica_by != "pair":
            ends = [ends[chain.replica_by == "server"]] * 2
        return flow.chain, *(sorted(ends) if chain.stateful else ends)

    def trip(self, flow, number, path, choosing=False):
        """The loads of one flow through this replica, by link and by slot, and its cost."""
        loads, here, rate = Counter(), flow.src, flow.rate
        stops = list(zip(self.chains[flow.chain].vnfs, path, strict=True))
        cost = 0
        for vnf, there in [*stops[:: -1 if flow.reply else 1], (None, flow.dst)]:
            for link, part in self.split(here, there).items():
                loads[link] += rate * part
            cost += rate * self.distances(here, there)[here]
            if vnf:
                loads[Slot(flow.chain, number, vnf.name)] += rate
                seen = not choosing and self.measured.get((flow.chain, vnf.name, flow.reply))
                rate *= (flow.reply and vnf.reply_ratio) or vnf.traffic_ratio or seen or 1
            here = there
        return loads, cost

    def capacity(self, what):
        if isinstance(what, Slot):
            vnf = next(vnf for vnf in self.chains[what.chain].vnfs if vnf.name == what.vnf)
            return vnf.throughput or np.inf
        link = self.graph.edges[what]
        return link.get("bandwidth", np.inf) * link.get("cables", 1)

    def _migration(self, slot, switch):
        current = self.problem.current
        copies = [at for s, at in current.items() if (s.chain, s.vnf) == (slot.chain, slot.vnf)]
        origins = [current[slot]] if slot in current else copies
        far = min((self.distances(at, switch)[at] for at in origins), default=0)
        return self.problem.mu.get((slot.chain, slot.vnf), 0) * far

    def replica(self, flow, paths, assignment):
        chain, (_, a, b) = self.chains[flow.chain], self.pair(flow)
        if (given := assignment.get(self.pair(flow))) in paths and chain.replica_by == "pair":
            return given
        ways = [Flow(a, b, 1, chain.name)] + [Flow(b, a, 1, chain.name)] * chain.stateful
        ways += [Flow(f.dst, f.src, 1, chain.name, True) for f in ways] * chain.symmetric
        return min(paths, key=lambda n: (sum(self.trip(f, n, paths[n], True)[1] for f in ways), n))

    def measure(self, placement, assignment):
        """The loads, the peak utilisation and the total cost."""
        loads, cost = Counter(), sum(self.migration(*each) for each in placement.items())
        for flow in self.flows:
            numbers = {slot.replica for slot in placement if slot.chain == flow.chain}
            paths = {n: [placement[s] for s in self.chains[flow.chain].slots(n)] for n in numbers}
            number = self.replica(flow, paths, assignment)
            more, price = self.trip(flow, number, paths[number])
            loads, cost = loads + more, cost + price
        return loads, max((x / self.capacity(k) for k, x in loads.items()), default=0), cost

    def placements(self):
        problem, switches = (
            self.problem,
            sorted(set(self.graph) - self.hosts - self.problem.exclude),
        )
        sets = [
            [s for n in range(c.replicas) for s in itertools.combinations(range(c.replicas), n + 1)]
            for c in problem.chains
        ]
        for numbers in itertools.product(*sets):
            slots = [
                (slot, vnf.switches or switches)
                for chain, own in zip(problem.chains, numbers, strict=True)
                for number in own
                for slot, vnf in zip(chain.slots(number), chain.vnfs, strict=True)
            ]
            for chosen in itertools.product(*(allowed for _, allowed in slots)):
                if max(Counter(chosen).values()) <= problem.capacity:
                    yield dict(zip((slot for slot, _ in slots), chosen, strict=True))

    def best(self):
        """The peak and cost of the best of all placements and assignments.

        The order is the peak where it is over the limit, the squared excesses, and the cost.
        Pairs leave their nearest replica only for a limit: if the cheapest plan in which none
        does fits, it is the best, though lopsided rates may make another cheaper for some pair.
        """
        limit, pairs = self.problem.max_utilization, sorted(set(map(self.pair, self.flows)))
        columns = [*self.graph.to_directed().edges]
        columns += [s for c in self.problem.chains for n in range(c.replicas) for s in c.slots(n)]

        @cache
        def row(pair, number, path):
            trips = [self.trip(f, number, path) for f in self.flows if self.pair(f) == pair]
            use = [sum(loads[c] for loads, _ in trips) / self.capacity(c) for c in columns]
            return [*use, sum(cost for _, cost in trips)]

        @cache
        def nearest(pair, paths):
            return self.replica(
                next(f for f in self.flows if self.pair(f) == pair), dict(paths), {}
            )

        best = plain = (np.inf,)
        for placement in self.placements():
            totals, usual = np.zeros((1, len(columns) + 1)), 0
            for pair in pairs:
                chain = self.chains[pair[0]]
                numbers = sorted({slot.replica for slot in placement if slot.chain == chain.name})
                paths = tuple((n, tuple(map(placement.get, chain.slots(n)))) for n in numbers)
                rows = [row(pair, *each) for each in paths]
                if chain.replica_by != "pair":
                    rows = [rows[numbers.index(nearest(pair, paths))]]
                totals = (totals[:, None] + np.array(rows)).reshape(-1, totals.shape[1])
                usual = usual * len(rows) + (len(rows) > 1) * numbers.index(nearest(pair, paths))
            use = totals[:, :-1]
            keys = (
                use.max(axis=1).clip(limit).round(9),
                ((use - limit).clip(0) ** 2).sum(axis=1).round(9),
                totals[:, -1] + sum(self.migration(*each) for each in placement.items()),
                use.max(axis=1),
            )
            first = np.lexsort(keys[::-1])[0]
            best = min(best, tuple(key[first] for key in keys))
            plain = min(plain, (keys[2][usual].round(9), keys[3][usual]))
        return plain[::-1] if plain[1] <= limit else (best[3], best[2])


def small_instance(seed):
    """A judge for a random problem whose limits are near its load."""
    rng = random.Random(seed)
    size = rng.randint(5, 6)
    names = [f"s{i}" for i in range(size)]
    graph = nx.Graph((names[i], rng.choice(names[:i])) for i in range(1, size))
    graph.add_edges_from(rng.sample(names, 2) for _ in range(rng.randint(1, 6)))
    weighted, limited, bandwidth = rng.random() < 0.4, rng.random() < 0.8, rng.uniform(8, 30)
    for *_, link in graph.edges(data=True):
        link.update(weight=rng.randint(1, 3) if weighted else 1, cables=rng.choice((1, 1, 1, 2)))
        if limited and rng.random() < 0.9:
            link["bandwidth"] = bandwidth * rng.choice((0.5, 1, 1, 1, 2))
    for host in ("h1", "h2", "h3"):
        graph.add_node(host, kind="host")
        graph.add_edges_from((host, at) for at in rng.sample(names, rng.choice((1, 1, 2))))

    shapes = [[(3, 1)], [(2, 2)], [(2, 2)], [(1, 3)], [(2, 1), (1, 2)], [(2, 1), (2, 1)]]
    chains = []
    for name, (length, replicas) in zip("ab", rng.choice(shapes), strict=False):
        vnfs = [
            {
                "name": f"f{j}",
                "type": rng.choice(("waypoint", "waypoint", "firewall")),
                "traffic_ratio": rng.choice((1, 1, 0.5, 2)),
                "throughput": rng.uniform(12, 40) if not limited or rng.random() < 0.3 else None,
            }
            for j in range(length)
        ]
        chains.append(Chain(name=name, vnfs=vnfs, replicas=replicas, symmetric=rng.random() < 0.4))
    flows = []
    for _ in range(rng.randint(3, 6)):
        chain = rng.choice(chains)
        reply = chain.symmetric and rng.random() < 0.4
        flows.append(Flow(*rng.sample(sorted(graph), 2), rng.uniform(1, 8), chain.name, reply))
    slots = [s for c in chains for n in range(rng.randint(1, c.replicas)) for s in c.slots(n)]
    current = dict(zip(slots, rng.sample(names, len(slots)), strict=True))
    fabric = Fabric(graph)
    problem = PlacementProblem(
        fabric,
        tuple(chains),
        Demand.of(fabric, flows),
        current if rng.random() < 0.5 else {},
        {(slot.chain, slot.vnf): rng.choice((0, 1, 5)) for slot in slots},
        frozenset(rng.sample(names, rng.random() < 0.3)),
        capacity=rng.choice((1, 1, 1, 2)),
    )
    return Judge(graph, flows, problem)
