"""CPU, delay bounds and optional chains in a running controller. Model switches judge."""

import logging
import random
from functools import partial

import pytest

from ppdc_controller.api import views
from ppdc_controller.control import alarms, green
from ppdc_controller.control.decide.choice import Replan
from ppdc_controller.control.decide.previews import OutOfDateError, Previews, move_one
from ppdc_controller.control.traffic.rates import Active, Rates
from ppdc_controller.model.chain import GBIT, Chain
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.placement import Slot
from ppdc_controller.planner.algorithms.joint import search
from ppdc_controller.steering.classify import class_id
from tests.support.in_process import HOSTS, InProcess, alarm_kinds, firewall
from tests.support.recordings import lines_of, placement_of, played

PORTS = {"web": 80, "mail": 25, "dns": 53}


@pytest.fixture(autouse=True)
def short_searches(monkeypatch):
    """With two places to choose from, the first steps find the best."""
    monkeypatch.setattr(search, "_FAILED_SHAKES", 1)


def chain(name, cpu=0, per_gbit=0, on=("s2", "s4"), **keys):
    data = firewall(name, PORTS[name], **keys).model_dump(mode="json", exclude_defaults=True)
    data["vnfs"][0] |= {"cpu": cpu, "cpu_per_gbit": per_gbit, "switches": on}
    return Chain.model_validate(data)


optional = partial(chain, required=False)


class World(InProcess):
    """From s1 to s3, by way of s2 or s4. Each server has two cores."""

    def __init__(self, monkeypatch, chains, **config):
        self.gbit = {}  # by chain
        monkeypatch.setattr(Rates, "active", lambda _: self._active())
        config = {"switches": {"capacity": 4, "cpu": 2}, "planner": {"time_limit": 60}, **config}
        super().__init__(monkeypatch, chains, **config)
        self.connect().settle()

    def _active(self):
        ends, chains = [host.ip for host in HOSTS], self.placer.config.chains
        rates = {(class_id(c, False), *ends): GBIT * self.gbit.get(c.name, 0.001) for c in chains}
        return Active({1: {flow: rate for flow, rate in rates.items() if rate}})

    def stored(self):
        return super().stored().model_copy(update={"decisions": self._disk.decisions})

    def connect(self):
        super().connect()
        self.slow()
        return self

    def slow(self, **ms):
        """As measured: the links of these switches take so long, and the others 1 ms."""
        cables = self.network.links.pairs()
        self.network.set_delays(
            {x: max(ms.get(f"s{port.switch}", 1) for port in x) / 1e3 for x in cables}
        )

    def reviews(self, count=1, **gbit):
        self.gbit |= gbit
        for _ in range(count):
            self.now += 10
            self.controller.scheduler.step()
            self.controller._reconcile()

    def samples(self, count=3):
        for _ in range(count):
            self.controller._sample()

    def at(self, name):
        """None if its packets are dropped."""
        return self.passes(PORTS[name]) and self.serving(PORTS[name])[0]

    def refused(self):
        return {each["chain"]: each["reason"] for each in views.status(self.controller)["refused"]}


def test_a_refused_chain_is_dropped_before_a_broader_one_and_returns(monkeypatch):
    rest = Chain(name="rest", vnfs=["any"])
    world = World(monkeypatch, [chain("web", 2), optional("dns", 2), rest])
    before = world.passes(53)
    decision = world.put(optional("mail", 1)).to_json()
    assert world.passes(25) is None and world.passes(22) == [] and world.passes(53) == before
    assert [each["chain"] for each in decision["refused"]] == ["mail"] == list(world.refused())
    assert alarm_kinds() == {"chain_refused"} and not world.controller.why_not_ready()
    starts = world.agent.starts
    world.reviews(3, mail=5)  # more traffic than dns has is no reason to push that out
    world.put(chain("web", 2).model_copy(update={"symmetric": False}))
    assert (world.passes(25), world.passes(53), world.agent.starts) == (None, before, starts)
    world.delete("web")
    world.run(2)
    assert world.at("mail") and not alarm_kinds() and not world.refused()


