"""What a large fabric needs: little work on the event loop, no garbage, and patience."""

import gc
import json
import pickle
import weakref

import pytest

from ppdc_controller.control import green
from ppdc_controller.control.fabric.switch import PortState
from ppdc_controller.control.hosts.prober import Prober
from ppdc_controller.control.state import encoding
from ppdc_controller.control.state.saved import Saved, SavedWiring
from ppdc_controller.steering.classify import class_id
from ppdc_controller.steering.wiring import Host, Link, Port
from tests.support.in_process import HOSTS, InProcess, firewall

NEW_HOST = Host("10.0.0.2", "02:01:00:00:00:02", Port(2, 3))


@pytest.fixture
def world(monkeypatch):
    world = InProcess(monkeypatch, [firewall("web", 80), firewall("mail", 25)])
    world.connect().settle()
    return world


def test_a_snapshot_makes_its_graph_late_but_as_the_network_was(world):
    world.network.add_host(NEW_HOST)
    snapshot = world.placer.snapshot()
    world.network.remove_host(NEW_HOST)
    assert "graph" not in vars(snapshot.map)
    assert list(snapshot.graph[NEW_HOST.ip]) == ["s2"]
    assert NEW_HOST.ip not in world.placer.snapshot().graph
    sent = pickle.loads(pickle.dumps(snapshot.map))
    assert "graph" not in vars(sent)
    assert list(sent.graph.edges(data=True)) == list(snapshot.graph.edges(data=True))


def test_an_old_graph_is_freed_without_a_collection(world):
    world.network.touch()
    gc.disable()
    try:
        graph = weakref.ref(world.placer.snapshot().graph)
        assert (len(graph().edges), graph().degree["s1"]) == (6, 3)
        world.placer.snapshot().fabric()
        world.network.add_host(NEW_HOST)
        world.placer.snapshot().fabric()
        assert graph() is None
    finally:
        gc.enable()


def test_a_chains_rate_is_the_sum_of_its_flows(world):
    web, rates = class_id(world.file.chains[0], False), world.controller.rates
    src, dst = (host.ip for host in HOSTS)
    flows = {(web, src, dst): 600, (web, src, ""): 60, (12345, src, dst): 6}
    for dpid in 1, 99:  # the second has left
        rates.update(dpid, dict.fromkeys(flows, 0), 0, 0)
        rates.update(dpid, flows, 6, 6)
    snapshot = world.placer.snapshot()
    assert snapshot.chain_rates() == {"web": 110, "mail": 0}
    assert sum(flow.rate for flow in snapshot.flows()) == 110


def test_the_stored_ports_follow_the_switches(world):
    def stored():
        world.controller.recorder.record()
        return dict(world.stored().ports).get(Port(2, 3))

    ports = world.switches[2].ports
    assert stored() == ports[3].mac
    ports[3] = PortState("p3", "another", True)
    assert stored() == "another"
    state = ports.pop(3)
    world.controller.sessions.port_changed(world.switches[2], 3)
    ports[3] = state
    assert stored() == "another"
    del ports[3]
    world.controller.sessions.port_changed(world.switches[2], 3)
    assert stored() is None


@pytest.mark.parametrize("count", [0, 1, 1000, 2001])
def test_long_sections_are_written_in_pieces_as_the_same_text(count):
    ports = [Port(2**64 - 1 - n, n) for n in range(count)]
    hosts = [Host(f"2001:db8::{n + 1:x}", "02:00:00:00:00:01", at) for n, at in enumerate(ports)]
    saved = Saved(
        hosts=hosts,
        ports=[(port, "02:00:00:00:00:02") for port in ports],
        next_hops=[(host.ip, host.interface) for host in hosts],
        fabric=SavedWiring(
            switches=[port.switch for port in ports],
            links=[Link(ports[0], port, 0.1) for port in ports],
        ),
    )
    for section, value in saved.model_dump(mode="json").items():
        assert encoding.dump(saved, section).split(", ") == json.dumps(value).split(", ")


def test_a_restart_waits_for_as_long_as_links_keep_coming_back(world):
    cables, placed = world.network.links.pairs(), dict(world.reconciler.deployment.instances)
    world.start()
    for switch in world.switches.values():
        world.reconciler.adopt(switch)
        world.network.add_switch(switch)
    for a, b in cables:  # the last after 18 s, when one that stays away would be given up
        world.run(4.5)
        assert not world.controller.life_cycle.in_service
        world.network.links.hear(a, b, world.now)
        world.network.links.hear(b, a, world.now)
        world.network.rewired()
    world.run(1)
    assert world.controller.life_cycle.in_service
    assert world.reconciler.deployment.instances == placed


def test_a_restart_waits_longer_for_a_switch_that_is_being_read_but_not_for_ever(
    world, monkeypatch
):
    world.start()
    *others, slow = world.switches.values()
    for switch in others:
        world.reconciler.adopt(switch)
        world.network.add_switch(switch)
    answer = green.OneShot()
    monkeypatch.setattr(world.reconciler, "adopt", lambda _: answer.wait())
    world.controller.sessions.switch_up(slow)
    try:
        for seconds, is_served in (0, False), (50, False), (15, True):
            world.now += seconds
            world.run(0.5)
            assert world.controller.life_cycle.in_service == is_served
    finally:
        slow.connected = False
        answer.send()
        green.spawn(lambda: None).wait()
    assert not world.network.joining


@pytest.mark.parametrize(("joining", "is_served"), [(1, True), (1000, False)])
def test_a_pause_in_discovery_does_not_end_it_in_a_large_fabric(monkeypatch, joining, is_served):
    world = InProcess(monkeypatch, [firewall("web", 80)]).connect()
    world.network.joining = joining
    world.run(4)
    assert world.controller.life_cycle.in_service == is_served
    world.run(7)
    assert world.controller.life_cycle.in_service


@pytest.mark.parametrize("is_there", [True, False], ids=["late", "gone"])
def test_only_a_host_that_is_silent_once_its_switch_has_caught_up_is_sought(
    world, monkeypatch, is_there
):
    hosts, probed, sought = world.controller.edge.hosts, set(), []
    monkeypatch.setattr(green, "clock", green.TimeoutClock())
    monkeypatch.setattr(Prober, "emit_to_all", lambda _, frame, but: sought.append(frame))
    for host in HOSTS:
        switch = world.switches[host.port.switch]
        switch.emit = lambda *_, host=host: probed.add(host)
        switch.answers = lambda host=host: is_there and hosts.claim(host, None, answered=True)
    while len(probed) < len(HOSTS):
        world.now += 0.5
        hosts.tick(world.now)
    green.clock.now += 1
    hosts.tick(world.now)
    while hosts._inquiries:
        world.pause()
    assert (len(sought), world.network.silent) == ((0, set()) if is_there else (2, set(HOSTS)))
