"""The controller's clock, events and seeds, judged by NetworkX's distances and SciPy's t-test."""

import csv
import random
from itertools import pairwise

import networkx as nx
import pytest
from scipy import stats
from typer.testing import CliRunner

from ppdc_controller import InputError, simulate
from ppdc_controller.cli.main import app
from ppdc_controller.model.topologies import fat_tree, linear

LINE, TREE = linear(5), fat_tree(4)
SPOT = "hot-spot:flows=20,steps=4,dwell=2"
ONE = {"chains": [{"name": "a", "vnfs": [{"name": "fw", "size": 7000}]}]}
TWO = {"chains": [{"name": "a", "vnfs": ["x"]}, {"name": "b", "vnfs": ["y"], "symmetric": True}]}


@pytest.fixture
def series(tmp_path):
    def write(*rows):
        path = tmp_path / "rates.csv"
        path.write_text("\n".join(["step,src,dst,rate,chain,reply", *rows]))
        return path

    return write


def test_calls_of_the_release_give_its_figures():
    released = {  # by b8629fe
        "live": (16490095.451, 8),
        "present": (15387700.704, 6),
        "stay": (18992590.351, 0),
        "fixed": (16867011.062, 0),
        "random": (28224577.181, 0),
        "live:memory=0": (16371828.669, 8),
        "live:memory=5,min_gain=0.1": (16867011.062, 0),
        "fixed:replicas=2,capacity=2": (13825607.713, 0),
        "plan": (16823887.808, 16),
        "mcf": (14515036.314, 41),
    }
    found = simulate(TREE, "hot-spot:flows=40,steps=12,dwell=4", [*released], seed=3, mu=2000)
    assert {n: (round(r.total, 3), r.moves.sum()) for n, r in found.items()} == released


def test_reviews_come_every_period_and_see_the_last_six_seconds(series):
    seen = []

    def watch(problem, now):
        seen.append((now, sum(flow.rate for flow in problem.flows)))

    path = series("0,h1,h2,60", "1,h1,h2,120", "2,h1,h2,0")
    simulate(LINE, path, [watch], config=ONE | {"planner": {"period": 4}}, step_seconds=7)
    assert seen == [pytest.approx(x) for x in [(4, 40), (8, 70), (12, 110), (16, 80), (20, 0)]]


def test_a_move_within_a_step_splits_its_bytes_and_costs_the_size(series):
    def leave(problem, now):
        return ["s3"]

    config = {"chains": [{"vnfs": [{"name": "fw", "size": 7000}]}], "planner": {"period": 4}}
    path = series("0,h1,s1,100")
    found = simulate(LINE, path, ["never", leave], config=config, step_seconds=10)
    (first,) = found["never"].placements[0].values()
    hops = dict(nx.shortest_path_length(LINE))
    before, after = (hops["h1"][at] + hops[at]["s1"] for at in (first, "s3"))
    assert before != after
    assert found["leave"].communication[0] == pytest.approx(100 * (4 * before + 6 * after))
    assert found["leave"].migration[0] == pytest.approx(7000 * hops[first]["s3"])


def test_events_change_the_paths_the_chains_and_what_is_served(series):
    hosts = [node for node, kind in TREE.nodes(data="kind") if kind == "host"]
    a, b = hosts[0], hosts[-1]
    flows = {"a": (a, b, 10), "b": (b, a, 1)}
    path = series(*(f"{n},{s},{d},{r},{c}" for n in range(8) for c, (s, d, r) in flows.items()))
    arrives = [(1, "chain-arrives", "b")]
    start = simulate(TREE, path, ["never"], config=TWO, events=arrives)["never"].placements[0]
    ((lost,), (edge,), (other,)) = start.values(), TREE[a], TREE[hosts[5]]
    up = next(node for node in TREE[edge] if node not in (*hosts, lost))
    events = [*arrives, (2, "link-fails", edge, up), (3, "link-returns", up, edge)]
    events += [(3, "host-moves", a, other), (4, "switch-fails", lost), (5, "switch-returns", lost)]
    events += [(6, "chain-leaves", "a"), (7, "link-fails", b, next(iter(TREE[b])))]
    result = simulate(TREE, path, ["never"], config=TWO, events=events)["never"]
    for step, placement in enumerate(result.placements):
        graph = TREE.copy()
        graph.remove_edges_from([(edge, up)] * (step == 2) + [(a, edge)] * (step >= 3))
        graph.add_edges_from([(a, other)] * (step >= 3))
        graph.remove_nodes_from([lost] * (step == 4))
        at = {slot.chain: switch for slot, switch in placement.items()}
        assert "".join(at) == ("a" if step < 1 else "ab" if step < 6 else "b")
        legs = [
            (flows[c][2], leg) for c in at for leg in pairwise([flows[c][0], at[c], flows[c][1]])
        ]
        cost = sum(10 * rate * nx.shortest_path_length(graph, *leg) for rate, leg in legs)
        assert result.communication[step] == pytest.approx(cost * (step < 7))
    assert (result.moves[:4].sum(), result.moves[4] > 0, result.migration[:4].sum()) == (0, 1, 0)
    assert result.extra["unserved"].tolist() == [0] * 7 + [10]


