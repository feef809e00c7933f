"""CPU, delay and admission: against HiGHS alone, against brute force, and on a large fabric.

Every plan is checked by tests/support/admission, which shares no code with the planner.
"""

import argparse
import hashlib
import json
import math
import multiprocessing
import resource
import statistics
import time
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from ppdc_controller.model.config import PlannerConfig
from tests.benchmarks.report import Report
from tests.support.admission import cases
from tests.support.admission.brute_force import faults
from tests.support.admission.case import GBIT, Checker
from tests.support.admission.highs import highs_in_turn, highs_placement


def on_cpu(work):
    started = time.process_time()
    return work(), time.process_time() - started


def stretched(seconds):
    """A limit by the wall clock that gives about `seconds` of CPU at the machine's present load."""
    wall, cpu = time.perf_counter(), time.process_time()
    while time.process_time() < cpu + 0.15:
        pass
    return seconds * min(4, (time.perf_counter() - wall) / 0.15)


def baseline(case, seconds, cache):
    """The traffic that HiGHS admits and its CPU time: for the whole MILP, and chain by chain."""
    asked = repr((case.config, case.flows, sorted(case.graph.edges(data="weight")), seconds))
    key = f"{case.name} {hashlib.sha256(asked.encode()).hexdigest()[:12]}"
    known = json.loads(cache.read_text()) if cache and cache.exists() else {}
    if key not in known:
        checker, limit = Checker(case), stretched(seconds)
        known[key] = []
        for placement, spent in (
            on_cpu(lambda: highs_placement(checker, limit)[0]),
            on_cpu(lambda: highs_in_turn(checker, limit)),
        ):
            verdict = checker.check(placement)
            # HiGHS keeps its rows only to within its own tolerance.
            assert all(used <= most * 1.00001 for *_, used, most in verdict.broken), verdict.broken
            known[key].append((verdict.traffic, spent))
        if cache:
            cache.write_text(json.dumps(known, indent=1))
    return known[key]


def planned(case, seconds):
    plan, spent = on_cpu(lambda: case.plan(time_limit=seconds))
    return plan, Checker(case).check_plan(plan), spent


def challenge(report, options):
    if not options.data:
        return report.row("CERNET2", "skipped; give --data")
    case = cases.from_folder(options.data / "cernet2")
    times = {}
    for goal, with_cost in (("most traffic", False), ("most traffic, then least cost", True)):
        checker = Checker(case)
        (found, proved), times[goal] = on_cpu(
            lambda c=checker, w=with_cost: highs_placement(c, stretched(20), w)
        )
        verdict = checker.check(found)
        report.row(
            f"CERNET2, HiGHS alone for the {goal}",
            f"{len(verdict.admitted)} chains at a cost of {verdict.cost:.5g} in {times[goal]:.2f} s"
            + ("" if proved else ", not proved"),
        )
    fastest = min(times.values())
    case.plan(time_limit=0)  # loads the modules
    for limit in (fastest / 6, PlannerConfig().time_limit):
        plan, verdict, spent = planned(case, limit)
        judged = limit == fastest / 6
        report.row(
            f"CERNET2 with a limit of {limit:.2f} s",
            f"{len(verdict.admitted)} of {len(case.config['chains'])} chains at a cost of "
            f"{verdict.cost:.5g}, bound {plan.lower_bound:.5g}, broken limits {verdict.broken}, in "
            f"{spent:.2f} s, {spent / fastest:.2f} of HiGHS's shorter time",
            "45 chains" + ", a fifth of the time" * judged,
            len(verdict.admitted) >= 45
            and not verdict.broken
            and (not judged or spent <= fastest / 5),
        )
    return None


