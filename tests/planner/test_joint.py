"""Several chains, capacities, replicas and traffic ratios against brute force."""

import itertools
import math
import random
from collections import Counter
from dataclasses import replace
from statistics import mean

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ppdc_controller.model.chain import Chain, waypoints
from ppdc_controller.model.demand import Demand, Flow
from ppdc_controller.model.errors import InfeasibleError, InputError
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.topologies import fat_tree, linear
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.solve import evaluate, solve
from tests.planner.test_algorithms import random_graph
from tests.support.oracle import Oracle
from tests.support.workloads import fabric_of, paper_demand


class Case:
    """A small random problem, priced from the definitions with none of the product's arrays."""

    def __init__(self, rng, size, shapes, network=random_graph):
        self.graph, self.pinned = network(rng, size), frozenset()
        self.oracle = Oracle(self.graph)
        switches = self.oracle.switches
        self.capacity = rng.choice(
            [dict.fromkeys(switches, c) for c in (1, 2)]
            + [{s: rng.randint(0, 3) for s in switches}]
        )
        self.chains, self.flows, self.current, self.mu = [], [], {}, {}
        for number, (length, replicas) in enumerate(shapes):
            kind = rng.choice(["waypoint", "waypoint", "monitor"])
            vnfs = [
                {
                    "name": f"f{j}",
                    "type": kind,
                    "traffic_ratio": rng.choice([1, 1, 0.2, 3]),
                    "switches": rng.sample(switches, 3) if rng.random() < 0.2 else None,
                }
                for j in range(length)
            ]
            chain = Chain(
                name=f"c{number}", vnfs=vnfs, replicas=replicas, symmetric=rng.random() < 0.3
            )
            self.chains.append(chain)
            for _ in range(rng.randint(1, 6)):
                ends = rng.choices(list(self.graph), k=2)
                self.flows.append(
                    Flow(*ends, rng.choice([1, 3, 20]), chain.name, rng.choice(chain.directions))
                )
            for replica in range(rng.randint(0, replicas)):
                self.current.update({slot: rng.choice(switches) for slot in chain.slots(replica)})
            self.mu.update({(chain.name, vnf.name): rng.choice([0, 1, 8]) for vnf in chain.vnfs})

    def problem(self):
        fabric = Fabric(self.graph)
        demand = Demand.of(fabric, self.flows)
        problem = PlacementProblem(fabric, tuple(self.chains), demand, self.current, self.mu)
        return replace(problem, capacity=self.capacity, pinned=self.pinned)

    def trip(self, chain, tour, client, server, reply):
        stops = list(zip(tour, chain.vnfs, strict=True))[:: -1 if reply else 1]
        here, last = (server, client) if reply else (client, server)
        cost, volume = 0, 1
        for switch, vnf in stops:
            cost += volume * self.oracle.distance(here, switch)
            here, volume = switch, volume * (vnf.traffic_ratio or 1)
        return cost + volume * self.oracle.distance(last, here)

    def cost(self, chain, tours):
        total, now = 0, {s: at for s, at in self.current.items() if s.chain == chain.name}
        if chain.name in self.pinned and now:
            slots = [slot for number in tours for slot in chain.slots(number)]
            if dict(zip(slots, itertools.chain(*tours.values()), strict=True)) != now:
                return math.inf
        for src, dst, rate, name, reply in self.flows:
            if name == chain.name:
                ends = (dst, src) if reply else (src, dst)
                together = [ends, ends[::-1]] if chain.stateful else [ends]
                sums = {
                    n: sum(
                        self.trip(chain, tour, *e, way)
                        for e in together
                        for way in chain.directions
                    )
                    for n, tour in sorted(tours.items())
                }
                best = next(n for n in sums if sums[n] <= min(sums.values()) * (1 + 1e-9))
                total += rate * self.trip(chain, tours[best], *ends, reply)
        for number, tour in tours.items():
            for slot, switch, vnf in zip(chain.slots(number), tour, chain.vnfs, strict=True):
                if vnf.switches and switch not in vnf.switches:
                    return math.inf
                copies = [
                    at
                    for s, at in self.current.items()
                    if (s.chain, s.vnf) == (slot.chain, slot.vnf)
                ]
                origins = [self.current[slot]] if slot in self.current else copies
                way = min((self.oracle.distance(at, switch) for at in origins), default=0)
                total += self.mu[slot.chain, slot.vnf] * way
        return total

    def fits(self, used):
        return all(count <= self.capacity[switch] for switch, count in Counter(used).items())

    def optimum(self):
        best = {(): 0}  # by the switches used so far
        for chain in self.chains:
            tours = filter(
                self.fits, itertools.product(self.oracle.switches, repeat=len(chain.vnfs))
            )
            own = {}
            for choice in itertools.product([None, *tours], repeat=chain.replicas):
                chosen = {number: tour for number, tour in enumerate(choice) if tour}
                used = tuple(sorted(sum(chosen.values(), ())))
                if chosen and self.fits(used):
                    own[used] = min(own.get(used, math.inf), self.cost(chain, chosen))
            merged = {}
            for (a, x), (b, y) in itertools.product(best.items(), own.items()):
                if self.fits(used := tuple(sorted(a + b))):
                    merged[used] = min(merged.get(used, math.inf), x + y)
            best = merged
        return min(best.values(), default=math.inf)

    def excess(self):
        """How far above the optimum the plan is, once it has been checked; None if none exists."""
        optimum = self.optimum()
        if math.isinf(optimum):
            with pytest.raises(InfeasibleError):
                solve(self.problem())
            return None
        plan, total = solve(self.problem()), 0
        assert self.fits(plan.placement.values())
        for chain in self.chains:
            numbers = {slot.replica for slot in plan.placement if slot.chain == chain.name}
            assert numbers and numbers <= set(range(chain.replicas))
            total += self.cost(
                chain, {n: [plan.placement[s] for s in chain.slots(n)] for n in numbers}
            )
        assert plan.total_cost == pytest.approx(total)
        assert plan.lower_bound - 1e-6 <= optimum <= total + 1e-6
        assert not plan.optimal or total == pytest.approx(optimum)
        return (total - optimum) / (optimum or 1)


