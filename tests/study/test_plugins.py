"""Users' algorithms and policies, written as users write them."""

import itertools
import json
import math
import pickle
import re
import sys
import textwrap
from dataclasses import replace
from pathlib import Path

import networkx as nx
import pytest
from pydantic import ValidationError
from typer.testing import CliRunner

import ppdc_controller as ppdc
from ppdc_controller.api import schemas
from ppdc_controller.cli.main import app
from ppdc_controller.model.errors import InfeasibleError, PluginError
from ppdc_controller.model.topologies import fat_tree, linear
from ppdc_controller.planner.plugins import loading
from ppdc_controller.planner.plugins.policy import Policy
from ppdc_controller.planner.solve import solve
from tests.support.periodic import Periodic, in_pod

EXAMPLES = Path(__file__).parents[2] / "examples"
NEAREST, FORECAST = f"{EXAMPLES}/nearest.py:nearest", f"{EXAMPLES}/forecast.py:Forecast"
LINE, TREE, FLOWS = linear(5), fat_tree(4), [("h1", "h2", 10)]
SPOT = "hot-spot:steps=6,flows=20"
TWO = {
    "chains": [
        {"name": "a", "vnfs": ["x", "y"], "replicas": 2, "match": {"protocol": "tcp"}},
        {"name": "b", "vnfs": ["z"]},
    ],
    "planner": {"mu": 1},
}


