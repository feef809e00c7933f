"""Whatever disturbs a live run, its recording gives the same decisions again."""

import json
import os
import random
import stat

import pytest

from ppdc_controller.control import alarms, green
from ppdc_controller.control.decide import recording
from ppdc_controller.control.decide.choice import Replan
from ppdc_controller.control.decide.placer import Placer
from ppdc_controller.control.decide.snapshot import Snapshot
from ppdc_controller.control.traffic.rates import Active, Rates
from ppdc_controller.control.traffic.ratios import Measured, Ratios
from ppdc_controller.model.errors import InputWarning
from ppdc_controller.planner.plugins.policy import Policy
from ppdc_controller.steering.classify import class_id
from ppdc_controller.steering.wiring import Host, Port
from tests.support.in_process import InProcess, alarm_kinds, firewall
from tests.support.recordings import lines_of, placement_of, played

REVIEW = Placer.review
STRICT = pytest.mark.filterwarnings("error::ppdc_controller.model.errors.InputWarning")


class Run(InProcess):
    """Traffic stays on one switch for a few reviews, and then goes to another."""

    def __init__(self, monkeypatch, path, replicas=1, **config):
        self.path, self.hot, self.after, self.ratio = path, 1, [], 1.0
        self.dice = random.Random(1)
        monkeypatch.setattr(Rates, "active", lambda _: self._active())
        monkeypatch.setattr(Ratios, "measured", lambda *_: self._measured())

        def noted(placer):
            REVIEW(placer)
            self.after.append(placer.snapshot().current)

        monkeypatch.setattr(Placer, "review", noted)
        chains = [firewall("web", 80), firewall("mail", 25, replicas=replicas)]
        planner = {"period": 1e6, "horizon": 2e6, "memory": 2e7, **config.pop("planner", {})}
        super().__init__(monkeypatch, chains, record=str(path), planner=planner, **config)
        self.connect().settle()

    def _active(self):
        parts = {}
        for host in self.network.hosts.values():
            dpid = host.port.switch
            for chain in self.placer.config.chains:
                rate = self.dice.uniform(1, 2) * (100 if dpid == self.hot else 1)
                parts.setdefault(dpid, {})[class_id(chain, False), host.ip, host.ip] = rate
        return Active(parts)

    def _measured(self):
        vnf = self.placer.config.chains[0].vnfs[0]
        return {("web", "fw", False): Measured(vnf, self.ratio, 0.0)}

    def reviews(self, count, hot=None):
        self.hot = hot or self.hot
        for _ in range(count):
            self.now += 1e6
            self.placer.review()

    def shift(self):
        self.reviews(4, hot=3)
        self.reviews(4, hot=1)


@pytest.fixture
def make(monkeypatch, tmp_path):
    def make(path=tmp_path / "run.jsonl", **config):
        monkeypatch.setattr(green, "Event", Event)
        return Run(monkeypatch, path, **config)

    class Event(green.Event):
        def wait(self, timeout=None):  # a busy machine is no slow disk
            return super().wait(timeout and 60)

    return make


def disturb(run):
    run.shift()
    run.pin("web", "s2")
    run.reviews(2, hot=3)
    run.pin("mail", "s4")  # no policy is asked now
    run.reviews(2)
    run.placer.unpin()
    run.shift()
    run.placer.request(Replan(mu=0))
    run.put(firewall("web", 80, denied=22))
    run.put(firewall("dns", 53))
    run.ratio = 0.25
    run.agent.sizes = dict.fromkeys(run.agent.running, 3_000_000)
    run.run(1)
    run.shift()
    run.network.add_host(Host("10.0.0.4", "02:01:00:00:00:04", Port(4, 3)))
    run.reviews(4, hot=4)
    run.agent.refuses = True
    run.reviews(3, hot=1)
    run.agent.refuses = False
    run.delete("dns")
    run.now += 1e3
    run.shift()
    run.network.links.drop([Port(1, 1)])
    run.network.rewired()
    run.shift()
    run.restart()
    run.shift()
    run.network.links.drop([Port(1, 1), Port(1, 2)])
    run.network.rewired()
    run.settle()
    run.reviews(3, hot=3)


def asked(problem, now, config):
    """All that a policy can know."""
    demand, fabric = problem.demand, problem.fabric
    return {
        **vars(problem),
        "fabric": (fabric.endpoints, list(fabric.bundles.items())),
        "demand": list(map(demand.flow, range(len(demand)))),
        "chains": [(c.model_dump(), c.volumes(), c.volumes(True)) for c in problem.chains],
        "mu": {s: problem.mu.get(s, problem.mu[s.chain, s.vnf]) for s in problem.current},
        "now": now,
        "config": config.model_dump(),
    }


