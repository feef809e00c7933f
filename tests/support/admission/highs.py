"""Admission by HiGHS alone, for optional chains with one replica, no replies and no migration.

It is the layered-flow MILP. z admits a chain, x puts a VNF on a switch, and y joins the switches
of two VNFs in a row. Variables that cannot meet the chain's delay bound or a server's cores are
left out beforehand, and every row is scaled to a limit of 1.
"""

import math
import time
from collections import Counter

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp
from scipy.sparse.csgraph import csgraph_from_dense, floyd_warshall

from tests.support.admission.case import GBIT, SLACK, amount

SHARED = ("link", "cpu", "capacity")


def columns(checker, name, delay, least):
    """Each variable of a chain as its label, its cost, and its coefficient in each row."""
    vnfs, flows, at = checker.chains[name]["vnfs"], checker.flows[name], checker.switches
    index, n = {switch: i for i, switch in enumerate(at)}, len(vnfs)
    ends = [(index[checker.rack(f[0])], index[checker.rack(f[1])], f[2]) for f in flows]
    volumes = np.cumprod([1, *(vnf.get("traffic_ratio", 1) for vnf in vnfs)])
    rates = volumes * checker.traffic[name]
    budget = (checker.bound(name) - sum(amount(vnf.get("delay"), 0) for vnf in vnfs)) * SLACK
    detour = np.max([least[a][:, None] + least[:, b] for a, b, _ in ends], axis=0)
    places = []
    for j, vnf in enumerate(vnfs):
        if rates[j] > checker.limit(("throughput", name, 0, vnf["name"])):
            return
        cores = vnf.get("cpu", 0) + vnf.get("cpu_per_gbit", 0) * rates[j] / GBIT
        fit = [index[s] for s in checker.allowed(vnf) if cores <= checker.limit(("cpu", s)) * SLACK]
        places.append({s: cores for s in fit if detour[s, s] <= budget})

    def carry(rows, s, t, rate, pairs):
        for link, share in checker.route(at[s], at[t])[0].items():
            rows[link] += rate * share
        for pair in pairs if budget < math.inf else ():
            rows["delay", name, pair] += delay[s, t] / checker.bound(name)
        return rate * checker.far(at[t])[at[s]]

    every = range(len(ends))
    rows = {("one", name, j): -1 for j in range(n)}
    if budget < math.inf:
        rows |= {("delay", name, pair): -budget / checker.bound(name) for pair in every}
    yield ("z", name), 0, rows
    for j, vnf in enumerate(vnfs):
        for s, cores in places[j].items():
            rows = Counter({("one", name, j): 1, ("cpu", at[s]): cores, ("capacity", at[s]): 1})
            cost = 0
            rows["in", name, j, s], rows["out", name, j, s] = -(j > 0), -(j < n - 1)
            for pair, (a, b, rate) in enumerate(ends):
                cost += carry(rows, a, s, rate, [pair]) if j == 0 else 0
                cost += carry(rows, s, b, rate * volumes[-1], [pair]) if j == n - 1 else 0
            yield ("x", name, vnf["name"], at[s]), cost, rows
            for t in places[j + 1] if j < n - 1 else ():
                if detour[s, t] + delay[s, t] <= budget:
                    rows = Counter({("out", name, j, s): 1, ("in", name, j + 1, t): 1})
                    yield ("y",), carry(rows, s, t, rates[j + 1], every), rows


def highs_placement(checker, seconds=math.inf, with_cost=True, chains=None, taken=None):
    """A placement for the most traffic, and whether that is proved. `seconds` are HiGHS's own.

    `with_cost` adds the cost to the objective, at a weight too small to displace a chain. Only
    `chains` are placed, if given, in the room that the use `taken` leaves.
    """
    at = checker.switches
    delay = np.array([[checker.route(a, b)[1] for b in at] for a in at])
    least = floyd_warshall(csgraph_from_dense(delay, null_value=np.inf))
    labels, costs, entries, numbers = [], [], [], {}
    for name in chains or checker.chains:
        for label, cost, rows in columns(checker, name, delay, least):
            for row, value in rows.items():
                limit = checker.limit(row) if row[0] in SHARED else 1
                if value and limit < math.inf:
                    entries.append(
                        (value / limit, numbers.setdefault(row, len(numbers)), len(costs))
                    )
            labels.append(label)
            costs.append(cost)
    if not labels:
        return {}, True
    values, *where = zip(*entries, strict=True)
    matrix = sparse.csr_array((values, where), shape=(len(numbers), len(costs)))
    low = [0 if row[0] in ("one", "in", "out") else -np.inf for row in numbers]
    high = [
        max(0, 1 - (taken or {}).get(row, 0) / checker.limit(row)) if row[0] in SHARED else 0
        for row in numbers
    ]
    unit = min(checker.traffic.values())
    objective = np.array([-checker.traffic[x[1]] / unit if x[0] == "z" else 0.0 for x in labels])
    if with_cost:
        diameter = max(max(checker.far(switch).values()) for switch in at)
        objective += np.array(costs) / (4 * diameter * sum(checker.traffic.values()))
    result = milp(
        objective,
        constraints=LinearConstraint(matrix, low, high),
        integrality=[label[0] != "y" for label in labels],
        bounds=Bounds(0, 1),
        options={"time_limit": seconds},
    )
    chosen = [] if result.x is None else [labels[i] for i in np.flatnonzero(result.x > 0.5)]
    return {(x[1], 0, x[2]): x[3] for x in chosen if x[0] == "x"}, result.status == 0


def highs_in_turn(checker, seconds):
    """One chain at a time, the heaviest first. On a hard case the whole MILP may admit nothing."""
    placement, deadline = {}, time.perf_counter() + seconds
    for name in sorted(checker.chains, key=checker.traffic.get, reverse=True):
        if (left := deadline - time.perf_counter()) > 0:
            taken = checker.check(placement).use
            placement |= highs_placement(checker, left, chains=[name], taken=taken)[0]
    return placement
