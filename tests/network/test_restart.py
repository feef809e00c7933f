"""A controller that is killed, or that outlives its network."""

import threading
from contextlib import contextmanager

import pytest

from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.topologies import leaf_spine
from tests.support import faults
from tests.support.network import MANUAL, Controller
from tests.support.vnfs import Proxy, configuration, firewall, flows, sends
from tests.support.wire import check_journey, check_paths

WEB = {"match": {"protocol": "udp", "dst_port": 80}, "vnfs": ["cache"]}


@contextmanager
def undisturbed(rig):
    """No packet is lost or skips a firewall, and no tracked connection breaks."""
    with rig.stream("h1", "h3") as udp, Connections(rig.lab, "h2", "h1", 5) as tcp:
        flows(udp)
        yield udp
        flows(udp)
    assert not faults.lost(udp) and not tcp.broken
    assert rig.witness.delivered and not rig.witness.skipped


def memory(controller):
    """All that must outlast a restart."""
    get = controller.api.get
    hosts = {(n["id"], n["mac"], n["port"]) for n in get("/topology")["nodes"] if "mac" in n}
    placement, pinned = get("/placement")["placement"], get("/status")["pinned"]
    return placement, pinned, get("/chains"), hosts, get("/decisions")


class TestKill:
    @pytest.fixture(scope="class")
    @classmethod
    def rig(cls, tmp_path_factory):
        # A pair's first ARP request, a broadcast, needs the controller.
        folder = tmp_path_factory.mktemp("rig")
        with faults.Rig(leaf_spine(2, 4, 1), folder, static_arp=True) as rig:
            yield rig

    def test_nothing_is_lost_forgotten_or_rewritten(self, rig):
        controller = rig.controller
        controller.move(["s2", "s4"])
        controller.api.request("PUT", "/chains/web?before=default", WEB)
        before, instances = memory(controller), rig.proxy.instances().keys()
        assert before[1] and len(before[3]) == 4  # h4 stays silent, so it has to be remembered
        with undisturbed(rig) as udp, faults.rewrites(rig.lab) as rewritten:
            controller.kill()
            controller.start()
            rig.whole()
            sends(udp, 120)  # past a drain, a health check and an audit
        assert not rewritten
        assert memory(controller) == before and rig.proxy.instances().keys() == instances
        controller.api.request("DELETE", "/chains/web")

    def test_nothing_changes_while_a_switch_is_slow_to_reconnect(self, rig):
        controller = rig.controller
        before = memory(controller)
        with undisturbed(rig) as udp, faults.rewrites(rig.lab) as rewritten:
            controller.kill()
            with faults.out_of_touch("s2"):
                controller.start()
                wait_until(lambda: controller.api.get("/status")["links"] == 4, "the others")
                sends(udp, 200)  # longer than a new fabric has to be quiet
                assert controller.api.get("/status")["reason"] == "discovering the fabric"
            rig.whole()
        assert not rewritten and memory(controller) == before

    @pytest.mark.parametrize(
        "moment",
        [
            pytest.param("start", marks=pytest.mark.long),
            "carry",
            "flip",
            "finish",
            pytest.param("stop", marks=pytest.mark.long),
        ],
    )
    def test_in_a_move(self, rig, moment):
        controller, proxy = rig.controller, rig.proxy
        old = controller.switches()
        new = ["s1", "s5"] if old[0] == "s2" else ["s2", "s4"]
        op = "carry" if moment == "flip" else moment
        usual = proxy.faults.get(op, lambda _, forward: forward())

        victim = controller.process  # a late request must not kill its successor

        def kill_in_the_flip(rules):
            while faults.ofctl("dump-flows", new[0], "--no-stats", "table=4") == rules:
                if victim.poll() is not None:
                    return
            victim.kill()

        def kill(request, forward):
            answer = usual(request, forward)
            if moment != "flip":
                victim.kill()
                victim.wait()
                return Proxy.HANG_UP
            rules = faults.ofctl("dump-flows", new[0], "--no-stats", "table=4")
            threading.Thread(target=kill_in_the_flip, args=(rules,), daemon=True).start()
            return answer

        with undisturbed(rig):
            proxy.faults[op] = kill
            with pytest.raises(UnavailableError, match="no controller answers"):
                controller.move(new)
            controller.kill()
            proxy.faults[op] = usual
            controller.start()
            rig.whole()
            wait_until(lambda: len(proxy.instances()) == 2, "the orphans to go")
        switches = controller.switches()
        assert switches == (old if moment in ("start", "carry") else new)
        check_journey(rig.lab, ["h1", *switches, "h4"])


def test_state_from_another_network_does_no_harm(tmp_path):
    agent = tmp_path / "agent.sock"
    config = configuration(agent, firewall("fw", 23), "nat", state="state.db")

    @contextmanager
    def network(graph):
        with (
            EmulatedNetwork(graph, agent=AgentProcess(agent)) as lab,
            Controller(tmp_path, config) as control,
        ):
            wait_ready(control.api, hosts=0, **lab.size)
            introduce(lab, control.api)
            check_paths(lab, control.switches())
            yield control
            control.kill()

    with network(leaf_spine(2, 3, 1)) as controller:
        controller.move(["s5", "s1"])
    with network(leaf_spine(2, 3, 1)) as controller:  # built again: every MAC address is new
        assert controller.switches() == ["s5", "s1"] and controller.api.get("/status")["pinned"]
    # The same dpids, and hosts on the ports that the firewall had.
    with network(leaf_spine(3, 2, 3)) as controller:
        assert "are for another network" in controller.log
        assert not controller.api.get("/status")["pinned"]


def test_a_lab_stops_under_a_live_controller(tmp_path):
    with Controller(tmp_path, MANUAL) as controller:
        with EmulatedNetwork(leaf_spine(2, 4, 2)) as lab:
            introduce(lab, controller.api)
            before = controller.switches()
            seen = len(controller.log)
        wait_until(lambda: not controller.api.get("/status")["switches"], "the switches to go")
        lines = controller.log[seen:].splitlines()
        assert len(lines) <= 3 and not any("decision" in line for line in lines), lines
        with EmulatedNetwork(leaf_spine(2, 4, 2)) as lab:
            introduce(lab, controller.api)
            assert controller.switches() == before
            check_paths(lab, before, [("h1", "h8"), ("h7", "h2")])
