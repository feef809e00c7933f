"""Problems with replicas on 20 to 30 switches: a fat-tree, and networks from topohub."""

from dataclasses import replace

import networkx as nx
import numpy as np
import topohub

from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import solve
from tests.support.workloads import fabric_of, paper_demand

NETWORKS = (
    "fat-tree",
    "sndlib/geant",
    "sndlib/janos-us",
    "sndlib/nobel-eu",
    "sndlib/france",
    "topozoo/AttMpls",
    "topozoo/Abvt",
    "topozoo/Funet",
)


def demand_on(name, weighted, rng):
    """The network's own demands if it has any, else 200 flows."""
    if name == "fat-tree":
        return paper_demand(fabric_of(4, weighted, rng), 4, 200, rng)
    data = topohub.get(name)
    graph = nx.Graph()
    for edge in data["edges"]:
        weight = max(1.0, edge["dist"]) if weighted else 1
        graph.add_edge(f"s{edge['source']}", f"s{edge['target']}", weight=weight)
    demands = data["graph"].get("demands") or {}
    flows = [Flow(f"s{a}", f"s{b}", x) for a, row in demands.items() for b, x in row.items()]
    flows = flows or [Flow(*rng.choice(graph, 2).tolist(), rng.lognormal()) for _ in range(200)]
    return Demand.of(Fabric(graph), flows)


def replica_problem(name, weighted, chains, n, replicas, capacity=1, moving=False, seed=0):
    """With `moving`, the VNFs start where the same rates in another order would put them."""
    rng = np.random.default_rng(seed)
    flows = demand_on(name, weighted, rng)
    names = tuple(f"c{i}" for i in range(chains))
    of = rng.integers(chains, size=len(flows))
    made = tuple(waypoints(n).model_copy(update={"name": c, "replicas": replicas}) for c in names)

    def problem(rates):
        demand = Demand(flows.fabric, flows.src, flows.dst, rates, of, names)
        return PlacementProblem(flows.fabric, made, demand, capacity=capacity)

    if not moving:
        return problem(flows.rate)
    before = solve(problem(rng.permutation(flows.rate)), tight_bound=False).placement
    mu = {(slot.chain, slot.vnf): 0.02 * flows.rate.sum() for slot in before}
    return replace(problem(flows.rate), current=before, mu=mu)
