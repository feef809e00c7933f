"""Links with a bandwidth: the lab shapes them, and the controller shows how full they are."""

import re
import time

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.topologies import linear
from tests.support.network import MANUAL

MBIT = 1e6 / 8


@pytest.fixture(scope="module")
def lab():
    graph = linear(3)
    graph.edges["s2", "s3"]["bandwidth"] = "2Mbit"
    with EmulatedNetwork(graph, bandwidth="20Mbit") as lab:
        yield lab


def carried(stream):
    """Mbit/s, over 200 frames."""
    first, start = len(stream.arrivals), time.monotonic()
    wait_until(lambda: len(stream.arrivals) > first + 200, "traffic")
    return (len(stream.arrivals) - first) * 1514 / (time.monotonic() - start) / MBIT


def test_a_full_link_is_named_with_its_cure_until_it_empties(lab, control):
    def warnings():
        return controller.api.get("/status")["warnings"]

    def congested():
        links = controller.api.get("/links")["links"]
        return {(x["source"], x["target"]): x for x in links if x["congested"]}

    controller = control()
    vsctl("set", "Bridge", "s2", "external_ids:reconfigured=yes")
    assert run("tc", "qdisc").count("tbf") == 4
    with Stream(lab, "h1", "h2", 6 * MBIT) as stream:
        # A stall of the switch or the receiver skews the reading that it falls on.
        wait_until(lambda: 1 < carried(stream) < 2.3, "the link's rate")
        said = r"congestion: link s2 to s3 queues for \d+ ms at [12]\.\d+ Mbit.*fabric\.bandwidth"
        wait_until(lambda: [bool(re.match(said, x)) for x in warnings()] == [True], "one warning")
        [link] = wait_until(congested, "the link to be marked").values()
        assert link["utilization"] is None
        wait_until(
            lambda: any(0.05 < x["queue_seconds"] < 0.2 for x in congested().values()),
            "the queue's length, of 16 frames in 97 ms",
        )
        controller.reload(MANUAL | {"links": [{"between": ["s3", "s2"], "bandwidth": "2Mbit"}]})
        full = "ppdc_link_utilization_max_ratio"
        wait_until(lambda: 0.9 < controller.metrics()[full] < 1.1, "the utilisation")
        assert controller.metrics()["ppdc_links_congested"] == 1
        wait_until(lambda: "% of its bandwidth" in str(warnings()), "the share in the warning")
        edges = controller.api.get("/topology")["links"]
        assert [x["bandwidth"] for x in edges if "bandwidth" in x] == [2 * MBIT]
    wait_until(lambda: not congested(), "the warning to clear")
    assert controller.log.count("congestion: ") == 1
