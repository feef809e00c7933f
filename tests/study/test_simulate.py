"""Simulated costs, judged by NetworkX's distances and by brute force."""

import csv
import json
import re
from itertools import pairwise, permutations
from pathlib import Path

import networkx as nx
import pytest
from typer.testing import CliRunner

from ppdc_controller import InputError, simulate
from ppdc_controller.cli.main import app
from ppdc_controller.model.topologies import fat_tree, linear
from ppdc_controller.study.compare import load

GRAPH = fat_tree(4)
HOPS = dict(nx.shortest_path_length(GRAPH))
SPOT, MU = "hot-spot:flows=20,steps=6,dwell=2", 2000
TRAFFIC = load(GRAPH, SPOT)[0]


def cost(step, tours):
    """Each flow takes its cheapest replica."""
    flows = map(TRAFFIC.demand(step).flow, range(20))
    return sum(
        f.rate * min(sum(HOPS[u][v] for u, v in pairwise([f.src, *t, f.dst])) for t in tours)
        for f in flows
    )


def tours(placement):
    replicas = {slot.replica for slot in placement}
    return [[at for slot, at in placement.items() if slot.replica == r] for r in replicas]


def run(policy):
    (result,) = simulate(GRAPH, SPOT, [policy], vnfs=2, mu=MU).values()
    return result


@pytest.fixture
def swap(tmp_path):
    """The paper's Example 1, with the rates swapped for two steps."""
    rows = [f"{i},h1,h1,{a}\n{i},h2,h2,{101 - a}\n" for i, a in enumerate([100, 1, 1])]
    (tmp_path / "swap.csv").write_text("step,src,dst,rate\n" + "".join(rows))
    return tmp_path / "swap.csv"


@pytest.mark.parametrize(
    "policy",
    [
        "live:memory=0",
        "present:algorithm=mpareto",
        "stay",
        "random",
        "fixed",
        "live:replicas=2,capacity=2",
    ],
)
def test_totals_are_those_of_the_placements(policy):
    result, total = run(policy), 0
    for step, (old, new) in enumerate(pairwise([result.placements[0], *result.placements])):
        distances = [
            HOPS[old[slot]][at]
            if slot in old
            else min(HOPS[there][at] for other, there in old.items() if other.vnf == slot.vnf)
            for slot, at in new.items()
        ]
        assert result.communication[step] == pytest.approx(cost(step, tours(new)))
        assert result.migration[step] == pytest.approx(MU * sum(distances))
        assert result.moves[step] == len(new.items() - old.items())
        total += cost(step, tours(new)) + MU * sum(distances)
    assert result.total == pytest.approx(total)
    assert result.moves.any() == policy.startswith(("live", "present"))


def test_no_fixed_placement_beats_hindsight_but_replicas_do():
    every = permutations(TRAFFIC.fabric.switches, 2)
    best = min(sum(2 * cost(step, [tour]) for step in (0, 2, 4)) for tour in every)
    assert run("fixed").total == pytest.approx(best)
    assert run("fixed:replicas=2,capacity=2").total < run("fixed:capacity=2").total < best


def test_a_live_policy_moves_a_step_after_one_that_sees_the_present(swap):
    policies = ["present", "live:start=first,memory=0", "stay", "live:start=first,min_gain=0.7"]
    results = simulate(linear(5), swap, policies, vnfs=2, mu=1).values()
    assert [(each.communication + each.migration).tolist() for each in results] == [
        [410, 416, 410],
        [410, 1004, 416],
        [410, 1004, 1004],
        [410, 1004, 1004],
    ]


@pytest.mark.parametrize(("present", "rates"), [(False, [100, 1]), (True, [100, 1, 1])])
def test_a_function_sees_only_what_its_label_says(swap, present, rates):
    seen = []

    def mine(flows, switches):
        seen.append(flows[0].rate)
        assert set(switches) <= set(range(5))
        return [3, 4]

    mine.sees_present = present
    graph = nx.relabel_nodes(linear(5), {f"s{i + 1}": i for i in range(5)})
    result = simulate(graph, swap, [mine], vnfs=2)["mine"]
    assert seen == rates
    assert result.sees == ("the present" if present else "the past")
    assert list(result.placements[-1].values()) == [3, 4]
    assert result.communication[-1] == 410


def test_the_documented_example(capsys):
    page = (Path(__file__).parents[2] / "docs/reference/python.md").read_text()
    scope = {}
    exec(re.search(r"```python\n(.*?)```", page, re.S)[1], scope)
    assert "follow_the_elephant, which sees the past" in capsys.readouterr().out
    assert scope["results"]["follow_the_elephant"].moves.any()


def test_every_output_has_the_totals_and_says_what_a_policy_sees(tmp_path):
    command = ["simulate", "--topology=fattree:4", f"--workload={SPOT}"]
    sees = {"live": "the past", **dict.fromkeys(["present", "plan", "mcf"], "the present")}
    command += [f"--policy={name}" for name in sees]
    table = CliRunner().invoke(app, [*command, f"--out={tmp_path}/new"]).stdout
    answer = json.loads(CliRunner().invoke(app, [*command, "--json"]).stdout)
    rows = list(csv.DictReader((tmp_path / "new/simulation.csv").read_text().splitlines()))
    for name, label in sees.items():
        own = [row for row in rows if row["policy"] == name]
        total = sum(float(row["communication"]) + float(row["migration"]) for row in own)
        assert answer[name]["total"] == pytest.approx(total)
        assert {answer[name]["sees"], *(row["sees"] for row in own)} == {label}
        assert re.search(rf"^{name} +{label} .* {total:,.0f} ", table, re.M)
    assert (tmp_path / "new/simulation.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"workload": "hotspot"}, "no file, nor one of paper"),
        ({"workload": "paper:flows=0"}, "at least one"),
        ({"workload": "paper:flows=many"}, "flows must be a whole number"),
        ({"workload": "paper:dwell=2"}, "unknown option 'dwell'; use flows, floor"),
        ({"policies": ["best"]}, "unknown policy"),
        ({"policies": ["live", "live"]}, "two policies"),
        ({"policies": ["live:memory=-1"]}, "memory must be"),
        ({"policies": ["live:replicas=0"]}, "replicas must be"),
        ({"policies": ["live:replicas=2,algorithm=dp"]}, "cannot plan for replicas"),
        ({"policies": [lambda *_: ["s1"]]}, "1 switches for 3"),
        ({"policies": [lambda *_: ["s1", "s1", "s2"]]}, "cannot share"),
        ({"policies": [lambda *_: None]}, "must be a list"),
        ({"policies": ["random"], "vnfs": 21}, "policy random"),
        ({"mu": -1}, "mu must be"),
        ({"seed": -1}, "seed must be"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises(InputError, match=message):
        simulate(GRAPH, **{"workload": SPOT, **arguments})


def test_steady_traffic_draws_the_chain_once_though_no_single_step_pays_for_it(tmp_path):
    rows = "".join(f"{step},h1,h1,1\n{step},h2,h2,100\n" for step in range(100))
    (tmp_path / "steady").write_text("step,src,dst,rate\n" + rows)
    policies = ["live", "live:memory=0", "stay"]
    live, forgetful, stay = simulate(linear(9), tmp_path / "steady", policies, mu=250).values()
    assert (live.moves > 0).sum() == 1 and not forgetful.moves.any()
    assert live.communication[-1] == stay.communication[-1]
