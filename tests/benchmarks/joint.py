"""Several chains and replicas: quality against brute force, savings, gaps, and speed."""

import itertools
from dataclasses import replace
from statistics import mean, median

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.demand import Demand
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import solve
from tests.benchmarks.report import Report, timed
from tests.planner.test_joint import excesses
from tests.planner.test_joint_bound import bound_ratios, bounds
from tests.support.backbones import NETWORKS, replica_problem
from tests.support.workloads import fabric_of, paper_demand


def gap(plan):
    return 1 - plan.lower_bound / plan.total_cost


def gaps(report):
    """Each network with each shape, by hops and by length in turn; every third has migration."""
    limit = PlannerConfig().time_limit
    for name, shapes in (
        ("one chain, 2 to 8 replicas", [(1, 3, 2), (1, 3, 4), (1, 3, 8), (1, 5, 4), (1, 4, 6, 2)]),
        ("several chains", [(2, 3, 3), (4, 5, 1)]),
    ):
        plans = [
            solve(replica_problem(network, i % 2, *shape, moving=i % 3 == 0), time_limit=limit)
            for i, (network, shape) in enumerate(itertools.product(NETWORKS, shapes))
        ]
        found, seconds = list(map(gap, plans)), [plan.seconds for plan in plans]
        report.row(
            f"{len(plans)} cases on 20 to 30 switches, {name}",
            f"gap {median(found):.1%} at the median, {max(found):.1%} at worst; "
            f"{median(seconds):.2f} s at the median, {max(seconds):.2f} s at worst",
            f"5% at the median, within {limit:g} s",
            median(found) <= 0.05 and max(seconds) <= 1.05 * limit,
        )


def path_optimum(problem):
    """One plain chain by HiGHS: y[path] opens a replica, and x[path, flow] sends a flow there."""
    (chain,), demand, distance = problem.chains, problem.demand, problem.fabric.distance
    paths = np.array(list(itertools.permutations(range(len(distance)), len(chain.vnfs))))
    inner = distance[paths[:, :-1], paths[:, 1:]].sum(axis=1, keepdims=True)
    cost = distance[paths[:, :1], demand.src] + inner + distance[paths[:, -1:], demand.dst]
    count, flows = cost.shape
    uses = (paths[:, :, None] == np.arange(len(distance))).any(axis=1).T
    rows = sparse.bmat(
        [
            [None, sparse.kron(np.ones((1, count)), sparse.identity(flows))],
            [-sparse.kron(sparse.identity(count), np.ones((flows, 1))), sparse.identity(cost.size)],
            [sparse.csr_array(np.vstack([uses, np.ones(count)])), None],
        ]
    )
    high = np.concatenate([np.ones(flows), np.zeros(cost.size), np.ones(len(uses))])
    low = np.concatenate([np.ones(flows), np.full(rows.shape[0] - flows, -np.inf)])
    result = milp(
        np.concatenate([np.zeros(count), (cost * demand.rate).ravel()]),
        constraints=LinearConstraint(rows, low, np.append(high, chain.replicas)),
        integrality=np.arange(rows.shape[1]) < count,
        bounds=Bounds(0, 1),
        options={"mip_rel_gap": 0},
    )
    assert result.success, result.message
    return result.fun


def against_highs(report):
    rows = []
    for i, (network, n, replicas, flows) in enumerate(
        [(name, 2, 3 + i, 30) for i, name in enumerate(NETWORKS[1:6])]
        + [("sndlib/polska", 3, 3, 12), ("sndlib/abilene", 3, 4, 12)]
    ):
        problem = replica_problem(network, i % 2, 1, n, replicas)
        d = problem.demand
        some = np.random.default_rng(i).choice(len(d), flows, replace=False)
        demand = Demand(d.fabric, d.src[some], d.dst[some], d.rate[some], d.chain[some], d.chains)
        problem = replace(problem, demand=demand)
        plan, optimum = solve(problem), path_optimum(problem)
        highest = max(plan.lower_bound, *bounds(problem, optimum))
        rows.append(np.array([plan.total_cost, plan.lower_bound, highest]) / optimum)
    cost, bound, highest = np.array(rows).T
    report.row(
        f"{len(rows)} cases on 12 to 28 switches against HiGHS",
        f"plans at most {cost.max() - 1:.2%} above, bounds at most {1 - bound.min():.2%} below",
        "no bound above, no plan 5% above",
        highest.max() <= 1 + 1e-7 and cost.max() <= 1.05,
    )


def validity(report):
    ratios = bound_ratios(range(1000, 1400))
    report.row(
        f"{len(ratios)} small instances, with hubs, clusters and pins",
        f"the highest bound is {ratios.max():.6f} of brute force",
        "1",
        ratios.max() <= 1 + 1e-9,
    )


def quality(report):
    found = excesses(range(1000, 1400))
    report.row(
        f"{len(found)} small instances",
        f"{mean(found):.2%} above brute force on average, {max(found):.2%} at worst",
        "2% and 5%",
        mean(found) <= 0.02 and max(found) <= 0.05,
    )


def savings(report):
    for replicas, capacity, target in [(8, 1, 0.18), (32, 3, 0.60)]:
        saved = []
        for seed in range(10):
            rng = np.random.default_rng(seed)
            fabric = fabric_of(8, False, rng)
            one = PlacementProblem(fabric, (waypoints(3),), paper_demand(fabric, 8, 1000, rng))
            chain = waypoints(3).model_copy(update={"replicas": replicas})
            many = solve(replace(one, chains=(chain,), capacity=capacity))
            saved.append(1 - many.total_cost / solve(one).total_cost)
        report.row(
            f"k=8 n=3, {replicas} replicas, capacity {capacity}",
            f"{mean(saved):.1%} less than one optimal chain, least {min(saved):.1%}",
            f"{target:.0%}",
            min(saved) >= target,
        )


def speed(report):
    for weighted in (False, True):
        rng = np.random.default_rng(0)
        fabric = fabric_of(16, weighted, rng)
        flows = paper_demand(fabric, 16, 100_000, rng)
        names = tuple(f"c{i}" for i in range(10))
        chains = [waypoints(5).model_copy(update={"name": name, "replicas": 4}) for name in names]
        of = rng.integers(10, size=len(flows))
        problem = PlacementProblem(
            fabric, tuple(chains), Demand(fabric, flows.src, flows.dst, flows.rate, of, names)
        )
        alone = whole = 0
        for i in range(10):
            own = Demand(
                fabric, *(column[of == i] for column in (flows.src, flows.dst, flows.rate))
            )
            single = PlacementProblem(fabric, (waypoints(5),), own)
            alone += min(solve(single).seconds for _ in range(3))
            whole += timed(lambda single=single: solve(single), 3)[1]
        plan, seconds = timed(lambda problem=problem: solve(problem), 3)
        report.row(
            f"k=16, 10 chains x 5 VNFs x 4 replicas, {'' if weighted else 'un'}weighted",
            f"{plan.seconds:.2f} s, {plan.seconds / alone:.0f} single-chain solves a chain "
            f"({seconds / whole:.0f} counting aggregation on both sides); gap {gap(plan):.1%}",
            "200, and 15%",
            plan.seconds / alone <= 200 and gap(plan) <= 0.15,
        )


if __name__ == "__main__":
    report = Report()
    for part in (speed, gaps, against_highs, validity, savings, quality):
        part(report)
    report.exit()
