"""Each lasting fault is named for as long as it lasts, and no longer."""

import re
from contextlib import ExitStack, contextmanager
from unittest import mock

import pytest

from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support import faults
from tests.support.vnfs import flows, sends

HOME = ["s3", "s2"]  # a leaf and a spine; h1 and h2 are on the leaves s3 and s4


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    with faults.Rig(leaf_spine(2, 2, 1), tmp_path_factory.mktemp("rig")) as rig:
        yield rig


@contextmanager
def everything_out_of_touch(rig):
    with ExitStack() as stack:
        for switch in rig.lab.switches:
            stack.enter_context(faults.out_of_touch(switch))
        yield


def agent_answers(rig, answer, *ops):
    return mock.patch.dict(rig.proxy.faults, dict.fromkeys(ops, lambda *_: answer))


@contextmanager
def firewall_lost(rig, *ops, answer):
    with agent_answers(rig, answer, *ops):
        rig.proxy.kill(rig.proxy.started["fw1"])
        yield


@contextmanager
def no_room(rig):
    """The firewall may only run on a switch that then loses touch."""
    api = rig.controller.api
    [chain] = api.get("/chains")["chains"]
    bound = {**chain, "vnfs": [chain["vnfs"][0], {**chain["vnfs"][1], "switches": ["s2"]}]}
    api.request("PUT", "/chains/default", bound)
    with faults.out_of_touch("s2"):
        yield
    rig.whole()
    api.request("PUT", "/chains/default", chain)


FAULTS = {
    "a link down": (
        lambda rig: faults.links_down(rig.lab, ("s1", "s4")),
        r"link s1 port \d to s4 port \d is down: a port went down; check",
    ),
    "a silent link": (
        lambda rig: faults.links_silent(rig.lab, ("s1", "s4"), one_way=True),
        r"link s1 port \d to s4 port \d is down: it stopped carrying LLDP; check",
    ),
    "a host's link down": (
        lambda rig: faults.links_down(rig.lab, ("h2", "s4")),
        r"the link of 10.0.0.2 is down, on s4 port \d; check",
    ),
    "a partition": (
        lambda rig: faults.links_down(rig.lab, *faults.fabric_links(rig.lab, "s4")),
        "partitioned; no chain can be reached from s4; mend",
    ),
    "an edge switch off": (
        lambda rig: faults.switch_off(rig.lab, "s4"),
        "switch s4 disconnected; check",
    ),
    "no switch in touch": (everything_out_of_touch, "switch s1 disconnected; check"),
    "a silent agent": (
        lambda rig: agent_answers(rig, rig.proxy.HANG_UP, "list"),
        "VNF instances cannot be checked or moved: .*proxy.sock",
    ),
    "a chain that does not fit": (no_room, "chain default cannot be placed.*fw2"),
    # Last, since its switch is avoided for a minute, which is an alarm too.
    "a firewall that cannot start again": (
        lambda rig: firewall_lost(rig, "start", answer={"error": "out of memory"}),
        "fw1 .*out of memory",
    ),
}


def test_the_watch_fails_on_a_loss_that_nothing_names(rig):
    """A firewall's denial is no fault, so the status is right to stay green."""
    with (
        rig.stream("h1", "h2", port=23) as denied,
        pytest.raises(AssertionError, match="no packet arrived"),
        faults.never_green(rig.controller.api, denied, patience=0.2),
    ):
        sends(denied, 150)


@pytest.mark.parametrize("name", FAULTS)
def test_a_fault_is_named_until_it_is_over(rig, name):
    fault, cause = FAULTS[name]
    api = rig.controller.api

    def warnings():
        return api.get("/status")["warnings"]

    def is_named():
        return any(re.search(cause, each) for each in warnings())

    rig.controller.move(HOME)
    with rig.stream("h1", "h2") as stream, faults.never_green(api, stream):
        flows(stream)
        assert not warnings()
        with fault(rig):
            wait_until(is_named, f"a warning that matches {cause!r}")
            sends(stream, 100)
            assert is_named()
        rig.whole()
        flows(stream)
        wait_until(lambda: all("avoiding it" in each for each in warnings()), "them to clear")
    assert not rig.witness.skipped