@pytest.fixture
def write(tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", list(sys.path))

    def write(text, name="mine.py"):
        (path := tmp_path / name).parent.mkdir(exist_ok=True)
        path.write_text(textwrap.dedent(text).lstrip("\n"))
        return f"{path}:f"

    yield write
    loading.forget()


def placed(algorithm):
    return list(ppdc.plan(LINE, FLOWS, vnfs=2, algorithm=algorithm).placement.values())


def test_the_cost_and_the_search_agree_with_brute_force():
    def brute(problem, deadline):
        hops = dict(nx.all_pairs_shortest_path_length(LINE))
        assert set(map(frozenset, problem.graph.edges)) == set(map(frozenset, LINE.edges))
        assert all(problem.distance(a, b) == hops[a][b] for a in LINE for b in LINE)
        costs = {
            (a, b): 10 * (hops["h1"][a] + hops[a][b] + hops[b]["h2"])
            + 3 * (hops["s5"][a] + hops["s4"][b])
            for a, b in itertools.permutations(problem.switches, 2)
        }
        assert costs == {each: problem.cost(each) for each in costs}
        assert problem.cost(problem.solve()) == min(costs.values())
        assert problem.cost(["s1", "s1"]) == math.inf
        with pytest.raises(ppdc.InputError, match="cannot share"):
            problem.check(["s1", "s1"])
        return problem.solve()

    plan = ppdc.plan(LINE, FLOWS, vnfs=2, current=["s5", "s4"], mu=3, algorithm=brute)
    assert (plan.algorithm, plan.optimal) == ("brute", True)


def test_the_example_algorithm_plans_and_simulates_and_leaves_pinned_chains():
    flows = [in_pod(0, 9, "a"), in_pod(3, 9, "b")]
    plan = ppdc.plan(TREE, flows, config=TWO, algorithm=NEAREST)
    assert (plan.algorithm, plan.communication_cost) == ("nearest.py:nearest", 9 * 6 + 9 * 4)
    results = ppdc.simulate(TREE, SPOT, [f"latest:algorithm={NEAREST}", NEAREST], mu=0)
    assert all(result.moves.any() for result in results.values())
    problem = replace(Periodic(**TWO).problem(flows), pinned=frozenset("a"))
    assert {move.slot.chain for move in solve(problem, NEAREST).moves} == {"b"}


def test_the_example_policy_follows_traffic_with_several_chains_and_replicas():
    world = Periodic(**TWO)
    world.planner = Policy(FORECAST)
    last = world.run([in_pod(0, 1e6, "a"), in_pod(2, 1e6, "a"), in_pod(3, 1e6, "b")], periods=3)
    assert (len(world.moves), last.move, last.plan.communication_cost) == (1, False, 3 * 4e6)
    assert world.moves[0].plan.to_json()["policy"] == "forecast.py:Forecast"
    assert not world.run([]).move


def test_a_policy_is_a_name_a_class_or_an_object():
    forecast = loading.load(FORECAST, "policy", {})
    made = forecast()
    given = {"file": FORECAST, "class": forecast, "object": made}
    others = {"two": f"{FORECAST}:replicas=2", "never": "never", "latest": "latest"}
    results = ppdc.simulate(TREE, SPOT, given | others | {"old": "live:memory=0"}, mu=1)
    assert len({results[name].total for name in given}) == 1 and made.rates
    assert results["file"].total < results["never"].total and not results["never"].moves.any()
    assert results["latest"].total == results["old"].total
    assert len(results["two"].placements[-1]) == 6


@pytest.mark.parametrize(
    ("body", "error"),
    [
        ("return {}['x']", "2: algorithm f failed: KeyError: 'x'"),
        ("raise SystemExit(3)", "2: algorithm f failed: SystemExit: 3"),
        ("return f(problem, deadline)", "2: algorithm f failed: RecursionError"),
        ("return (", "2: algorithm f cannot be loaded: SyntaxError"),
        ("pass\nimport no_such", "3: algorithm f cannot be loaded: ModuleNotFoundError"),
        ("problem.flows = []", "2: algorithm f failed: AttributeError: a Problem is read-only"),
        ("problem.graph.remove_node('s1')", "2: algorithm f failed: NetworkXError"),
        ("return (1 / 0 for _ in 'ab')", "2: algorithm f failed: ZeroDivisionError"),
        ("return ['s1', 's99']", "1: algorithm f gave a bad placement: unknown switch 's99'"),
        ("return ['s1', 'h1']", "1: .* is a host"),
        ("return ['s1', 's1']", "1: .* cannot share"),
        ("return {'s1', 's2'}", "1: .* must be a list"),
        ("pass", "1: .* must be a list, not None"),
        ("return iter(lambda: 's1', 0)", "1: .* switches for 2 VNFs"),
        ("return {'other': ['s1', 's2']}", "1: .* unknown chain 'other'"),
        ("return [['s1', 's2'], ['s3', 's4']]", "1: .* 2 replicas"),
    ],
)
def test_a_failure_is_one_line_with_its_place(write, body, error):
    with pytest.raises(PluginError, match=rf"^/\S+/mine\.py:{error}[^\n]*$") as caught:
        placed(write(f"def f(problem, deadline):\n    {body}\n"))
    assert str(pickle.loads(pickle.dumps(caught.value))) == str(caught.value)


def test_a_failing_function_of_flows_and_switches_names_its_line(write):
    spec = write("def f(flows, switches):\n    return 1 / 0")
    with pytest.raises(PluginError, match=r"mine\.py:2: policy f failed: ZeroDivision"):
        ppdc.simulate(TREE, SPOT, [spec])


def test_a_problem_without_an_answer_is_not_the_algorithms_fault():
    with pytest.raises(InfeasibleError):
        ppdc.plan(LINE, FLOWS, vnfs=6, algorithm=NEAREST)


def test_careless_code_runs_and_its_prints_leave_the_json_whole(write, tmp_path):
    write("NAMES = ['s3', 's2', 's1']", "helpers.py")
    write("""
        from __future__ import annotations
        import dataclasses, pickle
        import numpy as np
        print("loading")

        @dataclasses.dataclass
        class Choice:
            names: list

        def f(problem, deadline):
            import helpers
            print("planning")
            problem.capacity.clear()
            problem.graph["s1"]["s2"]["weight"] = 1000
            return np.array(pickle.loads(pickle.dumps(Choice(helpers.NAMES))).names)
        """)
    write("planner: {algorithm: 'mine.py:f'}", "c.yaml")
    write("src,dst,rate\ns3,s1,10", "f.csv")
    files = [f"--config={tmp_path}/c.yaml", f"--flows={tmp_path}/f.csv"]
    run = CliRunner().invoke(app, ["plan", "--topology=linear:5", *files, "--json"])
    plan = json.loads(run.stdout)
    assert (plan["algorithm"], plan["total_cost"]) == ("mine.py:f", 20)


def test_two_files_of_one_name_each_get_their_own_siblings_and_edits_count(write):
    text = "from helpers import AT\ndef f(problem, now): return AT"
    specs = {name: write(text, f"{name}/mine.py") for name in "ab"}
    for name, at in ("a", ["s1"]), ("b", ["s2"]):
        write(f"AT = {at}", f"{name}/helpers.py")
    results = ppdc.simulate(TREE, SPOT, specs, vnfs=1)
    assert [[*each.placements[-1].values()] for each in results.values()] == [["s1"], ["s2"]]
    for at in ["s1", "s2"], ["s2", "s1"]:
        assert placed(write(f"import random\nrandom.seed\nf = lambda *_: {at}", "random.py")) == at


def test_joblib_workers_that_began_before_the_file_was_loaded_can_run_it(write):
    import joblib

    assert joblib.Parallel(2)(joblib.delayed(abs)(n) for n in (-1, -2)) == [1, 2]
    spec = write("""
        from joblib import Parallel, delayed
        def cost(problem, each): return problem.cost(each), each
        def f(problem, deadline):
            problem.cost(problem.solve())
            options = ["s4", "s5"], ["s1", "s2"]
            return min(Parallel(2)(delayed(cost)(problem, each) for each in options))[1]
        """)
    try:
        assert placed(spec) == ["s1", "s2"]
    finally:
        joblib.externals.loky.get_reusable_executor().shutdown()


def test_validating_runs_no_code_and_a_request_names_none(write, tmp_path):
    spec = write(f"open({str(tmp_path / 'ran')!r}, 'w')\nclass Mine: ...")

    def check(policy):
        write(f"planner: {{policy: '{policy}'}}", "c.yaml")
        return CliRunner().invoke(app, ["check-config", f"{tmp_path}/c.yaml"]).exception

    assert check("mine.py:Mine") is None
    assert re.search("not defined there; did you mean 'Mine'", str(check("mine.py:Mien")))
    assert "No such file" in str(check("gone.py:Mine"))
    assert "mine.py:NAME" in str(check("mine.py"))
    with pytest.raises(ValidationError):
        schemas.ReplanRequest(algorithm=spec)
    assert not (tmp_path / "ran").exists()
