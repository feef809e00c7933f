"""One seeded run of each figure. A run depends on its number alone, not on who computes it."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from ppdc_controller.model.chain import waypoints
from ppdc_controller.model.fabric import Fabric
from ppdc_controller.model.topologies import fat_tree
from ppdc_controller.planner.algorithms.paper.baselines import greedy, steering
from ppdc_controller.planner.problem import PlacementProblem
from ppdc_controller.planner.reduce import reduce
from ppdc_controller.planner.solve import solve
from ppdc_controller.study import workloads
from ppdc_controller.study.paper.contenders import Contender, afresh
from ppdc_controller.study.policies import Present, Stay
from ppdc_controller.study.simulation import Result
from ppdc_controller.study.vm_migration import McfBaseline, PlanBaseline

FIGURES = ("6b", "7", "8", "9", "10", "11")
TIME_LIMIT = 60.0  # for one search of `exact` or of a contender
VNFS = 6  # the only n that the paper states, for Fig. 6(b)
MUS = {"μ=10⁴": 1e4, "μ=10⁵": 1e5}
MU = MUS["μ=10⁴"]
VM_MUS = {"VM μ=10⁴": MU, "VM μ=10³": 1e3, "VM μ=10²": 1e2}
STARTS = {"random": tuple("abcd"), "first": tuple("efgh")}  # and their panels of Fig. 11
_graph = cache(fat_tree)


@dataclass(frozen=True)
class Scale:
    """What to run. The last of `flows` is the l of the panels that do not vary it."""

    runs: int = 20
    small_k: int = 8
    large_k: int = 16
    flows: tuple[int, ...] = (100, 400, 700, 1000)
    lengths: tuple[int, ...] = tuple(range(3, 14))
    day_lengths: tuple[int, ...] = (3, 6, 8, 11, 13)
    figures: tuple[str, ...] = FIGURES
    contenders: tuple[Contender, ...] = ()

    def algorithms(self, figure: str) -> dict[str, str]:
        """The specs of the contenders that take part in a figure, by name."""
        return {each.name: each.here() for each in self.contenders if figure in each.figures}


FULL = Scale()
QUICK = Scale(3, 4, 8, (50, 100), (3, 6, 9), (3, 6))


class Sample(NamedTuple):
    figure: str
    panel: str
    series: str
    x: float
    value: float


@dataclass
class ExperimentResult:
    """`unproved` counts the searches of `exact` that stopped at the time limit."""

    samples: list[Sample] = field(default_factory=list)
    unproved: int = 0

    def add(self, figure: str, panel: str, x: float, values: dict[str, float]) -> None:
        self.samples += [Sample(figure, panel, name, x, float(v)) for name, v in values.items()]

    def optimum(self, problem: PlacementProblem) -> float:
        plan = solve(problem, "exact", TIME_LIMIT)
        self.unproved += not plan.optimal
        return plan.total_cost


_Experiment = Callable[[Scale, int], ExperimentResult]


def tasks(scale: Scale) -> list[Callable[[], ExperimentResult]]:
    """The slowest come first, so that the workers finish together."""
    experiments: list[tuple[str, _Experiment]] = [
        *(("11", partial(migration, start=start)) for start in STARTS),
        ("10", partial(placement, figure="10")),
        ("9", partial(placement, figure="9")),
        ("6b", frontier),
        ("7", stroll),
        ("8", rates),
    ]
    wanted = [each for figure, each in experiments if figure in scale.figures]
    return [partial(_run, each, scale, run) for each in wanted for run in range(scale.runs)]


def _run(experiment: _Experiment, scale: Scale, run: int) -> ExperimentResult:
    with afresh() if scale.contenders else nullcontext():
        return experiment(scale, run)


def frontier(scale: Scale, run: int) -> ExperimentResult:
    """Fig. 6(b): mPareto's stops on the way from a random placement."""
    rng, fabric, chain = np.random.default_rng([6, run]), _fabric(scale.large_k), waypoints(VNFS)
    demand = workloads.draw_flows(fabric, scale.flows[-1], rng)
    start = rng.choice(fabric.switches, VNFS, replace=False).tolist()
    mu = {(chain.name, vnf.name): 200.0 for vnf in chain.vnfs}
    problem = PlacementProblem(
        fabric, (chain,), demand, dict(zip(chain.slots(), start, strict=True)), mu
    )
    found = ExperimentResult()
    for stop in solve(problem, "mpareto").frontiers:
        found.add("6b", "a", stop.migration_cost, {f"run {run + 1}": stop.communication_cost})
    return found


def stroll(scale: Scale, run: int) -> ExperimentResult:
    """Fig. 7: one flow."""
    fabric, found = _fabric(scale.small_k), ExperimentResult()
    demand = workloads.draw_flows(fabric, 1, np.random.default_rng([7, run]))
    others = scale.algorithms("7")
    for n in scale.lengths:
        problem = PlacementProblem(fabric, (waypoints(n),), demand)
        best = found.optimum(problem)
        costs = {
            "Optimal": best,
            "DP-Stroll": solve(problem, "dp").total_cost,
            "PrimalDual": solve(problem, "primal-dual").total_cost,
            "2 × Optimal": 2 * best,
        }
        found.add("7", "a", n, costs | _costs(problem, others))
    return found


