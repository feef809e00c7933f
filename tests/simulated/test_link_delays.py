"""A real controller times simulated links, and tells a slow switch from a full link."""

import time

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from tests.support.network import MANUAL
from tests.support.simulated import Simulation
from tests.support.simulated_rig import Rig, running, tables


def hold_up(network, switch, method, seconds):
    prompt = getattr(switch, method)
    setattr(switch, method, lambda *args: network.loop.call_later(seconds, prompt, *args))


def test_the_first_placement_has_the_delays_and_a_restart_keeps_them(tmp_path):
    config = MANUAL | {
        "chains": [{"vnfs": ["f1"]}],
        "fabric": {"weights": "delay"},
        "links": [{"between": ["s1", "s3"], "weight": 77}],
        "state": "state.db",
    }

    def weights():
        return {x["source"] + x["target"]: x["weight"] for x in rig.api.get("/links")["links"]}

    with (
        Rig(tmp_path, config) as rig,
        Simulation(leaf_spine(2, 3, 2), rig.address[1]) as network,
    ):
        for name, switch in network.switches.items():  # a link's delay is the mean of its ends'
            hold_up(network, switch, "receive", 0.06 if name == "s1" else 0.02)
        wait_ready(rig.api, **network.size)
        first = weights()
        assert rig.log.index("timed 6 links") < rig.log.index("decision 1")
        assert first["s1s3"] == 77 and 38 < first["s1s4"] == first["s1s5"] < 45
        assert 18 < first["s2s3"] == first["s2s4"] == first["s2s5"] < 25
        network.announce()
        wait_ready(rig.api, hosts=len(network.hosts))
        before = tables(network)
        rig.kill()
        rig.start()
        wait_ready(rig.api, **network.size)
        assert (weights(), tables(network)) == (first, before)


def test_of_busy_links_only_the_one_that_is_late_itself_is_congested(tmp_path):
    def congested():
        links = rig.api.get("/links")["links"]
        return {x["target"] for x in links if x["congested"]}

    with running(tmp_path) as (rig, network):
        for switch in network.switches.values():
            switch.load = 1e6
        hold_up(network, network.switches["s3"], "send", 0.04)  # all that it says is late
        hold_up(network, network.switches["s4"], "receive", 0.04)
        wait_until(congested, "congestion")
        until = time.monotonic() + 2  # for the checks of s3's links, which began as early
        while time.monotonic() < until:
            assert congested() == {"s4"}
            time.sleep(0.2)
