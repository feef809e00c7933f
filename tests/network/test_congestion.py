"""A line of three switches whose middle is overloaded, and an Open vSwitch that stalls."""

import os
import re
import signal
import time
from contextlib import contextmanager

import pytest

from ppdc_controller.agent.queues import OWN_VSWITCHD
from ppdc_controller.agent.system import run
from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import linear

MBIT = 1e6 / 8
TROUBLE = "is down|disconnected|partitioned|cannot be placed|lost its switch"


@pytest.fixture(scope="module")
def lab():
    with EmulatedNetwork(linear(3)) as lab:
        yield lab


@contextmanager
def limited(lab, *, lldp, queue=50):
    """s2 sends 1 Mbit/s to s3. Without `lldp`, every probe is unlucky, as a few in a row can be."""
    name = next(name for name, *ends in lab.ports() if ends == ["s2", "s3"])

    def tc(command):
        run("tc", *command.format(f"dev {name}").split())

    tc("qdisc add {} root handle 1: htb default 1")
    try:
        for number, limit in (1, queue), (2, 0):
            tc(f"class add {{}} parent 1: classid 1:{number} htb rate 1mbit")
            tc(f"qdisc add {{}} parent 1:{number} pfifo limit {limit}")
        if not lldp:
            tc("filter add {} parent 1: protocol 0x88cc u32 match u32 0 0 flowid 1:2")
        yield lambda: tc("qdisc replace {} parent 1:1 pfifo limit 0")
    finally:
        tc("qdisc del {} root")


def delivers(stream, seconds):
    """Waits for what 1 Mbit/s carries in that time."""
    due = len(stream.arrivals) + seconds * MBIT / 1514
    wait_until(lambda: len(stream.arrivals) >= due, "packets to cross the link", 30 + 2 * seconds)


@pytest.mark.long
def test_a_long_full_queue_takes_no_link_down(lab, control):
    """As under Mininet's `bw=1`. On the userspace datapath every other port loses packets too."""
    controller = control()
    with limited(lab, lldp=True, queue=1000), Stream(lab, "h1", "h2", 10 * MBIT) as stream:
        delivers(stream, 10)
        assert not re.search(TROUBLE, controller.log)


@pytest.mark.long
def test_an_overloaded_link_stays_up_across_a_restart_until_it_really_fails(lab, control):
    controller = control()
    with limited(lab, lldp=False) as cut, Stream(lab, "h1", "h2", 5 * MBIT) as stream:
        delivers(stream, 6)
        assert len(stream.arrivals) < stream.sent / 3
        controller.says("loses LLDP but delivers packets")

        controller.kill()
        controller.start()
        wait_ready(controller.api, **lab.size)
        delivers(stream, 3)
        assert not re.search(TROUBLE, controller.log)

        cut()
        controller.says("link s2 port . to s3 port . is down: it stopped carrying LLDP")
    wait_ready(controller.api, **lab.size)


@pytest.mark.long
def test_no_link_goes_down_while_open_vswitch_freezes_again_and_again(lab, control):
    if OWN_VSWITCHD not in os.environ:
        pytest.skip("only a private ovs-vswitchd may be frozen")
    controller, vswitchd = control(), int(os.environ[OWN_VSWITCHD])
    for seconds in (1.5, 1.5, 1.5, 4):
        os.kill(vswitchd, signal.SIGSTOP)
        try:
            time.sleep(seconds)
        finally:
            os.kill(vswitchd, signal.SIGCONT)
        run("ovs-appctl", "version")
    with Stream(lab, "h1", "h2", MBIT) as stream:
        delivers(stream, 2)
    assert not re.search(TROUBLE, controller.log)
