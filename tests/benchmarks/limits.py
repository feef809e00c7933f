"""Bandwidth and throughput: quality against brute force, and speed on a large fabric."""

from dataclasses import replace

import numpy as np

from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.config import PlannerConfig
from ppdc_controller.model.demand import Demand
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.routes import routes_of
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import solve
from tests.benchmarks.report import Report, timed
from tests.planner.test_limits import fat_tree
from tests.support.loads import small_instance
from tests.support.workloads import paper_demand

LIMIT = 0.8 * (1 + 1e-9)


def quality(report, seeds=range(1000, 1060)):
    rows = []
    for seed in seeds:
        judge = small_instance(seed)
        plan = solve(judge.problem)
        binds = solve(replace(judge.problem, max_utilization=1e9)).max_utilization or 0
        rows.append((*judge.measure(plan.placement, plan.assignment)[1:], *judge.best(), binds))
    peak, cost, best_peak, best_cost, unlimited = np.array(rows).T
    possible = best_peak <= LIMIT
    report.row(
        f"{len(rows)} small instances, {(unlimited > LIMIT).sum()} overloaded by the cheapest plan",
        f"{(peak[possible] <= LIMIT).sum()} fit of the {possible.sum()} that can",
        "all",
        (peak[possible] <= LIMIT).all(),
    )
    peaks = peak.clip(LIMIT) / best_peak.clip(LIMIT)
    for name, ratios in (("peak over the limit", peaks), ("cost", cost / best_cost)):
        report.row(
            name,
            f"above brute force in {(ratios > 1 + 1e-6).sum()}, by {ratios.max() - 1:.2%} at worst",
            "5%",
            ratios.max() <= 1.05,
        )


def speed(report):
    """The bandwidth is a part of the total rate, of which one replica can get 1/16 on a link."""
    seconds_allowed = PlannerConfig().time_limit
    free = Fabric(fat_tree(16))
    flows = paper_demand(free, 16, 100_000, np.random.default_rng(0))

    def plan(fabric, chain):
        routes_of.cache_clear()
        demand = Demand(fabric, flows.src, flows.dst, flows.rate)
        return solve(PlacementProblem(fabric, (chain,), demand), time_limit=seconds_allowed)

    for replicas, part in ((1, 0.2), (1, 0.01), (4, 0.05), (4, 0.01), (16, 0.01)):
        chain = waypoints(3).model_copy(update={"replicas": replicas})
        fabric = Fabric(fat_tree(16, flows.rate.sum() * part))
        cheapest, without = timed(lambda c=chain: plan(free, c), 3)
        found, seconds = timed(lambda f=fabric, c=chain: plan(f, c))
        demand = Demand(fabric, flows.src, flows.dst, flows.rate)
        before = solve(
            PlacementProblem(fabric, (chain,), demand, max_utilization=1e9)
        ).max_utilization
        report.row(
            f"k=16, 100,000 flows, {replicas} replicas, links of {part:.0%} of the traffic",
            f"{seconds:.2f} s, {seconds / without:.0f} times the plan without limits; utilisation "
            f"{before:.2f} -> {found.max_utilization:.2f}, "
            f"cost {found.total_cost / cheapest.total_cost - 1:+.0%}",
            f"100 times, and {seconds_allowed:g} s",
            seconds <= min(100 * without, seconds_allowed),
        )


if __name__ == "__main__":
    report = Report()
    for part in (speed, quality):
        part(report)
    report.exit()