def test_a_required_chain_pushes_out_an_optional_one_only_if_it_must(monkeypatch):
    world = World(monkeypatch, [optional("mail", 2), optional("dns", 1)])
    world.put(chain("web", 1, on=["s2"]))
    assert world.at("web") == world.at("dns") == "s2" and world.at("mail") == "s4"
    world.put(chain("web", 2, on=["s2"]))
    assert world.at("web") == "s2" and len(world.refused()) == 1
    assert {world.at("dns"), world.at("mail")} == {"s4", None}


@pytest.mark.parametrize(
    "edit", [chain("dns", 3), chain("web", 3), optional("mail", 2), chain("web", max_delay="1ms")]
)
def test_an_edit_that_cannot_fit_changes_nothing(monkeypatch, edit):
    chains = [chain("web", 2, on=["s2"], max_delay="9ms"), optional("mail", 1), optional("dns", 1)]
    world = World(monkeypatch, chains)
    before = [world.passes(port) for port in PORTS.values()]
    with pytest.raises(InputError, match=r"cores|max_delay"):
        world.put(edit)
    assert [world.passes(port) for port in PORTS.values()] == before and all(before)
    assert not world.refused()


def test_an_edit_that_is_undone_logs_what_runs(world, caplog):
    running, world.agent.refuses = world.placer.snapshot().current, True
    with caplog.at_level(logging.INFO, "ppdc"), pytest.raises(UnavailableError):
        world.put(firewall("mail", 25))
    assert placement_of(world.placer.history[0]) == running
    assert "not done" in caplog.text and "mail/0" not in caplog.text.split("decision")[-1]


def test_growing_traffic_pushes_out_an_optional_chain_whose_own_is_remembered(monkeypatch):
    chains = [chain("web", 0, 1, on=["s2"]), optional("mail", 0, 1, on=["s2"])]
    world = World(monkeypatch, chains)
    world.reviews(4, web=1.5, mail=1)
    world.samples()
    assert world.at("mail") and alarm_kinds() == {"server_overloaded"}
    world.reviews(3)
    assert world.at("web") and not world.at("mail")
    [pushed] = [each for each in world.placer.history if each["trigger"] == "admission"]
    assert "required chain web" in pushed["refused"][0]["reason"]
    world.reviews(20, mail=0)  # its senders have given up
    world.samples()
    assert not world.at("mail") and alarm_kinds() == {"chain_refused"}
    world.reviews(2, web=0.5)  # a lull
    world.reviews(2, web=1.5)
    assert not world.at("mail")
    world.reviews(7, web=0.5)
    assert world.at("mail")


def test_remembered_traffic_is_forgotten_in_the_end(monkeypatch):
    world = World(monkeypatch, [chain("web", 1, on=["s2"]), optional("mail", 0, 1, on=["s2"])])
    world.reviews(7, mail=3)
    world.reviews(7, mail=0.1)
    assert not world.at("mail")
    world.now += 600
    world.reviews()
    assert world.at("mail")


@pytest.mark.parametrize("mean", [1.0, 1.5])
def test_noise_neither_drops_a_chain_nor_lets_one_come_and_go(monkeypatch, mean):
    """The server is just full on average, or else far too full."""
    world = World(monkeypatch, [chain("web", 0, 1, on=["s2"]), optional("mail", 1, on=["s2"])])
    rng, served = random.Random(1), []
    for _ in range(40):
        world.reviews(web=mean * rng.uniform(0.7, 1.3))
        served.append(bool(world.at("mail")))
    assert served == sorted(served, reverse=True) and served[-1] == (mean == 1)


def test_optional_chains_that_overload_a_server_among_themselves_all_stay(monkeypatch):
    world = World(monkeypatch, [optional(name, 0, 1, on=["s2"]) for name in ("web", "mail")])
    world.reviews(8, web=3, mail=1)
    assert world.at("web") and world.at("mail")


