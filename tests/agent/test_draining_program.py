"""A `command` program with `drain` is told when to finish, and asked for its connections."""

from pathlib import Path

import pytest

from ppdc_controller.lab.system import wait_until
from ppdc_controller.vnf.driver import DriverError


def test_its_hooks_set_the_mode_and_count(agent):
    agent.run("d", type="command", program="drainer", drain=5)
    [own] = Path("/run/ppdc").glob("*/d/own")

    def listed():
        [status] = agent.instances()
        return status.accepting, status.connections

    (own / "connections").write_text("3\n")
    agent.accept("d", False)
    assert (own / "accept").read_text() == "false\n" and listed() == (False, 3)
    (own / "connections").write_text("0\n")
    wait_until(lambda: listed() == (False, 0), "the count to fall")

    (own / "connections").write_text("many\n")
    with pytest.raises(DriverError, match="must print a whole number"):
        agent.accept("d", True)
    assert (own / "accept").read_text() == "true\n" and listed() == (True, 1)


def test_drain_and_the_hooks_need_each_other(agent):
    with pytest.raises(DriverError, match="'relay' to have accept and connections"):
        agent.run("d", type="command", program="relay", drain=5)
    agent.run("f", type="firewall")
    with pytest.raises(DriverError, match="has no drain"):
        agent.accept("f", False)
