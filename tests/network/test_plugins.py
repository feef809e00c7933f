"""A policy from outside the checkout moves a real firewall, and its faults cost no packet."""

import pytest

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import Controller
from tests.support.plugins import UsersFile, planner_alarms
from tests.support.vnfs import configuration, firewall, flows, trickle
from tests.support.wire import check_paths

DENIED = 23


@pytest.fixture(scope="module")
def world(agent, tmp_path_factory):
    file = UsersFile(tmp_path_factory.mktemp("mine"))
    planner = {"policy": file.policy, "period": "200ms", "time_limit": "100ms"}
    config = configuration(agent.socket, firewall("fw", DENIED), planner=planner)
    with (
        EmulatedNetwork(leaf_spine(2, 2, 1), agent=agent) as lab,
        Controller(tmp_path_factory.mktemp("controller"), config) as controller,
    ):
        introduce(lab, controller.api)
        yield lab, controller, file


def test_the_policy_moves_the_firewall(world):
    lab, controller, file = world
    target = "s2" if controller.switches() == ["s1"] else "s1"
    with trickle(lab) as allowed, trickle(lab, DENIED) as denied:
        flows(allowed)
        file.order(target)
        [decision] = wait_until(controller.migrations, "the move")
        flows(allowed)
    assert decision["policy"] == "mine.py:Obedient"
    assert allowed.stop()[1:3] == (0, 0) and denied.sent and not denied.arrivals
    check_paths(lab, [target])


@pytest.mark.parametrize(
    ("fault", "words"), [("loop", "overran"), ("kill", "Killed"), ("s99", "unknown switch 's99'")]
)
def test_a_fault_loses_no_packet_and_rest_answers(world, fault, words):
    lab, controller, file = world
    before = controller.switches()

    def alarms():
        assert controller.api.get("/status")["ready"] and controller.switches() == before
        return planner_alarms(controller)

    with trickle(lab) as stream:
        flows(stream)
        file.order(fault)
        wait_until(lambda: file.was_asked(fault), "the policy to be asked")
        assert controller.api.request("POST", "/replan", {"dry_run": True})["placement"]
        # On a busy machine the policy may also have overrun its time before this fault.
        where = f"{file.path}:" if fault == "s99" else file.line_of(fault)
        wait_until(
            lambda: [where in x["message"] and words in x["message"] for x in alarms()] == [True],
            f"one alarm, with {words!r} and {where!r}",
        )
        file.order()
        wait_until(lambda: not alarms(), "the alarm to end")
        flows(stream)
    assert stream.stop()[1:3] == (0, 0)