def rates(scale: Scale, run: int) -> ExperimentResult:
    """Fig. 8: the traffic that Fig. 11 runs on."""
    found = ExperimentResult()
    for panel, floor in (("a", False), ("b", True)):
        for hour, row in enumerate(_day(scale, run, scale.flows[-1], floor).rates):
            east, west = np.array_split(row, [len(row) // 2])
            found.add("8", panel, hour, {"East": east.mean(), "West": west.mean()})
    return found


def placement(scale: Scale, run: int, figure: str = "9") -> ExperimentResult:
    """Fig. 9, or Fig. 10 for both readings of its delays."""
    fabrics = {("a", "b"): _fabric(scale.small_k)}
    if figure == "10":
        narrow = workloads.with_delays(_graph(scale.small_k), np.random.default_rng([10, run]))
        wide = narrow.copy()
        for *_, link in wide.edges(data=True):  # variance 1/12 becomes 1/2
            link["weight"] = 1.5 + (link["weight"] - 1.5) * math.sqrt(6)
        fabrics = {("a", "b"): Fabric(narrow), ("c", "d"): Fabric(wide)}
    found, others = ExperimentResult(), scale.algorithms(figure)
    for (by_flows, by_length), fabric in fabrics.items():
        for flows in scale.flows:
            demand = workloads.draw_flows(fabric, flows, np.random.default_rng([9, run]))
            problem = PlacementProblem(fabric, (waypoints(VNFS),), demand)
            found.add(figure, by_flows, flows, _placers(problem, found) | _costs(problem, others))
        for n in scale.lengths:
            problem = PlacementProblem(fabric, (waypoints(n),), demand)
            found.add(figure, by_length, n, _placers(problem, found) | _costs(problem, others))
    return found


def migration(scale: Scale, run: int, start: str) -> ExperimentResult:
    """Fig. 11: a day in which every method starts from the same placement."""
    cost, moves, by_flows, by_length = STARTS[start]
    found, most, day_of = ExperimentResult(), scale.flows[-1], cache(partial(_day, scale, run))
    others = scale.algorithms("11")

    @cache
    def day(algorithm: str | None, flows: int, n: int, mu: float, floor: bool) -> Result:
        policy = Stay(start=start, seed=run, time_limit=TIME_LIMIT)
        if algorithm:
            spec = others.get(algorithm, algorithm)
            policy = Present(start=start, seed=run, time_limit=TIME_LIMIT, algorithm=spec)
        result = policy.run(day_of(flows, floor), waypoints(n), mu)
        found.unproved += result.unproved
        return result

    def trio(flows: int, floor: bool = False) -> dict[str, Result]:
        names = {"Optimal": "exact", "mPareto": "mpareto", "NoMigration": None}
        return {name: day(algorithm, flows, VNFS, MU, floor) for name, algorithm in names.items()}

    hourly = trio(most)
    switches = list(hourly["NoMigration"].placements[0].values())
    for label, mu in VM_MUS.items():
        for name, method in (("PLAN", PlanBaseline), ("MCF", McfBaseline)):
            baseline = method(mu=mu, switches=switches)
            hourly[f"{name}, {label}"] = baseline.run(day_of(most, False), waypoints(VNFS), MU)
    hourly |= {name: day(name, most, VNFS, MU, False) for name in others}
    for name, result in hourly.items():
        for hour, moved in enumerate(result.moves.cumsum()):
            found.add("11", cost, hour, {name: result.communication[hour] + result.migration[hour]})
            found.add("11", moves, hour, {name: moved})
    for flows in scale.flows:
        for label, mu in MUS.items():
            for name, algorithm in (("Optimal", "exact"), ("mPareto", "mpareto")):
                total = day(algorithm, flows, VNFS, mu, False).total
                found.add("11", by_flows, flows, {f"{name}, {label}": total})
        found.add("11", by_flows, flows, {"NoMigration": trio(flows)["NoMigration"].total})
        for name in others:
            found.add("11", by_flows, flows, {name: day(name, flows, VNFS, MU, False).total})
    for n in scale.day_lengths:
        methods = {"mPareto": "mpareto", "NoMigration": None} | {name: name for name in others}
        for name, method_name in methods.items():
            found.add("11", by_length, n, {name: day(method_name, most, n, MU, False).total})
    floored = {name: result.total for name, result in trio(most, floor=True).items()}
    found.add("11", f"{by_length}-floor", VNFS, floored)
    return found


def _costs(problem: PlacementProblem, algorithms: dict[str, str]) -> dict[str, float]:
    return {name: solve(problem, spec, TIME_LIMIT).total_cost for name, spec in algorithms.items()}


def _placers(problem: PlacementProblem, found: ExperimentResult) -> dict[str, float]:
    costs = {"Optimal": found.optimum(problem), "DP": solve(problem, "dp").total_cost}
    arrays = reduce(problem, problem.chains[0]).regions[0]
    for reading, neighbours in (("alone", False), ("neighbour-aware", True)):
        for name, place in (("Steering", steering), ("Greedy", greedy)):
            switches = place(arrays, neighbours=neighbours)
            costs[f"{name}, {reading}"] = arrays.cost(switches[None])[0]
    return costs


def _day(scale: Scale, run: int, flows: int, floor: bool) -> workloads.Workload:
    return workloads.paper(_graph(scale.large_k), np.random.default_rng([11, run]), flows, floor)


@cache
def _fabric(k: int) -> Fabric:
    return Fabric(_graph(k))
