"""CPU, delay and admission in `plan`, plug-ins and the simulator, on cases worked out on paper."""

import json
import re
from itertools import product

import networkx as nx
import pytest
from typer.testing import CliRunner

from ppdc_controller import InputError, InputWarning, plan, simulate
from ppdc_controller.cli.main import app

GBIT = 125e6
LINE = nx.path_graph(["a", "b", "c"])
FLOW = [("a", "c", GBIT)]


def chain(name="default", vnf=(), **keys):
    return {"name": name, "vnfs": [{"name": "f", **dict(vnf)}], **keys}


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({"chains": [chain(vnf={"cpu": 1})], "switches": {"cpu": 4}}, "servers' cores"),
        ({"chains": [chain(max_delay="1s")], "fabric": {"delay": 0}}, "a max_delay"),
        ({"chains": [chain(required=False)]}, "chains that are not required"),
    ],
)
def test_the_papers_algorithms_do_not_ignore_a_limit(config, cause):
    with pytest.raises(InputError, match=f"dp cannot plan for {cause}.*use exact"):
        plan(LINE, FLOW, config=config, algorithm="dp")


def ring():
    """The short way from a to c is slow, and the long way quick."""
    graph = nx.cycle_graph(["a", "b", "c", "d"])
    nx.set_edge_attributes(graph, "1ms", "delay")
    graph["a"]["b"].update(delay=0.01)
    graph["c"]["d"].update(weight=2)
    return graph


def bounded(max_delay="5ms", **keys):
    return {"chains": [chain(max_delay=max_delay, vnf={"delay": "500us"})], **keys}


def two(**keys):
    """Each chain needs a core for a Gbit/s, and only b has any."""
    vnf = {"cpu_per_gbit": 1}
    chains = [chain("main", vnf), chain("spare", vnf, required=False)]
    switches = {"capacity": 2, "cpu": {"b": 4}, "exclude": ["a", "c"]}
    # The first guess is the answer, so no result depends on the machine's speed.
    return {"chains": chains, "switches": switches, "planner": {"time_limit": 1e-6}, **keys}


def both(main, spare):
    return [("a", "c", main * GBIT, "main"), ("a", "c", spare * GBIT, "spare")]


def test_a_links_entry_comes_before_the_files_delay_and_that_before_the_default():
    graph = ring()
    del graph["c"]["d"]["delay"]
    found = plan(graph, FLOW, config=bounded(fabric={"delay": "2ms"}))
    assert [*found.placement.values()] == ["d"]
    assert found.delays == pytest.approx({"default": 3.5e-3})
    found = plan(ring(), FLOW, config=bounded(links=[{"between": ["b", "a"], "delay": 0}]))
    assert found.delays == pytest.approx({"default": 1.5e-3})


def test_a_doubtful_delay_is_named_but_only_if_delay_matters():
    graph = ring()
    graph["a"]["b"]["delay"] = "slow"
    assert plan(graph, FLOW, vnfs=1).total_cost == 2 * GBIT
    with pytest.raises(InputError, match=r"link a-b: delay must be a time .* not 'slow'"):
        plan(graph, FLOW, config=bounded())
    graph["a"]["b"]["delay"] = 10
    with pytest.warns(InputWarning, match="read as seconds, not milliseconds: a-b"):
        plan(graph, FLOW, config=bounded())
    with pytest.warns(InputWarning, match="without a delay takes no time"):
        plan(LINE, FLOW, config=bounded())


def test_a_required_chain_that_cannot_keep_its_bound_is_an_error():
    with pytest.raises(InputError, match=r"2\.5 ?ms"):
        plan(ring(), FLOW, config=bounded("2ms"))


def test_the_command_shows_refusals_cores_and_delays(tmp_path):
    files = {name: tmp_path / name for name in ("topology", "flows", "config")}
    files["topology"].write_text("source,target,delay\na,b,1ms\nb,c,2ms\n")
    rows = (",".join(map(str, flow)) for flow in both(3, 2))
    files["flows"].write_text("\n".join(["src,dst,rate,chain", *rows]))
    files["config"].write_text(json.dumps(two(fabric={"delay": 0})))
    command = ["plan", *(f"--{name}={path}" for name, path in files.items())]
    table = CliRunner().invoke(app, [*command, f"--plot={tmp_path}/plan.svg"]).stdout
    for row in (r"Reason\nspare +\w", r"Cores in use\nb +3\n", r"Worst delay\nmain +3 ms"):
        assert re.search(row, table)
    drawn = (tmp_path / "plan.svg").read_text()
    assert all(text in drawn for text in ("Refused: spare", "3 of 4 cores", "main 3 ms"))
    found = json.loads(CliRunner().invoke(app, [*command, "--json"]).stdout)
    assert [(each["chain"], bool(each["reason"])) for each in found["refused"]] == [("spare", True)]
    assert found["cpu"] == [{"switch": "b", "cores": pytest.approx(3)}]