@STRICT
def test_a_disturbed_run_is_repeated(make, monkeypatch):
    def listen(kind):
        heard, review = [], kind.review

        def listening(policy, *question):
            advice = review(policy, *question)
            heard.append(asked(*question))
            return advice

        monkeypatch.setattr(kind, "review", listening)
        return heard

    live, run = listen(recording._Watched), make()
    disturb(run)
    questions = listen(Policy)
    result = played(run.path)
    for again, first in zip(questions, live, strict=True):
        for key, value in first.items():
            assert again[key] == value, key
    assert list(result.placements) == run.after == list(played(run.path, "recorded").placements)
    reviews, decisions = lines_of(run.path, "review"), lines_of(run.path, "decision")
    assert (
        sum(each["trigger"] == "period" and each["action"] == "migrate" for each in decisions) > 5
    )
    assert any("undone" in each["reason"] for each in decisions)
    assert any(each["asked"] is None for each in reviews)
    assert any("state_bytes" in each["placement"][0] for each in reviews)
    assert {each["trigger"] for each in decisions} >= {"start", "rest", "chains", "fabric"}
    assert len(lines_of(run.path, "start")) == 2

    never = played(run.path, "never")
    assert not never.moves.any() and never.total > result.total
    for own, line in zip(never.placements, reviews, strict=True):
        theirs = placement_of(line)
        assert {slot.chain for slot in own} == {slot.chain for slot in theirs}
        assert all(own[s] == at for s, at in theirs.items() if s.chain in line.get("pinned", ()))
    assert "s1" not in never.placements[-1].values()


def test_replicas_are_repeated(make):
    run = make(replicas=2, planner={"policy": "latest", "time_limit": 60})
    run.reviews(1, hot=3)
    assert any(slot.replica for slot in run.after[-1])
    assert list(played(run.path).placements) == run.after


def test_an_absent_agent_and_full_links_limit_the_replay_too(make):
    run = make(planner={"policy": "latest"}, fabric={"bandwidth": 250})
    run.agent.switches = lambda: {1, 2, 4}
    run.run(1)
    run.shift()
    assert lines_of(run.path, "review")[0]["allowed"]
    assert list(played(run.path).placements) == run.after


def test_no_secret_is_written(make):
    run = make(api={"token": "hunter2"}, agent="/run/private.sock")
    run.reviews(1)
    assert not any(word in run.path.read_text() for word in ("hunter2", "private", "token"))
    assert stat.S_IMODE(run.path.stat().st_mode) == 0o600


def test_off_it_builds_nothing(monkeypatch):
    for name in ("lines", "RecordingFile", "_Watched"):
        monkeypatch.setattr(recording, name, None)
    monkeypatch.setattr(Snapshot, "served_graph", None)
    world = InProcess(monkeypatch, [firewall("web", 80)]).connect().settle()
    world.placer.review()
    assert world.pin("web", "s2").outcome.failure is None and not alarm_kinds()


def test_a_full_disk_stops_only_the_recording(make, monkeypatch):
    run, write, room = make(), os.write, [100]

    def filling(fd, data):
        if not room:
            raise OSError(28, os.strerror(28))
        return write(fd, data[: room.pop()])

    run.reviews(2)
    with monkeypatch.context() as patch:
        patch.setattr(os, "write", filling)
        run.reviews(4, hot=3)
    [alarm] = [each for each in alarms.present() if each.kind == "recording"]
    assert "No space left" in alarm.message and run.serving(80)[0] == "s3"
    run.reviews(1)
    assert not alarm_kinds()
    with pytest.warns(InputWarning) as caught:
        assert len(played(run.path).placements) == 3
    assert "cut off" in str(caught[0].message) and "are missing" in str(caught[1].message)


def test_a_disk_that_hangs_holds_up_no_decision(make, monkeypatch):
    run, release = make(), green.Event()
    off_loop = green.off_loop

    def hanging(work, *args):
        if work.__name__ == "_append":
            release.wait()
        return off_loop(work, *args)

    monkeypatch.setattr(green, "off_loop", hanging)
    monkeypatch.setattr(recording, "_PATIENCE", 0)
    run.reviews(4, hot=3)
    assert run.serving(80)[0] == "s3" and alarm_kinds() == {"recording"}
    release.set()
    run.run(1)
    assert not alarm_kinds()


@pytest.mark.parametrize("tail", [b'{"kind":"review","ti', b"\0" * 5000, b'{"kind":"rev\0\0\0'])
@pytest.mark.filterwarnings("ignore:.*was cut off")
def test_a_restart_appends_after_a_crash(make, tail):
    run = make()
    run.reviews(2, hot=3)
    run.path.write_bytes(run.path.read_bytes() + tail)
    assert list(played(run.path).placements) == run.after
    run.restart()
    run.reviews(2, hot=3)
    assert list(played(run.path).placements) == run.after


@STRICT
def test_a_rotated_file_stands_alone_and_can_be_joined(make, tmp_path):
    run = make()
    run.shift()
    old = run.path.rename(tmp_path / "run.jsonl.1")
    run.shift()
    assert list(played(run.path, "recorded").placements) == run.after[8:]
    old.write_bytes(old.read_bytes() + run.path.read_bytes())
    assert list(played(old).placements) == run.after


def test_another_file_is_left_alone(make, tmp_path):
    (path := tmp_path / "notes").write_text(text := json.dumps({"kind": "mine"}))
    make(path).reviews(1)
    assert path.read_text() == text and alarm_kinds() == {"recording"}
