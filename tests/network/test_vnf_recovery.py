"""Real firewalls under a controller of their own: crashes, bad switches, and state left behind."""

from contextlib import contextmanager, suppress

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.topologies import leaf_spine
from tests.support.vnfs import Proxy, configuration, firewall, flows, footprint, trickle
from tests.support.wire import check_paths


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(leaf_spine(2, 3, 1), agent=agent) as lab:
        yield lab


@pytest.fixture
def proxy(lab):
    with Proxy(lab.agent) as proxy:
        yield proxy


@pytest.fixture
def disk(tmp_path):
    (folder := tmp_path / "disk").mkdir()
    run("mount", "-t", "tmpfs", "-o", "size=1m", "tmpfs", str(folder))
    yield folder
    run("umount", "--lazy", str(folder))


def elsewhere(lab, controller):
    return [next(switch for switch in lab.switches if [switch] != controller.switches())]


@pytest.mark.long
def test_without_state_transfer_connections_break(lab, control, proxy):
    controller = control(configuration(proxy.path, firewall("fw", 23, transfer_state=False)))
    with Connections(lab, "h1", "h3", 100, interval=0.3, timeout=3) as tcp:
        assert not tcp.broken
        decision = controller.move(elsewhere(lab, controller))
    assert decision["action"] == "migrate" and not decision["state_bytes"]
    assert len(tcp.broken) == 100
    with Connections(lab, "h1", "h3") as fresh:
        pass
    assert not fresh.broken


def test_state_raises_the_cost_of_a_move_and_a_failing_switch_is_avoided(lab, control, proxy):
    controller = control(configuration(proxy.path, firewall("fw", 23)))
    controller.move(["s1"])
    empty = controller.move(["s2"])["migration_cost"]
    with Connections(lab, "h1", "h3", 200, size=1, interval=60):
        wait_until(
            lambda: (
                controller.move(["s1"]) and controller.move(["s2"])["migration_cost"] > empty + 100
            ),
            "200 connections to raise the cost",
        )

    broken = f"{lab.graph.nodes['s2']['dpid']:016x}"
    proxy.faults["start"] = lambda request, forward: (
        {"error": "injected"} if request["dpid"] == broken else forward()
    )
    proxy.kill(proxy.started["fw"])
    wait_until(lambda: controller.switches() != ["s2"], "the firewall to go elsewhere")
    wait_ready(controller.api)
    check_paths(lab, controller.switches())


def test_orphans_are_collected_after_a_crash_of_the_agent_or_the_controller(lab, control, proxy):
    controller = control(configuration(proxy.path, firewall("fw", 23)))
    wait_until(lambda: len(proxy.instances()) == 1, "earlier controllers' instances to go")
    sizes = list(map(len, footprint()))

    def crash_in_a_move(process):
        def crash(request, forward):
            forward()
            process.kill()
            process.wait()
            return Proxy.HANG_UP

        proxy.once("carry", crash)
        return controller.move(elsewhere(lab, controller))

    @contextmanager
    def recovers():
        assert len(footprint()[0]) == sizes[0] + 1
        yield
        wait_until(lambda: list(map(len, footprint())) == sizes, "the orphan to go")
        wait_ready(controller.api)
        flows(udp)
        check_paths(lab, controller.switches(), [("h1", "h3")])

    with trickle(lab) as udp, trickle(lab, 23) as denied:
        assert crash_in_a_move(lab.agent.process)["action"] == "hold"
        with recovers():
            flows(udp)
            lab.agent.start()
        with pytest.raises(UnavailableError, match="no controller answers"):
            crash_in_a_move(controller.process)
        with recovers():
            flows(udp)
            controller.start()
            introduce(lab, controller.api)
    assert not denied.arrivals


def test_a_full_disk_refuses_changes_and_a_restart_adopts_a_repair(lab, disk, control, proxy):
    controller = control(configuration(proxy.path, firewall("fw", 23), state=str(disk / "db")))
    api = controller.api
    wait_until(lambda: len(proxy.instances()) == 1, "earlier controllers' instances to go")
    with suppress(OSError):
        (disk / "filler").write_bytes(bytes(2**20))
    first, edit = proxy.started["fw"], {"vnfs": [firewall("fw", 24)]}
    with pytest.raises(UnavailableError, match=r"nothing was changed.*disk is full"):
        api.request("PUT", "/chains/default", edit)
    with pytest.raises(UnavailableError, match="nothing was changed"):
        controller.move(elsewhere(lab, controller))
    controller.warns("cannot write the state file")
    assert list(proxy.instances()) == [first]

    proxy.kill(first)
    wait_until(lambda: first not in proxy.instances(), "a repair")
    wait_ready(api)
    repaired = list(proxy.instances())
    with trickle(lab, 23) as denied, Connections(lab, "h1", "h3", 50, interval=0.3) as tcp:
        controller.kill()
        controller.start()
        introduce(lab, api)
        controller.says("is not in the saved state; adopting it")
        with trickle(lab, 24) as allowed:
            flows(allowed)
        (disk / "filler").unlink()
        controller.says("the state is stored again")
    assert not tcp.broken and not denied.arrivals
    assert list(proxy.instances()) == repaired
    api.request("PUT", "/chains/default", edit)
    with trickle(lab, 24) as denied, trickle(lab, 23) as allowed:
        flows(allowed)
    assert not denied.arrivals
