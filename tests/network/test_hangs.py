"""Instances that stop forwarding with their ports up, and busy ones that only look like it."""

import os
import signal
import time

import pytest

from ppdc_controller.agent.queues import OWN_VSWITCHD
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import leaf_spine
from tests.support.faults import hang
from tests.support.vnfs import Proxy, configuration, firewall, flows, trickle


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(leaf_spine(1, 2, 1), agent=agent) as lab:
        yield lab


def shown(controller):
    return {each["vnf"]: each for each in controller.api.get("/vnfs")["vnfs"]}


def alarms(controller):
    return {each["kind"]: each["message"] for each in controller.api.get("/status")["alarms"]}


def test_a_hung_firewall_is_dead_while_its_agent_is_away_and_then_replaced(lab, control, proxy):
    controller = control(configuration(proxy.path, firewall("fw", 23)))
    old, asked = proxy.started["fw"], []
    proxy.faults["list"] = lambda _, forward: asked.append(1) or forward()
    wait_until(lambda: len(asked) > 1, "a health check")
    with trickle(lab) as udp:
        flows(udp)
        proxy.faults["list"] = proxy.faults["start"] = lambda *_: Proxy.HANG_UP
        wait_until(lambda: "agent_lost" in alarms(controller), "the agent to be missed")
        hang(proxy.instances()[old]["pid"])
        assert "is dead: it hung" in wait_until(lambda: alarms(controller).get("vnf_down"), "death")
        proxy.faults.clear()
        flows(udp)
    wait_ready(controller.api)
    assert [death["cause"][:7] for death in shown(controller)["fw"]["deaths"]] == ["it hung"]


@pytest.mark.long
def test_a_full_limiter_and_a_stalled_switch_kill_nothing(lab, control, proxy):
    """At 2 kB a second, a packet leaves the limiter less often than a firewall is probed."""
    limiter = {"name": "slow", "type": "limiter", "rate": 2000}
    controller = control(configuration(proxy.path, firewall("fw", 23), limiter))
    started, vswitchd = dict(proxy.started), int(os.environ[OWN_VSWITCHD])
    with Stream(lab, "h1", "h2", 2e6, 1400) as flood:
        for arrivals, stall in (8, 4), (16, 4), (32, 0):
            wait_until(lambda n=arrivals: len(flood.arrivals) > n, "packets to pass", 60)
            os.kill(vswitchd, signal.SIGSTOP)
            time.sleep(stall)
            os.kill(vswitchd, signal.SIGCONT)
    assert proxy.started == started and "is dead" not in controller.log
