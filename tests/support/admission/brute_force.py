"""The best plan of a small case, by trying every placement, and what a plan lacks beside it."""

import itertools
import math
from collections import Counter
from functools import cache

import numpy as np

import ppdc_controller as ppdc
from tests.support.admission.case import SLACK, Checker


def ways_to_run(checker, name):
    """The use and cost of every set of replicas, with every choice of one for each pair."""
    chain, flows = checker.chains[name], checker.flows[name]
    pairs = sorted(set(map(checker.pair, flows)))

    @cache
    def serving(number, path, served):
        use, cost = checker.standing(name, number, path)
        for flow in flows:
            if checker.pair(flow) in served:
                more, price, delay = checker.trip(flow, number, path)
                if delay > checker.bound(name) * SLACK:
                    return None
                use.update(more)
                cost += price
        fits = all(used <= checker.limit(what) * SLACK for what, used in use.items())
        return (use, cost) if fits else None

    paths = list(itertools.product(*map(checker.allowed, chain["vnfs"])))
    # A replica that serves no pair only takes room, so the choices name the replicas.
    for choice in itertools.product(range(chain.get("replicas", 1)), repeat=len(pairs)):
        replicas = []
        for number in sorted(set(choice)) or [0]:
            served = tuple(pair for pair, n in zip(pairs, choice, strict=True) if n == number)
            replicas.append(list(filter(None, (serving(number, path, served) for path in paths))))
        for parts in itertools.product(*replicas):
            yield sum((use for use, _ in parts), Counter()), sum(cost for _, cost in parts)


def cheapest(tables, room, ceiling=math.inf):
    """The least cost of one row from each table within `room`. A row is uses and then a cost."""
    tables = sorted((t[(t[:, :-1] <= room).all(axis=1)] for t in tables), key=len)
    if not tables:
        return 0
    if not len(tables[0]):
        return math.inf
    best, floor = math.inf, sum(table[0, -1] for table in tables[1:])
    for row in tables[0]:
        if row[-1] + floor >= min(best, ceiling):
            break
        rest = cheapest(tables[1:], room - row[:-1], min(best, ceiling) - row[-1])
        best = min(best, row[-1] + rest)
    return best


def optimum(checker):
    """The best rank that keeps every limit, and its least cost. None if the required do not fit."""
    ways = {name: list(ways_to_run(checker, name)) for name in checker.chains}
    used = {what for each in ways.values() for use, _ in each for what in use}
    limited = sorted(what for what in used if checker.limit(what) < math.inf)
    room = np.array([checker.limit(what) * SLACK for what in limited])
    tables = {}
    for name, each in ways.items():
        rows = [[*(use[what] for what in limited), cost] for use, cost in each]
        tables[name] = np.reshape(sorted(rows, key=lambda row: row[-1]), (-1, len(limited) + 1))
    optional = sorted(set(checker.chains) - checker.required)
    sets = [
        checker.required | set(some)
        for count in range(len(optional) + 1)
        for some in itertools.combinations(optional, count)
    ]
    sets.sort(key=checker.rank, reverse=True)
    for rank, equals in itertools.groupby(sets, checker.rank):
        cost = min(cheapest([tables[name] for name in sorted(some)], room) for some in equals)
        if cost < math.inf:
            return rank, cost
    return None


def faults(case, **options):
    """What is wrong with the planner's answer, by kind, and its cost over the least."""
    checker = Checker(case)
    best = optimum(checker)
    try:
        plan = case.plan(**options)
    except ppdc.InputError as error:
        return ({"feasible": f"gave up: {error}"} if best else {}), None
    verdict, found = checker.check_plan(plan), {}
    if best is None:  # required chains may overload links and instances, if the plan says so
        excused = ("link", "throughput") if plan.overload else ()
        hard = [each for each in verdict.broken if each[0] not in excused]
        return ({"limits": hard} if hard else {}), None
    rank, least = best
    if verdict.broken:
        found["limits"] = verdict.broken
    elif checker.rank(verdict.admitted) != rank:
        kind = "order" if checker.required <= verdict.admitted else "feasible"
        found[kind] = f"{sorted(verdict.admitted)}: {checker.rank(verdict.admitted)}, not {rank}"
    ratio = None if found else verdict.cost / least if least else 1 + verdict.cost
    if ratio and ratio > 1.02:
        found["cost"] = f"{verdict.cost} against {least}"
    if ratio and plan.lower_bound > least * (1 + 1e-6):
        found["bound"] = f"{plan.lower_bound} above {least}"
    if plan.optimal and (ratio is None or ratio > 1 + 1e-6):
        found["optimal"] = f"claimed at {verdict.cost} against {least}"
    return found, ratio
