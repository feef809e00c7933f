"""A planner that throws or overruns leaves the network as it was."""

import sys
from concurrent.futures import ThreadPoolExecutor

import pytest

from tests.support.simulated_rig import running, tables

# The planner raises while the file `throw` exists, and stalls while `stall` does.
LAUNCHER = """
import os, sys
from ppdc_controller.openflow import launcher

class Saboteur:
    def find_spec(self, name, *_):
        if name == "ppdc_controller.openflow.app":
            sys.meta_path.remove(self)
            import eventlet
            from ppdc_controller.control.decide import placer
            choose, sleep = placer.choose, eventlet.patcher.original("time").sleep

            def faulty(*args):
                if os.path.exists("throw"):
                    raise ZeroDivisionError("on purpose")
                while os.path.exists("stall"):
                    sleep(0.05)
                return choose(*args)

            placer.choose = faulty

sys.meta_path.insert(0, Saboteur())
sys.exit(launcher.main())
"""


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    config = {"planner": {"period": "500ms", "time_limit": "100ms"}}
    manager = sys.executable, "-c", LAUNCHER
    with running(tmp_path_factory.mktemp("planner"), config, manager) as pair:
        yield pair


def test_a_planner_that_throws_changes_nothing(shared):
    rig, network = shared
    before = rig.state(), tables(network)
    (rig.directory / "throw").touch()
    rig.says("the VNFs stay where they are: the planner failed: ZeroDivisionError")
    for request in ("POST", "/replan"), ("PUT", "/chains/default", '{"vnfs": ["a"]}'):
        status, answer = rig.call(*request)
        assert status == 503
        assert "the planner failed" in answer["error"]
    assert (rig.state(), tables(network)) == before
    (rig.directory / "throw").unlink()
    assert rig.call("POST", "/replan")[0] == 200


def test_a_planner_that_overruns_is_abandoned_while_all_else_goes_on(shared):
    rig, network = shared
    before = rig.state(), tables(network)
    (rig.directory / "stall").touch()
    with ThreadPoolExecutor(1) as pool:
        overrun = pool.submit(rig.says, "the VNFs stay where they are: the planner overran")
        assert rig.api.get("/status")["ready"]
        assert not overrun.done()
        overrun.result()
    assert (rig.state(), tables(network)) == before
    assert not any(switch.disconnections for switch in network.switches.values())
    (rig.directory / "stall").unlink()
    assert rig.call("POST", "/replan")[0] == 200
