"""Placement problems on topohub's networks and on graphs with hubs."""

import zlib
from pathlib import Path

import networkx as nx
import numpy as np
import topohub

from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.planner.problem import PlacementProblem


def published(*groups):
    """Each network's name, its largest component with lengths as `dist`, and any demands."""
    data = Path(topohub.__file__).parent / "data"
    for group in groups:
        for path in sorted((data / group).glob("*.json")):
            name = f"{group}/{path.stem}"
            raw = topohub.get(name)
            graph = nx.Graph()
            graph.add_nodes_from(str(node["id"]) for node in raw["nodes"])
            for edge in raw["edges"]:
                graph.add_edge(str(edge["source"]), str(edge["target"]), dist=edge["dist"])
            graph.remove_nodes_from(set(graph) - max(nx.connected_components(graph), key=len))
            demands = raw["graph"]["demands"].items()
            flows = [(str(a), str(b), rate) for a, row in demands for b, rate in row.items()]
            yield name, graph, flows


def generated():
    """Trees, stars, graphs with hubs and rings of cliques, in the form of `published`."""
    rng = np.random.default_rng(0)
    for size in (20, 40, 80, 160):
        families = {
            "tree": nx.Graph((i, int(rng.integers(i))) for i in range(1, size)),
            "star": nx.star_graph(size - 1),
            "hubs": nx.barabasi_albert_graph(size, 1, seed=size),
            "cliques": nx.ring_of_cliques(size // 5, 5),
        }
        for family, graph in families.items():
            for a, b, link in graph.edges(data=True):
                short = family == "cliques" and a // 5 == b // 5
                link["dist"] = rng.uniform(1, 100) / (20 if short else 1)
            yield f"{family}/{size}", nx.relabel_nodes(graph, str), []


def problems(networks, n):
    """By hops and by lengths: TOP, and TOM from a random placement at a low and a high μ.

    A network without demands gets 200 random flows. μ is 1% or 10% of the total rate.
    """
    chain = waypoints(n)
    for name, graph, flows in networks:
        if len(graph) < n:
            continue
        for metric, weight in (("hops", "weight"), ("lengths", "dist")):
            rng = np.random.default_rng(zlib.crc32(name.encode()))
            fabric = Fabric(graph, weight)
            columns = *rng.integers(len(graph), size=(2, 200)), rng.lognormal(0, 1, 200)
            if flows:
                ends = [[fabric.index[flow[end]] for flow in flows] for end in (0, 1)]
                columns = *ends, [flow[2] for flow in flows]
            demand = Demand(fabric, *columns)
            yield f"{name} {metric} TOP", PlacementProblem(fabric, (chain,), demand)
            for share in (0.01, 0.1):
                anywhere = rng.choice(fabric.switches, n, replace=False).tolist()
                start = dict(zip(chain.slots(), anywhere, strict=True))
                mu = {(chain.name, vnf.name): share * demand.rate.sum() for vnf in chain.vnfs}
                yield (
                    f"{name} {metric} TOM {share}",
                    PlacementProblem(fabric, (chain,), demand, start, mu),
                )
