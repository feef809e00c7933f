"""PLAN and MCF, judged host by host with NetworkX's distances."""

import itertools
from collections import Counter

import networkx as nx
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.errors import InputError
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.topologies import fat_tree, leaf_spine, linear
from ppdc_controller.study import workloads
from ppdc_controller.study.policies import Stay
from ppdc_controller.study.vm_migration import McfBaseline, PlanBaseline, by_flow, by_utility

CHAIN = Chain(vnfs=["a", "b"])


class Case:
    """Random flows between random hosts, past two VNFs on random switches."""

    def __init__(self, graph, seed, flows):
        rng = np.random.default_rng(seed)
        if seed % 2:
            graph = workloads.with_delays(graph, rng)
        self.fabric = Fabric(graph)
        self.c = dict(nx.all_pairs_dijkstra_path_length(graph))
        ends = rng.choice(workloads.hosts_of(self.fabric), 2 * flows)
        rates = 100 * rng.random((3, flows)) ** 2
        self.workload = workloads.Workload(self.fabric, ends[:flows], ends[flows:], rates)
        self.switches = rng.choice(self.fabric.switches, 2, replace=False).tolist()
        self.start = [self.fabric.endpoints[end] for end in ends]
        self.capacity = max(Counter(self.start).values())
        self.mu = [0, 1, 5, 20, 3][seed % 5]

    def steps(self, method):
        """The hosts before and after each step, and the reported costs."""
        result, hosts = method(switches=self.switches).trace(self.workload, CHAIN, self.mu)
        names = [self.start, *([self.fabric.endpoints[h] for h in row] for row in hosts)]
        return [(step, *pair, result) for step, pair in enumerate(itertools.pairwise(names))]

    def vm_cost(self, step, vm, before, after):
        side, flow = divmod(vm, len(self.workload.src))
        traffic = self.workload.rates[step, flow] * self.c[after][self.switches[side]]
        return traffic + self.mu * self.c[before][after]

    def cost(self, step, before, after):
        inside = self.workload.rates[step].sum() * self.c[self.switches[0]][self.switches[1]]
        moves = enumerate(zip(before, after, strict=True))
        return inside + sum(self.vm_cost(step, vm, *move) for vm, move in moves)


@pytest.mark.parametrize("seed", range(20))
def test_mcf_equals_brute_force(seed):
    case = Case(leaf_spine(1, 3, 2) if seed < 10 else leaf_spine(2, 4, 1), seed, flows=2)
    for step, before, after, _ in case.steps(McfBaseline):
        best = min(
            case.cost(step, before, hosts)
            for hosts in itertools.product(case.fabric.hosts, repeat=4)
            if max(Counter(hosts).values()) <= case.capacity
        )
        assert case.cost(step, before, after) == pytest.approx(best)


@pytest.mark.parametrize("seed", range(10))
def test_mcf_equals_the_assignment_of_every_vm_to_every_place(seed):
    case = Case(fat_tree(4), seed, flows=25)
    places = case.fabric.hosts * case.capacity
    for step, before, after, _ in case.steps(McfBaseline):
        costs = [[case.vm_cost(step, vm, at, to) for to in places] for vm, at in enumerate(before)]
        best = [places[i] for i in linear_sum_assignment(costs)[1]]
        assert case.cost(step, before, after) == pytest.approx(case.cost(step, before, best))


@pytest.mark.parametrize("method", [PlanBaseline, McfBaseline])
@pytest.mark.parametrize("seed", range(10))
def test_capacities_hold_and_the_books_are_right(method, seed):
    case = Case(fat_tree(4), seed, flows=25)
    for step, before, after, result in case.steps(method):
        moves = [(a, b) for a, b in zip(before, after, strict=True) if a != b]
        assert max(Counter(after).values()) <= case.capacity
        assert result.moves[step] == len(moves)
        assert result.migration[step] == pytest.approx(
            sum(case.mu * case.c[a][b] for a, b in moves)
        )
        total = result.communication[step] + result.migration[step]
        assert total == pytest.approx(case.cost(step, before, after))


@pytest.mark.parametrize("seed", range(20))
def test_plan_always_takes_the_best_move_that_has_room(seed):
    rng = np.random.default_rng(seed)
    home, free, utility = (
        rng.integers(6, size=30),
        rng.integers(3, size=6),
        rng.normal(size=(30, 6)),
    )
    utility[range(30), home] = 0
    where, room = home.copy(), free.copy()
    while (open_moves := utility * (room > 0) * (where == home)[:, None]).max() > 0:
        vm, site = np.unravel_index(open_moves.argmax(), utility.shape)
        where[vm] = site
        room[home[vm]] += 1
        room[site] -= 1
    assert (by_utility(utility, home, free) == where).all()


def test_only_mcf_moves_an_idle_vm_out_of_the_way():
    utility, home, free = np.array([[0.0, -1], [10, 0]]), np.array([0, 1]), np.array([0, 0])
    assert by_utility(utility, home, free).tolist() == [0, 1]
    assert by_flow(utility, home, free).tolist() == [1, 0]


@pytest.mark.parametrize("method", [PlanBaseline, McfBaseline])
def test_no_vm_moves_when_mu_exceeds_every_rate(method):
    day = workloads.paper(fat_tree(4), np.random.default_rng(0), flows=40)
    dear, cheap = method().run(day, CHAIN, 1e4), method(mu=10).run(day, CHAIN, 1e4)
    assert not dear.moves.any()
    assert dear.total == pytest.approx(Stay().run(day, CHAIN, 1e4).total)
    assert cheap.total < dear.total


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"capacity": 0}, "over the capacity"),
        ({"mu": -1}, "mu of a VM"),
        ({"switches": ["s1"]}, "2 VNFs need"),
        ({"switches": ["s1", "s9"]}, "unknown switch"),
    ],
)
def test_bad_options_are_named(options, message):
    with pytest.raises(InputError, match=message):
        PlanBaseline(**options).run(Case(linear(3), 0, flows=2).workload, CHAIN, 1)
