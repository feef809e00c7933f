"""Several chains and replicas: quality against brute force, savings, and speed."""

from dataclasses import replace
from statistics import mean

import numpy as np

from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.demand import Demand
from ppdc_controller.planner.problem import Problem
from ppdc_controller.planner.solve import solve
from tests.benchmarks.report import Report, timed
from tests.planner.test_joint import excesses
from tests.support.workloads import fabric_of, paper_demand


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
            one = Problem(fabric, (waypoints(3),), paper_demand(fabric, 8, 1000, rng))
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
        problem = Problem(
            fabric, tuple(chains), Demand(fabric, flows.src, flows.dst, flows.rate, of, names)
        )
        alone = whole = 0
        for i in range(10):
            own = Demand(
                fabric, *(column[of == i] for column in (flows.src, flows.dst, flows.rate))
            )
            single = Problem(fabric, (waypoints(5),), own)
            alone += min(solve(single).seconds for _ in range(3))
            whole += timed(lambda single=single: solve(single), 3)[1]
        plan, seconds = timed(lambda problem=problem: solve(problem), 3)
        report.row(
            f"k=16, 10 chains x 5 VNFs x 4 replicas, {'' if weighted else 'un'}weighted",
            f"{plan.seconds:.2f} s, {plan.seconds / alone:.0f} single-chain solves a chain "
            f"({seconds / whole:.0f} counting aggregation on both sides); "
            f"{1 - plan.lower_bound / plan.total_cost:.0%} above its bound",
            "200",
            plan.seconds / alone <= 200,
        )


if __name__ == "__main__":
    report = Report()
    for part in (speed, savings, quality):
        part(report)
    report.exit()
