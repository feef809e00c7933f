"""A change of a firewall's rules keeps its instance, so it needs no room for a second table."""

import pytest

from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.driver import DriverError
from ppdc_controller.vnf.protocol import function_digest
from tests.support.in_process import Agent, InProcess, alarm_kinds, firewall


@pytest.fixture
def able(monkeypatch):
    """A world whose agent takes `reconfigure`, and has no room for another instance."""
    listed = Agent.instances

    def instances(self, agent):
        digests = {id: function_digest(vnf) for id, (_, _, vnf) in self.running.items()}
        return [e.model_copy(update={"function": digests[e.id]}) for e in listed(self, agent)]

    def reconfigure(self, instance, vnf):
        self.running[instance] = (*self.running[instance][:2], vnf)

    monkeypatch.setattr(Agent, "instances", instances)
    monkeypatch.setattr(Agent, "reconfigure", reconfigure, raising=False)
    world = InProcess(monkeypatch, [firewall("web", 80)]).connect().settle()
    world.agent.refuses = True
    return world


def denied(world):
    return world.serving(80)[1].behaviour.deny[0].dst_port


def test_a_denial_takes_effect_in_the_running_instance(able):
    before = able.passes(80)
    able.put(firewall("web", 80, denied=22))
    assert (able.passes(80), denied(able)) == (before, 22)


def test_a_change_that_fails_is_taken_back_once_the_agent_can(able):
    works = able.agent.reconfigure

    def times_out(instance, vnf):
        if vnf.behaviour.deny[0].dst_port == 22:
            works(instance, vnf)
        raise DriverError("no answer")

    able.agent.reconfigure = times_out
    with pytest.raises(UnavailableError, match="no answer"):
        able.put(firewall("web", 80, denied=22))
    assert denied(able.settle()) == 22 and "wrong_rules" in alarm_kinds()
    able.agent.reconfigure = works
    assert denied(able.settle()) == 23 and "wrong_rules" not in alarm_kinds()
