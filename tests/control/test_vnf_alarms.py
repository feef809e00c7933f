"""Alarms about instances, for cases that a real agent cannot be made to show on demand."""

import pytest

from ppdc_controller.control import alarms
from ppdc_controller.control.act import symptoms
from ppdc_controller.control.act.deaths import KEPT, Deaths, reported_cause
from ppdc_controller.control.act.finishing import Finishers
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.deployment import Deployment, Finishing, Instance
from ppdc_controller.vnf.driver import DriverError
from ppdc_controller.vnf.protocol import InstanceStatus

SLOT, OLD, NEW = Slot("default", 0, "f"), Instance(1, "old", (1, 2)), Instance(2, "new", (3, 4))
CHAINS = (Chain(symmetric=True, vnfs=[{"name": "f", "type": "command", "drain": 5}]),)
NAME = "s{}".format


@pytest.fixture(autouse=True)
def _no_alarms(monkeypatch):
    for kind in alarms.KINDS.values():
        monkeypatch.setattr(kind, "_present", {})


def kinds():
    return [alarm.kind for alarm in alarms.present()]


def running(**more):
    return {"new": InstanceStatus(id="new", healthy=True, **more)}


def test_a_vnf_is_down_until_its_replacement_is_live_and_few_deaths_are_kept():
    deaths = Deaths(NAME)
    for count in range(1, 2 * KEPT):
        deaths.record(SLOT, OLD, "it fell")
        deaths.review(Deployment(CHAINS, {SLOT: OLD}), [SLOT], is_live=True)
        deaths.review(Deployment(CHAINS, {SLOT: NEW}), [], is_live=False)
        assert [(each.kind, each.switches) for each in alarms.present()] == [("vnf_down", ("s1",))]
        deaths.review(Deployment(CHAINS, {SLOT: NEW}), [], is_live=True)
        assert not kinds() and deaths.restarts(SLOT, is_down=False) == count
    assert len(deaths.recent(SLOT)) == KEPT
    deaths.review(Deployment(()), [], is_live=True)
    assert not deaths.recent(SLOT)


@pytest.mark.parametrize(
    ("said", "cause"),
    [
        ({}, "it failed its health check"),
        ({"fault": "it ended", "exit_status": 0}, "it ended with status 0"),
        ({"fault": "it ended", "exit_status": -9}, "it ended, killed by SIGKILL"),
        ({"fault": "a\nforged \x1b[0m line"}, r"a forged \x1b[0m line"),
        ({"fault": {"code": 7}}, "{'code': 7}"),
    ],
)
def test_any_agents_cause_is_one_plain_line(said, cause):
    assert reported_cause(InstanceStatus(id="x", healthy=False, **said)) == cause


def test_a_table_that_hovers_at_its_limit_is_one_alarm():
    seen = []
    for entries, limit in ((94, 100), (100, 100), (92, 100), (89, 100), (5, 0)):
        table = {"entries": entries, "limit": limit}
        symptoms.review(Deployment(CHAINS, {SLOT: NEW}), running(conntrack=table), NAME)
        seen.append(bool(kinds()))
    assert seen == [False, True, True, False, False]


def test_a_refused_hand_over_is_an_alarm_until_it_gets_through():
    class Driver:
        refuses = "old"

        def accept(self, instance, _):
            if instance == self.refuses:
                raise DriverError("accept ended with status 3")

    deployment = Deployment(CHAINS, {SLOT: NEW}, finishing={SLOT: (Finishing(OLD, 0),)})
    both = running() | {"old": InstanceStatus(id="old", healthy=True)}
    driver, finishers = Driver(), Finishers()
    finishers.hand_over(driver, deployment, SLOT)
    [alarm] = alarms.present()
    finishers.check(driver, deployment, both, ())
    assert [each.id for each in alarms.present()] == [alarm.id] and "status 3" in alarm.message
    driver.refuses = None
    finishers.check(driver, deployment, both, ())
    assert not kinds() and finishers.closed() == {"old"}
