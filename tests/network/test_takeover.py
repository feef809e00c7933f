"""A firewall with a standby, through faults, judged by the hosts."""

from contextlib import ExitStack

import pytest

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.faults import switch_off
from tests.support.service_load import ServiceLoad
from tests.support.vnfs import Proxy, configuration, firewall


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(leaf_spine(3, 2, 1), agent=agent) as lab:
        yield lab


def protected(controller):
    """The firewall's instance and its standby, once that is in step."""

    def is_in_step():
        found[:] = controller.api.get("/vnfs")["vnfs"]
        return [each["standby"] for each in found] == [None, "in_step"]

    found = []
    wait_until(is_in_step, "a standby that is in step")
    return found


@pytest.mark.long
def test_connections_outlast_kills_a_move_a_restart_and_a_stopped_switch(lab, control, tmp_path):
    fw = firewall("fw", 23, standby=True, switches=["s1", "s2", "s3"])
    outages = []
    with Proxy(lab.agent) as proxy:
        controller = control(configuration(proxy.path, fw, state=str(tmp_path / "db")))
        with ServiceLoad(lab, "h1", "h2", denied=23) as load:

            def takes_over(fault):
                active, standby = protected(controller)
                mark = load.mark()
                fault(active)
                wait_until(lambda: controller.switches() == [standby["switch"]], "the takeover")
                outages.append(load.outage(mark))
                assert protected(controller)[0]["id"] == standby["id"]

            def kill(active):
                proxy.kill(active["id"])

            for _ in range(3):
                takes_over(kill)
            controller.move([protected(controller)[1]["switch"]])
            takes_over(kill)
            before = [each["id"] for each in protected(controller)]
            controller.kill()
            controller.start()
            introduce(lab, controller.api)
            assert [each["id"] for each in protected(controller)] == before
            takes_over(kill)
            with ExitStack() as off:
                takes_over(lambda active: off.enter_context(switch_off(lab, active["switch"])))
            assert "ppdc_vnf_info" in str(controller.metrics())
        assert not load.broken and not load.leaked
    print("outages in seconds:", outages)