def variants(report, options):
    chosen = [cases.zoo(seed) for seed in range(15 if options.data else 30)]
    if options.data:
        original = cases.from_folder(options.data / "cernet2")
        chosen += [cases.tighter(original, seed) for seed in range(15)]
    chosen = [case for case in chosen if not options.only or case.name in options.only]
    ratios, broken = {"the whole MILP": [], "the better of that and chain by chain": []}, 0
    for case in chosen:
        (whole, first), (in_turn, second) = baseline(case, options.seconds, options.cache)
        figure = (
            f"HiGHS {whole / GBIT:.2f} Gbit/s in {first:.1f} s, "
            f"chain by chain {in_turn / GBIT:.2f} in {second:.1f} s"
        )
        if not options.baseline_only:
            _, verdict, spent = planned(case, options.seconds)
            for each, traffic in zip(ratios.values(), (whole, max(whole, in_turn)), strict=True):
                each.append(
                    0 if verdict.broken else verdict.traffic / traffic if traffic else math.inf
                )
            broken += bool(verdict.broken)
            figure += f"; planner {verdict.traffic / GBIT:.2f} in {spent:.1f} s"
            figure += f", broken limits {verdict.broken}" * bool(verdict.broken)
        report.row(f"  {case.name}, {len(case.config['chains'])} chains", figure)
    for rival, each in ratios.items() if not options.baseline_only else ():
        level = sum(ratio >= 1 - 1e-9 for ratio in each)
        report.row(
            f"{len(each)} tight cases, {options.seconds:g} s each, against {rival}",
            f"as much traffic in {level}, more in {sum(r > 1 + 1e-9 for r in each)}; "
            f"ratio {statistics.median(each):.3f} at the median and {min(each):.3f} at worst; "
            f"{broken} break a limit",
            "90%, none broken",
            level >= 0.9 * len(each) and not broken,
        )


def small(report, options):
    seeds = [int(name.removeprefix("small-")) for name in options.only] or range(options.count)
    kinds, ratios = Counter(), []
    for seed in seeds:
        found, ratio = faults(cases.small(seed), time_limit=PlannerConfig().time_limit)
        kinds.update(list(found))
        ratios += [ratio] if ratio else []
        if found:
            report.row(f"  small-{seed}", found)
    report.row(
        f"{len(seeds)} small cases against brute force",
        f"faults {dict(kinds)}; {len(ratios)} have a plan with the best admission, whose cost is "
        f"{max(ratios, default=1) - 1:.2%} above the least at worst",
        "feasible whenever possible, cost within 2%, no bound above the optimum",
        not kinds,
    )


def plan_large(load):
    case = cases.fat_tree(16, 100, load=load)
    cases.fat_tree(4, 2).plan(time_limit=0)  # loads the modules
    started = time.perf_counter()
    plan = case.plan(time_limit=PlannerConfig().time_limit)
    seconds = time.perf_counter() - started
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    checker = Checker(case)
    verdict = checker.check_plan(plan)
    return plan, verdict, verdict.traffic / sum(checker.traffic.values()), seconds, peak


def large(report, _options):
    limit = PlannerConfig().time_limit
    for load in (0.25, 0.7):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            plan, verdict, share, seconds, peak = fresh.submit(plan_large, load).result()
        report.row(
            f"k=16, 100 chains that ask for {load:.0%} of the cores",
            f"{len(verdict.admitted)} chains with {share:.1%} of the traffic, broken limits "
            f"{verdict.broken[:3]}, {plan.seconds:.2f} s ({seconds:.2f} s with reading the input), "
            f"{peak / 1e6:.0f} MB, gap {1 - plan.lower_bound / max(plan.total_cost, 1):.1%}",
            f"{limit:g} s, 1 GB",
            bool(verdict.admitted) and not verdict.broken and plan.seconds <= limit and peak < 1e9,
        )


ROWS = {row.__name__: row for row in (challenge, variants, small, large)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="+", choices=ROWS, default=list(ROWS))
    parser.add_argument("--data", type=Path, help="a folder that holds cernet2/")
    parser.add_argument("--only", nargs="+", default=[], metavar="CASE", help="as a row prints it")
    parser.add_argument("--seconds", type=float, default=10, help="for each variant")
    parser.add_argument("--count", type=int, default=500, help="of small cases")
    parser.add_argument("--cache", type=Path, help="a file to keep HiGHS's answers to variants in")
    parser.add_argument("--baseline-only", action="store_true", help="only fill the cache")
    arguments, figures = parser.parse_args(), Report()
    for row in arguments.rows:
        ROWS[row](figures, arguments)
    figures.exit()