SHAPES = [
    [(2, 1), (2, 1)],
    [(2, 2)],
    [(1, 3)],
    [(2, 2), (1, 2)],
    [(3, 1), (2, 1), (1, 1)],
    [(1, 2), (3, 1)],
]


def excesses(seeds):
    cases = (
        Case(random.Random(seed), 5 + seed % 2, SHAPES[seed // 2 % len(SHAPES)]) for seed in seeds
    )
    return [excess for case in cases if (excess := case.excess()) is not None]


@settings(max_examples=120)
@given(st.integers(0, 2**32))
def test_one_chain_is_exact_with_any_capacity_limits_and_ratios(seed):
    rng = random.Random(seed)
    case = Case(rng, rng.randint(3, 5), [(rng.randint(1, 5), 1)])
    if (excess := case.excess()) is not None:
        assert excess == pytest.approx(0, abs=1e-9)
        assert solve(case.problem()).optimal


def test_joint_plans_are_feasible_and_near_the_optimum():
    found = excesses(range(48))
    assert len(found) > 30
    assert mean(found) <= 0.02
    assert max(found) <= 0.05


@pytest.mark.parametrize(("replicas", "capacity", "saving"), [(8, 1, 0.18), (32, 3, 0.60)])
def test_replicas_save_on_the_papers_workload(replicas, capacity, saving):
    rng = np.random.default_rng(0)
    fabric = fabric_of(8, False, rng)
    one = PlacementProblem(fabric, (waypoints(3),), paper_demand(fabric, 8, 1000, rng))
    chain = waypoints(3).model_copy(update={"replicas": replicas})
    many = solve(replace(one, chains=(chain,), capacity=capacity))
    assert many.total_cost <= (1 - saving) * solve(one).total_cost


def test_a_copy_is_made_only_if_it_pays_and_then_stays():
    fabric, chain = Fabric(linear(5)), Chain(vnfs=["f"], replicas=3)
    demand = Demand.of(fabric, [Flow("h1", "h1", 100), Flow("h2", "h2", 10)])
    start = PlacementProblem(fabric, (chain,), demand, {chain.slots()[0]: "s1"})
    # A copy on s5 saves 10 x 8 and costs 4 mu.
    assert list(solve(replace(start, mu={("default", "f"): 21})).placement.values()) == ["s1"]
    copied = solve(replace(start, mu={("default", "f"): 19}))
    assert (list(copied.placement.values()), copied.migration_cost) == (["s1", "s5"], 76)
    idle = PlacementProblem(fabric, (chain,), Demand.of(fabric, []), copied.placement)
    assert solve(idle).placement == copied.placement


def test_a_pinned_chain_stays_and_the_others_work_round_it():
    fabric = Fabric(fat_tree(4))
    a, b = Chain(name="a", vnfs=["f"], replicas=2), Chain(name="b", vnfs=["f"])
    demand = Demand.of(fabric, [Flow("h15", "h16", 1, "a"), Flow("h1", "h2", 9, "b")])
    problem = PlacementProblem(fabric, (a, b), demand, {a.slots()[0]: "s7"}, pinned=frozenset("a"))
    assert list(solve(problem).placement.values()) == ["s7", "s5"]
    assert list(solve(replace(problem, pinned=frozenset())).placement.values()) == ["s20", "s7"]
    with pytest.raises(InputError, match="capacity is 1"):
        evaluate(problem, {a.slots()[0]: "s7", b.slots()[0]: "s7"})
    with pytest.raises(InputError, match="dp cannot plan for several chains"):
        solve(problem, "dp")
