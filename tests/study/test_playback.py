"""recording_1.jsonl is in format 1, which every release must play. Never write it again."""

import gzip
import json
from pathlib import Path

import pytest
from typer.testing import CliRunner

import ppdc_controller as ppdc
from ppdc_controller.cli.main import app
from ppdc_controller.model.topologies import leaf_spine
from tests.support.recordings import lines_of, placement_of, played

FIXTURE = Path(__file__).with_name("recording_1.jsonl")
TEXT = FIXTURE.read_text()
PROPOSED = [placement_of(each["proposal"]) for each in lines_of(FIXTURE, "review")]
PLUGIN = """
import pathlib
pathlib.Path(__file__).with_name("loaded").touch()
def follow(problem, now): return problem.solve()
def search(problem, deadline): return problem.solve()
"""


@pytest.fixture
def write(tmp_path):
    def write(data):
        path = tmp_path / "run.jsonl"
        path.write_bytes(data if isinstance(data, bytes) else data.encode())
        return path

    return write


@pytest.mark.filterwarnings("error::ppdc_controller.model.errors.InputWarning")
def test_format_1_is_played():
    recorded, live, never = ppdc.simulate(None, FIXTURE).values()
    assert list(recorded.placements) == list(live.placements) == PROPOSED
    assert live.total == recorded.total != never.total
    assert live.moves.sum() > 0 == never.moves.sum()


def test_costs_are_bytes_times_distance():
    """The switches are a ring of four, and each flow returns to its own host."""
    review, period = lines_of(FIXTURE, "review")[0], 1e6
    at = {seat["chain"]: int(seat["switch"][1]) for seat in review["placement"]}
    hops = [abs(at[chain] - int(src[-1])) for src, _, _, chain, _ in review["flows"]]
    costs = [f[2] * 2 * (1 + min(n, 4 - n)) for f, n in zip(review["flows"], hops, strict=True)]
    result = played(FIXTURE, "recorded")
    assert result.communication[0] == pytest.approx(sum(costs) * period)
    step = result.moves.nonzero()[0][0]
    assert result.migration[step] == pytest.approx(result.moves[step] * 2 * 1e6)


def test_the_command_needs_no_topology():
    answer = CliRunner().invoke(app, ["simulate", "--workload", str(FIXTURE), "--json"])
    assert list(json.loads(answer.stdout)) == ["recorded", "live", "never"]


def test_another_policy_goes_its_own_way():
    class Park:
        def review(self, problem, now):
            return {"web": [["s2"]], "mail": [["s4"]]}

    result = ppdc.simulate(None, FIXTURE, {"mine": Park})["mine"]
    assert list(result.placements[0].values()) == ["s2", "s4"]
    assert result.moves[0] == 2 and not result.moves[1:4].any()
    assert not played(FIXTURE, "live:mu=1e9").moves.any()
    assert not played(FIXTURE, config={"planner": {"policy": "never"}}).moves.any()


def test_a_decision_that_differs_is_pointed_out(write):
    with pytest.warns(ppdc.InputWarning, match=r"jsonl:\d+: it does not repeat"):
        played(write(TEXT.replace('"min_gain":0.02', '"min_gain":0.99')))


@pytest.mark.parametrize(
    ("old", "name", "option"),
    [('"policy":"history"', "follow", ""), ('"algorithm":"exact"', "search", "history:algorithm=")],
)
@pytest.mark.filterwarnings("ignore:.*does not repeat")
def test_a_recording_loads_no_code(write, tmp_path, old, name, option):
    (tmp_path / "mine.py").write_text(PLUGIN)
    spec = f"{tmp_path}/mine.py:{name}"
    path = write(TEXT.replace(old, f'{old.partition(":")[0]}:"{spec}"'))
    with pytest.raises(ppdc.InputError, match=f"name it: --policy {option}{spec}$"):
        played(path)
    for policy in ("recorded", "never", "ppdc_controller.planner.policies.simple:Latest"):
        played(path, policy)
    assert not (tmp_path / "loaded").exists()
    assert played(path, option + spec).moves.any() and (tmp_path / "loaded").exists()


@pytest.mark.parametrize(
    "data",
    [
        gzip.compress(TEXT.encode()),
        TEXT.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
        TEXT.rstrip(),
        TEXT.replace('{"kind":"review",', '{"kind":"later"}\n{"kind":"review","later":1,'),
        TEXT.replace('{"kind":"start"', "\0" * 9000 + '{"kind":"start"'),
    ],
    ids=["gzip", "windows", "utf-16", "no last newline", "later keys", "zeros"],
)
def test_other_forms_are_read(write, data):
    assert list(ppdc.simulate(None, write(data), ["recorded"])["recorded"].placements) == PROPOSED


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('"version":1', '"version":2', ":1: the recording has format 2, newer"),
        ('"kind":"start"', '"kind":"x"', ":1: .*no start line"),
        ('"kind":"topology"', '"kind":"x"', "needs a topology line"),
        ('"kind":"review"', '"kind":"x"', "has no review"),
        ('"kind":"topology",', '"kind":"topo\n', ":3: not valid JSON"),
        ('"flows":[["', '"flows":[["x', r":\d+: flow x.*unknown node"),
        ('"clock":', '"clock":-', r":\d+: clock"),
        ('"clock":', '"algorithm":"os:system","clock":', r":\d+: algorithm"),
    ],
)
def test_damage_is_refused_with_its_line(write, old, new, words):
    with pytest.raises(ppdc.InputError, match=words):
        played(write(TEXT.replace(old, new)), "recorded")


def test_what_does_not_apply_is_not_ignored():
    for key in "seeds", "vnfs", "step_seconds":
        with pytest.raises(ppdc.InputError, match=f"leave out .*{key[:4]}"):
            ppdc.simulate(None, FIXTURE, **{key: 5})
    with pytest.raises(ppdc.InputError, match="cannot be played with 'mcf'"):
        ppdc.simulate(None, FIXTURE, ["mcf"])
    with pytest.warns(ppdc.InputWarning, match="its own topology"):
        ppdc.simulate(leaf_spine(2, 3, 2), FIXTURE, ["recorded"])
