"""Links with a bandwidth: the lab shapes them, and the controller shows how full they are."""

import time

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.network import Lab
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import linear

MBIT = 1e6 / 8


@pytest.fixture(scope="module")
def lab():
    graph = linear(3)
    graph.edges["s2", "s3"]["bandwidth"] = "2Mbit"
    with Lab(graph, bandwidth="20Mbit") as lab:
        yield lab


def test_a_link_carries_its_bandwidth(lab, control):
    control()
    vsctl("set", "Bridge", "s2", "external_ids:reconfigured=yes")
    assert run("tc", "qdisc").count("tbf") == 4
    with Stream(lab, "h1", "h2", 6 * MBIT) as stream:
        wait_until(lambda: len(stream.arrivals) > 50, "traffic")
        first, start = len(stream.arrivals), time.monotonic()
        wait_until(lambda: len(stream.arrivals) > first + 300, "more traffic")
        rate = (len(stream.arrivals) - first) * 1514 / (time.monotonic() - start)
    assert 1 < rate / MBIT < 2.3