def test_a_slow_link_moves_a_chain_or_else_is_an_alarm_and_a_recording_repeats_it(
    monkeypatch, tmp_path
):
    monkeypatch.setattr(green.Event, "wait", lambda self, _=None, wait=green.Event.wait: wait(self))
    chains = [optional("web", max_delay="10ms"), optional("mail", max_delay="1ms")]
    world = World(monkeypatch, chains, record=str(path := tmp_path / "run.jsonl"))
    first = world.at("web")
    world.slow(**{first: 8})
    world.reviews(2)
    assert world.at("web") not in (first, None) and not world.at("mail")
    world.slow(s2=8, s4=8)
    world.reviews(8)
    world.samples()
    [alarm] = [each for each in alarms.present() if each.kind == "delay_exceeded"]
    assert "web takes 16 ms" in alarm.message and "raise max_delay" in alarm.message
    world.put(world.placer.config.chains[0].model_copy(update={"symmetric": True}))
    assert world.at("web")
    world.slow(s1=0.1, s2=0.1, s3=0.1, s4=0.1)
    world.reviews(2)
    world.samples()
    assert world.at("mail") and not alarm_kinds()
    reviews = [placement_of(each["proposal"]) for each in lines_of(path, "review")]
    assert list(played(path).placements) == reviews


def test_a_move_may_not_break_a_limit_nor_may_a_preview_that_has_come_to(monkeypatch):
    chains = [chain("web", 1, max_delay="10ms"), chain("dns", 2, on=["s1"]), optional("mail", 3)]
    world = World(monkeypatch, chains)
    home, other = ("s2", "s4") if world.at("web") == "s2" else ("s4", "s2")
    previews, move = Previews(world.placer), partial(move_one, Slot("web", 0, "fw"), other)
    shown = previews.show(move, frozenset(["web"]))
    world.slow(**{other: 8})
    with pytest.raises(OutOfDateError, match="web takes 16 ms"):
        previews.apply(shown["preview"])
    with pytest.raises(InputError, match="web takes 16 ms"):
        world.placer.request(move)
    with pytest.raises(InputError, match="needs 3 cores and has 2"):
        world.pin("mail", other)
    assert (world.at("web"), world.at("mail")) == (home, None)
    world.slow(**{home: 8})
    previews.apply(previews.show(Replan())["preview"])
    assert (world.at("web"), world.at("mail"), list(world.refused())) == (other, None, ["mail"])


@pytest.mark.parametrize("lost", ["web", "mail"])
def test_after_a_switch_fails_the_optional_chain_waits_for_it_even_over_a_restart(
    monkeypatch, lost
):
    world = World(monkeypatch, [chain("web", 2), optional("mail", 2)])
    dpid = int(world.at(lost)[1])
    world.network.links.drop(
        [port for x in world.network.links.pairs() for port in x if port.switch == dpid]
    )
    world.network.rewired()
    world.settle()
    assert world.at("web") and not world.at("mail") and list(world.refused()) == ["mail"]
    assert not world.controller.why_not_ready()
    world.restart()
    assert world.at("web") and list(world.refused()) == ["mail"]
    world.settle()
    assert world.at("web") and world.at("mail")


def test_a_chain_whose_bound_a_repair_cannot_keep_goes_on(monkeypatch):
    world = World(monkeypatch, [optional("web", max_delay="10ms")])
    home, other = ("s2", "s4") if world.at("web") == "s2" else ("s4", "s2")
    world.slow(**{other: 8})
    ports = (port for cable in world.network.links.pairs() for port in cable)
    world.network.links.drop([port for port in ports if f"s{port.switch}" == home])
    world.network.rewired()
    assert world.settle().at("web") == other


@pytest.mark.long
def test_two_chains_that_must_both_go_do_not_take_turns(monkeypatch):
    small = [optional(name, 0.8, on=["s2"]) for name in ("mail", "dns")]
    world = World(monkeypatch, [chain("web", 0, 1, on=["s2"]), *small])
    world.reviews(7, web=1.5)
    starts = world.agent.starts
    world.reviews(15)
    assert (world.at("mail"), world.at("dns"), world.agent.starts) == (None, None, starts)