def test_a_plug_in_is_told_of_delay_and_held_to_the_bound():
    def cheapest(problem, deadline):
        assert (problem.delay("a", "c"), problem.chains[0].delay) == pytest.approx((11e-3, 5e-4))
        with pytest.raises(InputError, match=r"takes 11\.5 ?ms"):
            problem.check(["b"])
        return min(([switch] for switch in problem.switches), key=problem.cost)

    assert [*plan(ring(), FLOW, config=bounded(), algorithm=cheapest).placement.values()] == ["d"]
    with pytest.raises(InputError, match=r"gave a bad placement: .*max_delay"):
        plan(ring(), FLOW, config=bounded(), algorithm=lambda problem, deadline: ["b"])


def test_a_plug_in_may_leave_out_only_an_optional_chain():
    def first_fit(problem, deadline):
        assert [each.cores for each in problem.chains] == [(3,), (2,)]
        assert problem.cores == {"b": 4}
        with pytest.raises(InputError, match="b needs 5 cores and has 4"):
            problem.check({"main": ["b"], "spare": ["b"]})
        with pytest.raises(InputError, match="chain main"):
            problem.check({"main": [], "spare": ["b"]})
        return {"main": ["b"], "spare": []}

    running = plan(LINE, both(1, 1), config=two())
    assert not running.refused
    for algorithm, current in product([first_fit, lambda p, deadline: p.solve()], [None, running]):
        found = plan(LINE, both(3, 2), config=two(), algorithm=algorithm, current=current)
        assert [each.chain for each in found.refused] == ["spare"]


def series(folder, steps):
    path = folder / "rates.csv"
    rows = (",".join(map(str, (n, *flow))) for n, flows in enumerate(steps) for flow in flows)
    path.write_text("\n".join(["step,src,dst,rate,chain", *rows]))
    return path


@pytest.mark.parametrize("policy", ["live", "never", lambda problem, now: problem.solve()])
def test_a_simulated_chain_makes_room_is_dropped_and_returns(tmp_path, policy):
    steps = [both(1, 2)] * 2 + [both(3, 2)] * 9 + [both(1, 2)] * 8
    (result,) = simulate(LINE, series(tmp_path, steps), [policy], config=two()).values()
    # Six reviews must see the overload, and later six must see the room.
    out = [0] * 8 + [1] * 9 + [0] * 2
    assert result.extra["refused_chains"].tolist() == out
    assert result.extra["unserved"].tolist() == [20 * GBIT * each for each in out]
    assert result.extra["broken_limits"].tolist() == [0] * 2 + [1] * 6 + [0] * 11
    assert result.communication[8] == 3 * GBIT * 2 * 10
    assert [each["chain"] for each in result.to_json()["refused"][8]] == ["spare"]


def test_an_arriving_chain_pushes_out_a_running_one_only_if_it_is_required(tmp_path):
    path, vnf = series(tmp_path, [both(5, 1)] * 4), {"cpu": 3}
    events = [(1, "chain-arrives", "main"), (3, "chain-leaves", "main")]
    for required, out in ((True, "spare"), (False, "main")):
        chains = [chain("main", vnf, required=required), chain("spare", vnf, required=False)]
        for result in simulate(
            LINE, path, ["live", "random", "fixed"], config=two(chains=chains), events=events
        ).values():
            assert [[r.chain for r in step] for step in result.refused] == [[], [out], [out], []]


def test_a_simulated_chain_moves_at_a_loss_when_its_bound_breaks(tmp_path):
    graph = ring()
    graph.add_edge("a", "c", delay="1ms")
    config = {"chains": [chain(max_delay="5ms", vnf={"size": 1e15})]}
    path = series(tmp_path, [[("a", "c", 1, "default")]] * 4)
    results = simulate(
        graph, path, ["live", "stay"], config=config, events=[(1, "link-fails", "a", "c")]
    )
    assert results["stay"].extra["broken_limits"].tolist() == [0, 1, 1, 1]
    assert not results["live"].extra["broken_limits"].any()
    assert [*results["live"].placements[-1].values()] == ["d"]


def test_an_optional_chain_that_loses_its_only_switch_returns_with_it(tmp_path):
    chains = [chain("main"), chain("spare", {"switches": ["d"]}, required=False)]
    events = [(1, "switch-fails", "d"), (3, "switch-returns", "d")]
    path, config = series(tmp_path, [both(1, 1)] * 4), two(chains=chains, switches={})
    (result,) = simulate(ring(), path, ["live"], config=config, events=events).values()
    assert result.extra["unserved"].tolist() == [0, 10 * GBIT, 10 * GBIT, 0]


def test_an_optional_chain_with_no_switch_to_go_on_is_only_refused():
    config = two()
    config["chains"][1]["vnfs"][0]["switches"] = ["a"]
    for algorithm in ("exact", lambda problem, deadline: {"main": ["b"]}):
        found = plan(LINE, both(1, 1), config=config, algorithm=algorithm)
        assert [each.chain for each in found.refused] == ["spare"]


def test_a_random_start_keeps_to_each_vnfs_switches(tmp_path):
    chains = [chain("main", {"switches": ["c", "d"]}), chain("spare", {"switches": ["d", "a"]})]
    path, config = series(tmp_path, [both(1, 1)]), two(chains=chains, switches={})
    graph = nx.cycle_graph("abcd")
    results = (
        simulate(graph, path, ["random"], config=config, seed=n)["random"] for n in range(16)
    )
    drawn = {tuple(at for _, at in sorted(each.placements[0].items())) for each in results}
    assert drawn == {("c", "d"), ("c", "a"), ("d", "a")}