def test_a_chain_that_no_longer_fits_is_unserved_until_it_does(series):
    config = {"chains": [{"name": "a", "vnfs": [{"name": "x", "switches": ["s5"]}]}]}
    path = series(*(f"{step},s1,s2,3" for step in range(3)))
    events = [(1, "switch-fails", "s5"), (2, "switch-returns", "s5")]
    graph = nx.path_graph([f"s{number}" for number in range(1, 6)])
    result = simulate(graph, path, ["live"], config=config, events=events)["live"]
    assert result.extra["unserved"].tolist() == [0, 30, 0]
    assert result.communication.tolist() == [210, 0, 210]


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("9;switch-fails;s1", "no step 9"),
        ("1.000;switch-fails;s1", "whole number"),
        ("0;explodes;s1", "unknown event"),
        ("0;link-fails;s1;s3", "no link s1-s3"),
        ("0;link-fails;s1", "needs its other end"),
        ("0;Switch Returns;s1", "is there already"),
        ("0;host-moves;s1;s2", "s1 is no host"),
        ("0;chain-leaves;z", "unknown chain"),
    ],
)
def test_a_bad_event_names_its_line(series, tmp_path, row, cause):
    (events := tmp_path / "events.csv").write_text(f"Faults\nStep;Event;Name;To\n{row}\n")
    with pytest.raises(InputError, match=f"events.csv:3: .*{cause}"):
        simulate(LINE, series("0,h1,h2,1"), ["never"], config=ONE, events=events)


def test_a_seed_gives_the_same_alone_among_others_and_in_a_worker():
    class Restless:
        reviews = 0

        def review(self, problem, now):
            self.reviews += 1
            return random.sample(list(problem.switches), 3) if self.reviews < 3 else None

    def totals(**options):
        (result,) = simulate(TREE, SPOT, [Restless()], **options).values()
        return {seed: run.total for seed, run in result.runs.items()}

    together = totals(seeds=3, jobs=1)
    assert len(set(together.values())) == 3
    assert totals(seeds=3, jobs=2) == together
    assert totals(seeds=[2]) == {2: together[2]}


@pytest.mark.filterwarnings("ignore:only 7 of 8 runs")
def test_a_failed_run_stops_no_other_and_intervals_pair_what_is_left(tmp_path):
    unlucky = random.Random(1).random()
    (tmp_path / "mine.py").write_text(
        f"import random\ndef frail(problem, now):\n    assert random.random() != {unlucky}\n"
    )
    policies = ["--policy", "fixed", "--policy", f"{tmp_path}/mine.py:frail"]
    command = ["simulate", "--topology", "fattree:4", "--workload", SPOT, *policies]
    done = CliRunner().invoke(
        app, [*command, "--seeds", "4", "--jobs", "1", "--out", str(tmp_path)]
    )
    assert str(done.exception).startswith(f"seed 1: {tmp_path}/mine.py:3")
    totals = {}
    for row in csv.DictReader((tmp_path / "simulation.csv").read_text().splitlines()):
        key = row["policy"] == "fixed", int(row["seed"])
        totals[key] = totals.get(key, 0) + float(row["communication"]) + float(row["migration"])
    assert len(totals) == 7
    paired = stats.ttest_rel(*([totals[first, s] for s in (0, 2, 3)] for first in (False, True)))
    rows = csv.DictReader((tmp_path / "simulation-summary.csv").read_text().splitlines())
    _, row = (row for row in rows if row["measure"] == "total")
    middle, half = float(row["difference"]), float(row["difference_ci95"])
    assert (middle - half, middle + half) == pytest.approx(tuple(paired.confidence_interval()))
    assert (row["seeds"], row["pairs"]) == ("3", "3")


def test_an_interrupt_reaches_the_caller_with_the_finished_runs():
    def interrupted(problem, now):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        simulate(TREE, SPOT, ["never", interrupted], seeds=3, jobs=1)
    assert {name: list(r.runs) for name, r in caught.value.finished.items()} == {"never": [0]}
