"""What the periodic planner's memory gains, against never moving, the paper's rule and hindsight.

Every run is priced here from its placements, with NetworkX's distances, and the best fixed
placement is found by trying all of them.
"""

import argparse
from concurrent.futures import ProcessPoolExecutor
from functools import lru_cache
from pathlib import Path

import networkx as nx
import numpy as np

from ppdc_controller import read_topology
from ppdc_controller.study.compare import load
from ppdc_controller.study.planning import one_chain
from ppdc_controller.study.policies import Live
from tests.benchmarks.report import Report

MUS = 0.0001, 0.001, 0.01, 0.1, 1  # times a step's traffic
DWELLS = 1, 2, 3, 4, 6, 12, 24
MATRICES = "GEANT", "Facebook_pod_b"
COFLOWS = "coflow/FB2010-1Hr-150-0.txt"
(CHAIN,) = one_chain(3).chains


@lru_cache(maxsize=1)
def case(name, data, topology, seed):
    """The workload, and the distance from each endpoint to each switch."""
    if name in MATRICES:
        graph = read_topology(data / f"matrices/{name}.json")
        workload = load(graph, data / f"matrices/{name}.hist")[0]
    elif name.startswith("coflow"):
        graph = read_topology("fattree:18")
        workload = load(graph, data / COFLOWS, step_seconds=float(name.partition(":")[2]))[0]
    else:
        graph = read_topology(topology)
        workload = load(graph, name, seed)[0]
    fabric, nodes = workload.fabric, {str(node): node for node in graph}
    weight = "weight" if any(w != 1 for *_, w in graph.edges(data="weight", default=1)) else None
    rows = (nx.shortest_path_length(graph, nodes[at], weight=weight) for at in fabric.switches)
    return workload, np.array([[row[nodes[end]] for end in fabric.endpoints] for row in rows]).T


def measure(name, share, *where):
    """Total costs by policy."""
    workload, distance = case(name, *where)
    volume, index = workload.rates.sum(axis=1), workload.fabric.index
    mu = share * volume.mean()
    ingress, egress = (
        np.array([np.bincount(end, rates, len(distance)) for rates in workload.rates]) @ distance
        for end in (workload.src, workload.dst)
    )

    def total(at):
        steps = np.arange(len(at))
        legs = distance[at[:, :-1], at[:, 1:]].sum(axis=1)
        traffic = ingress[steps, at[:, 0]] + volume * legs + egress[steps, at[:, -1]]
        return traffic.sum() + mu * distance[at[:-1], at[1:]].sum()

    totals = {}
    for label, policy in {"memory": Live(), "paper": Live(memory=0)}.items():
        placements = policy.run(workload, CHAIN, mu).placements
        at = np.array([[index[switch] for switch in each.values()] for each in placements])
        totals[label] = total(at)
    totals["still"] = total(np.tile(at[0], (len(at), 1)))
    legs = volume.sum() * distance[: len(index)] + np.diag(np.full(len(index), np.inf))
    totals["hindsight"] = np.inf
    for middle in range(len(index)):
        costs = np.add.outer(ingress.sum(axis=0) + legs[middle], egress.sum(axis=0) + legs[middle])
        np.fill_diagonal(costs, np.inf)
        totals["hindsight"] = min(totals["hindsight"], costs.min())
    return totals


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, help=f"a folder with matrices/ and {COFLOWS}")
    parser.add_argument("--topology", default="fattree:8", help="for the synthetic workloads")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--steps", type=int, default=96, help="of a hot spot")
    parser.add_argument("--only", default="", help="the workloads with this in their name")
    parser.add_argument("--jobs", type=int, default=2)
    args = parser.parse_args()
    names = [f"hot-spot:steps={args.steps},dwell={dwell}" for dwell in DWELLS]
    names += ["paper", "zones", "hot-pod"]
    if args.data:
        names += ["coflow:10", "coflow:60", *MATRICES]
    cases = [(name, share) for name in names if args.only in name for share in MUS]
    report, worst, kept, behind = Report(), [], [], []
    print("Cost against never moving, with memory / by the paper's rule / fixed in hindsight")
    with ProcessPoolExecutor(args.jobs) as pool:
        where = args.data, args.topology, args.seed
        runs = [pool.submit(measure, *each, *where) for each in cases]
        for (name, share), run in zip(cases, runs, strict=True):
            totals, label = run.result(), f"{name}, mu {share:g}"
            ours, paper, best = (
                totals[key] / totals["still"] - 1 for key in ("memory", "paper", "hindsight")
            )
            report.row(label, f"{ours:+.2%} / {paper:+.2%} / {best:+.2%}")
            worst.append((ours, label))
            if paper <= -0.02:
                kept.append((ours / paper, label))
            if name in MATRICES:
                behind.append((totals["memory"] / totals["hindsight"] - 1, label))
    for title, found, pick, target, met in (
        ("Against never moving", worst, max, "at most +1%", lambda x: x <= 0.01),
        ("Share of the paper's rule's saving", kept, min, "at least 80%", lambda x: x >= 0.8),
        ("Against the best fixed placement", behind, max, "at most +2%", lambda x: x <= 0.02),
    ):
        if found:
            (figure, label), good = pick(found), sum(met(x) for x, _ in found)
            text = f"{figure:.2%} at worst ({label}); {good} of {len(found)} cases meet it"
            report.row(title, text, target, met(figure))
    report.exit()


if __name__ == "__main__":
    main()
