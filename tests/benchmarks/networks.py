"""`exact` on the Topology Zoo and SNDlib, and on other families, which have no target."""

import random
import sys
import time
from statistics import median

import numpy as np

from ppdc_controller.planner.reduce import reduce
from ppdc_controller.planner.solve import solve
from tests.benchmarks.baseline import first_exact
from tests.benchmarks.report import Report, timed
from tests.support.milp import layered_optimum
from tests.support.networks import generated, problems, published

LIMIT, LONG_LIMIT, HIGHS_LIMIT = 2, 10, 5  # seconds
DP_SWITCHES = 20  # the subset DP's table then takes 170 MB
SAMPLE = 5  # of the hard instances that the DP can hold, and as many of the larger


def survey(report, label, networks, n, target="99%, and the rest within 1%"):
    seconds, above = [], []
    for name, problem in problems(networks, n):
        plan = solve(problem, "exact", LIMIT)
        seconds.append(plan.seconds)
        if not plan.optimal or plan.seconds > LIMIT:
            best = solve(problem, "exact", LONG_LIMIT)
            above.append(plan.total_cost / min(plan.total_cost, best.total_cost) - 1)
            report.row(
                f"  {name}",
                f"gap {1 - plan.lower_bound / plan.total_cost:.2%}, {above[-1]:.2%} above "
                + ("the optimum" if best.optimal else f"the best in {LONG_LIMIT} s"),
            )
    share, worst = 1 - len(above) / len(seconds), max(above, default=0)
    report.row(
        f"{label}, n={n}",
        f"{len(seconds) - len(above)} of {len(seconds)} proved in {LIMIT} s ({share:.1%}), "
        f"median {median(seconds) * 1e3:.1f} ms, slowest {max(seconds):.2f} s; "
        f"the rest at most {worst:.2%} above the best known",
        target,
        not target or (share >= 0.99 and worst <= 0.01),
    )


def real(report):
    networks = list(published("topozoo", "sndlib"))
    for n in (3, 7, 13):
        survey(report, "Zoo and SNDlib", networks, n)


def others(report):
    gabriel = [next(published(f"gabriel/{size}")) for size in (25, 50, 100, 200, 500)]
    survey(report, "Gabriel graphs", gabriel, 13, target=None)
    survey(report, "trees, stars, hubs and cliques", generated(), 13, target=None)


def subset_optimum(unary, legs, distance):
    """Held and Karp's dynamic program over (set of switches, last switch), with no pruning."""
    size = len(distance)
    sets = np.arange(1 << size)
    counts = sum(sets >> s & 1 for s in range(size))
    cost = np.full((len(sets), size), np.inf)
    cost[1 << np.arange(size), np.arange(size)] = unary[0]
    for j in range(1, len(unary)):
        level = sets[counts == j]
        for s in range(size):
            without = level[level >> s & 1 == 0]
            arrive = (cost[without] + legs[j - 1] * distance[:, s]).min(axis=1)
            cost[without | 1 << s, s] = arrive + unary[j, s]
    return cost[counts == len(unary)].min()


def hard_sample():
    """Instances with n=13 that the first release leaves unproved at the limit, drawn at random."""
    cases, old = list(problems(published("topozoo", "sndlib"), 13)), first_exact()
    random.Random(0).shuffle(cases)
    wanted = {True: SAMPLE, False: SAMPLE}
    for _, problem in cases:
        arrays = reduce(problem, problem.chains[0]).regions[0]
        if wanted[small := len(arrays.distance) <= DP_SWITCHES]:
            answer = old(arrays, time.perf_counter() + LIMIT)
            if answer.bound < arrays.cost(answer.switches[None])[0] * (1 - 1e-9):
                wanted[small] -= 1
                yield problem, (arrays.unary, arrays.legs, arrays.distance)


def rivals(report):
    ratios, stopped = {"HiGHS": [], "the subset DP": []}, 0
    for problem, model in hard_sample():
        plan = solve(problem, "exact", LONG_LIMIT)
        runs = {"HiGHS": timed(lambda model=model: layered_optimum(*model, seconds=HIGHS_LIMIT))}
        if len(model[2]) <= DP_SWITCHES:
            runs["the subset DP"] = timed(lambda model=model: subset_optimum(*model))
        for rival, (optimum, seconds) in runs.items():
            stopped += optimum is None
            assert optimum is None or abs(plan.total_cost - optimum) <= 1e-7 * optimum
            ratios[rival].append(seconds / plan.seconds)
    for rival, each in ratios.items():
        report.row(
            f"against {rival}, {len(each)} hard instances",
            f"median {median(each):.1f} times faster, least {min(each):.1f}",
            "faster at the median",
            median(each) > 1,
        )
    report.row("HiGHS", f"stopped at {HIGHS_LIMIT} s, and counted as that, in {stopped}")


if __name__ == "__main__":
    report = Report()
    for part in (real, rivals, others):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part(report)
    report.exit()
