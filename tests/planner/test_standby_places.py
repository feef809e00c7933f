"""The places of standbys, against all possible ones, priced from the graph alone."""

import itertools
import random
from collections import Counter

import networkx as nx
import pytest

from ppdc_controller.model.chain import Chain, Vnf
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.standbys import place_standbys

NAMES = [f"s{n}" for n in range(5)]


@pytest.mark.parametrize("seed", range(60))
def test_no_other_choice_is_better(seed):
    rng = random.Random(seed)
    graph = nx.cycle_graph(NAMES)
    for link in graph.edges.values():
        link["weight"] = rng.randint(1, 9)
    distance = dict(nx.all_pairs_dijkstra_path_length(graph))
    vnfs = [
        Vnf(
            name=name,
            type="firewall",
            standby=rng.random() < 0.9,
            cpu=rng.randint(0, 2),
            switches=rng.choice([None, rng.sample(NAMES, 3)]),
        )
        for name in "abc"
    ]
    chain, fabric = Chain(vnfs=vnfs), Fabric(graph)
    slots, path = chain.slots(), [rng.choice(vnf.switches or NAMES) for vnf in vnfs]
    flows = [Flow(*rng.sample(NAMES, 2), rng.randint(1, 50), chain.name) for _ in range(3)]
    used = [sum(v.cpu for v, at in zip(vnfs, path, strict=True) if at == s) for s in NAMES]
    room = {name: max(path.count(name), rng.randint(0, 2)) for name in NAMES}
    cores = {name: need + rng.randint(0, 3) for name, need in zip(NAMES, used, strict=True)}
    server = {name: rng.randrange(2) for name in NAMES}
    fails_with = {a: {b for b in NAMES if server[a] == server[b]} for a in NAMES}
    present = {slot: rng.choice(NAMES) for slot in slots if rng.random() < 0.3}
    closed = {rng.choice(NAMES)}

    def rank(choice):
        """None if it is not allowed."""
        placed = [(i, at) for i, at in enumerate(choice) if at]
        counts, need = Counter([*path, *choice]), Counter(dict(zip(NAMES, used, strict=True)))
        shared = moved = cost = 0
        for i, at in placed:
            is_new = at != present.get(slots[i])
            if at == path[i] or at not in (vnfs[i].switches or NAMES) or not vnfs[i].standby:
                return None
            if is_new and at in closed:
                return None
            need[at] += vnfs[i].cpu
            shared, moved = shared + (server[at] == server[path[i]]), moved + is_new
            for flow in flows:
                way = [flow.src, *path[:i], at, *path[i + 1 :], flow.dst]
                cost += flow.rate * sum(distance[a][b] for a, b in itertools.pairwise(way))
        if any(counts[name] > room[name] or need[name] > cores[name] for name in NAMES):
            return None
        return -len(placed), shared, moved, cost

    current = dict(zip(slots, path, strict=True))
    demand = Demand.of(fabric, flows)
    problem = PlacementProblem(fabric, (chain,), demand, current, capacity=room, cpu=cores)
    found = place_standbys(problem, present, fails_with, closed)
    ranks = map(rank, itertools.product([None, *NAMES], repeat=len(slots)))
    assert rank([found.get(slot) for slot in slots]) == min(filter(None, ranks))
