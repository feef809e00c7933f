"""The single-chain solvers against HiGHS, a plain NumPy pass and the printed pseudo-code."""

import itertools
import math
import resource
import sys
from functools import partial
from statistics import median

import numpy as np

from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.cost import aggregate
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.planner.algorithms.exact.search import exact
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import reduce
from ppdc_controller.planner.solve import solve
from tests.benchmarks.baseline import first_exact
from tests.benchmarks.report import Report, timed
from tests.support.milp import layered_optimum
from tests.support.oracle import Oracle
from tests.support.workloads import fabric_of, paper_demand

MUS = (1e4, 1e5, 1e6)


def problems(k, lengths, counts, weighted, seed=0, time_limit=None):
    """TOP, then TOM for new traffic from that optimum and from a random placement."""
    rng = np.random.default_rng(seed)
    fabric = fabric_of(k, weighted, rng)
    for n, count, hot in itertools.product(lengths, counts, (False, True)):
        chain = waypoints(n)
        top = PlacementProblem(
            fabric, (chain,), paper_demand(fabric, k, count, rng, 0 if hot else None)
        )
        yield top
        demand = paper_demand(fabric, k, count, rng, 1 if hot else None)
        optimal = solve(top, "exact", time_limit).placement
        for mu in MUS:
            anywhere = rng.choice(fabric.switches, n, replace=False).tolist()
            for start in (optimal, dict(zip(chain.slots(), anywhere, strict=True))):
                coefficients = {(chain.name, vnf.name): mu for vnf in chain.vnfs}
                yield PlacementProblem(fabric, (chain,), demand, start, coefficients)


def arrays(problem):
    instance = reduce(problem, problem.chains[0]).regions[0]
    return instance.unary, instance.legs, instance.distance


def plain_pass(problem):
    """Seconds for the shortest path through the layers, with no regard to distinct switches."""
    unary, legs, distance = arrays(problem)

    def run():
        scaled, best = legs[0] * distance, unary[0]
        buffer = np.empty_like(scaled)
        for layer in unary[1:]:
            best = np.add(scaled, best[:, None], out=buffer).min(axis=0) + layer

    return timed(run, 3)[1]


def against_highs(report, weighted, label):
    ours, theirs = [], []
    for problem in problems(8, [7], [1000], weighted):
        plan = min((solve(problem) for _ in range(3)), key=lambda plan: plan.seconds)
        model = arrays(problem)
        optimum, seconds = timed(lambda model=model: layered_optimum(*model))
        assert abs(plan.total_cost - optimum) <= 1e-7 * optimum
        ours.append(plan.seconds)
        theirs.append(seconds)
    ratios = np.divide(theirs, ours)
    report.row(
        f"k=8 n=7 {label}, {len(ours)} instances",
        f"exact {median(ours) * 1e3:.2f} ms, HiGHS {median(theirs):.1f} s; "
        f"median ratio {median(ratios):,.0f}, least {ratios.min():,.0f}",
        "median 1000 times faster",
        median(ratios) >= 1000,
    )


def medium(report, weighted, label):
    plans, ratios = [], []
    for seed in range(3):
        for problem in problems(16, [3, 7, 10, 13], [100, 1000], weighted, seed):
            plans.append(solve(problem, "exact", 2))
            ratios.append(plans[-1].seconds / plain_pass(problem))
    proved = sum(plan.optimal for plan in plans)
    report.row(
        f"k=16 n<=13 {label}",
        f"{proved} of {len(plans)} proved, slowest {max(p.seconds for p in plans) * 1e3:.0f} ms; "
        f"median {median(ratios):.1f} passes",
        "all within 2 s, median 5 passes",
        proved == len(plans) and median(ratios) <= 5,
    )


def against_first_release(report, weighted, label):
    solvers = exact, first_exact()
    for k in (4, 8, 16):
        seconds = []
        for problem in problems(k, [3, 7, 13], [1000], weighted):
            instance = reduce(problem, problem.chains[0]).regions[0]
            runs = [
                [timed(partial(solver, instance, math.inf))[1] for solver in solvers]
                for _ in range(5)
            ]
            seconds.append(np.min(runs, axis=0))
        ours, theirs = np.transpose(seconds)
        middle, whole = np.median(ours / theirs), ours.sum() / theirs.sum()
        report.row(
            f"k={k} n<=13 {label}, {len(ours)} instances, time over the first release's",
            f"median x{middle:.2f}, in all x{whole:.2f}, worst x{max(ours / theirs):.2f}",
            "x1 but for noise",
            max(middle, whole) <= 1.1,
        )


def large(report, weighted, label):
    gaps, ratios = [], []
    for problem in problems(48, [13], [10**6], weighted, time_limit=2):
        one = plain_pass(problem)
        plan = solve(problem, "exact", 15 * one)
        gaps.append(1 - plan.lower_bound / plan.total_cost)
        ratios.append(plan.seconds / one)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    report.row(
        f"k=48 n=13 a million flows {label}, {len(gaps)} instances",
        f"worst gap {max(gaps):.2%}, worst {max(ratios):.1f} passes, peak {peak:.0f} MB",
        "1%, 20 passes, 1 GB",
        max(gaps) <= 0.01 and max(ratios) <= 20 and peak < 1000,
    )


def more_flows(report, weighted, label):
    rng = np.random.default_rng(0)
    fabric = fabric_of(16, weighted, rng)
    few = paper_demand(fabric, 16, 10**5, rng)
    # The same flows ten times over pose the same problem, so the solve times compare.
    many = type(few)(fabric, *(np.tile(a, 10) for a in (few.src, few.dst, few.rate)))

    def seconds(demand):
        summing = timed(lambda: aggregate(demand, waypoints(13)))[1]
        return summing, solve(PlacementProblem(fabric, (waypoints(13),), demand)).seconds

    best = np.min([[seconds(few), seconds(many)] for _ in range(15)], axis=0)
    summing, solving = best[1] / best[0]
    report.row(
        f"ten times the flows {label}",
        f"aggregation x{summing:.1f}, solve x{solving:.2f}",
        "x10, and x1 but for noise",
        summing <= 10 and solving <= 1.25,
    )


def heuristics(report, weighted, label):
    cases = list(problems(16, [13], [1000], weighted))
    switches = cases[0].fabric.switches
    oracle, pairs = Oracle(fat_tree(16)), [(switches[i], switches[-i]) for i in (1, 70, 100)]
    # With the fewest edges, the least that the pseudo-code can do for a pair.
    pair = median(timed(lambda ends=ends: oracle.stroll(*ends, 11, 12))[1] for ends in pairs)
    literal = pair * len(switches) * (len(switches) - 1) / 2
    for algorithm in ("dp", "mpareto"):
        slowest = max(solve(problem, algorithm).seconds for problem in cases)
        report.row(
            f"{algorithm} k=16 n=13 {label}",
            f"slowest {slowest:.2f} s, {literal / slowest:,.0f} times faster than the "
            f"pseudo-code's {literal:,.0f} s (extrapolated from {len(pairs)} pairs)",
            "100 times faster",
            literal / slowest >= 100,
        )


if __name__ == "__main__":
    report = Report()
    for part in (medium, against_first_release, large, more_flows, heuristics, against_highs):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part(report, False, "unweighted")
            part(report, True, "weighted")
    report.exit()
