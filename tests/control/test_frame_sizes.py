"""Loss must not pass for a small MTU, and a healthy fabric gets few probes."""

import random
from types import SimpleNamespace

import pytest

from ppdc_controller.control import alarms, green
from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.links import link_sizes
from ppdc_controller.control.links.frame_sizes import FrameSizes
from ppdc_controller.model.config import Config
from ppdc_controller.steering.wiring import Host, Port

ENDS = Port(1, 1), Port(2, 1)


def warnings():
    return [each.message for each in alarms.present() if each.kind == "link_mtu"]


class Fabric:
    """One link, and a host at each end. `link` is what it carries from each."""

    def __init__(self, link, hosts, loss=0.0, seed=0):
        self.link, self.hosts, self.sent, self.asked = link, hosts, 0, 0
        chance, network = random.Random(seed), Network(lambda: None, Config())

        def switch(dpid):
            def emit(frame, _):
                self.sent += 1
                if len(frame) - 18 <= self.link[dpid - 1] and chance.random() >= loss:
                    token = frames.decode(frame, b"").token
                    self.sizes.links.on_marker(Port(3 - dpid, 1), token, len(frame))

            return SimpleNamespace(dpid=dpid, bridge=f"s{dpid}", emit=emit, answers=lambda: True)

        for near, far in ENDS, ENDS[::-1]:
            dpid = near.switch
            network.add_switch(switch(dpid))
            network.links.hear(near, far, 0)
            network.add_host(Host(f"10.0.0.{dpid}", f"02:00:00:00:00:0{dpid}", Port(dpid, 2)))
        transits = SimpleNamespace(of=lambda _: SimpleNamespace(floor=0))
        self.sizes = FrameSizes(network, self, transits, lambda _: False)

    def owns(self, _host, _probes, size):
        self.asked += 1
        return size <= self.hosts + 4  # as a veth does

    def replies_whole(self, _host, _peer, size):
        return size <= self.hosts

    def run(self, seconds):
        """Every warning that stood at some time."""
        seen = []
        for _ in range(seconds):
            green.clock.now += 1
            self.sizes.step()
            seen += warnings()
        return seen


@pytest.fixture(autouse=True)
def no_waiting(monkeypatch):
    monkeypatch.setattr(link_sizes, "_WAIT", 0)
    monkeypatch.setattr(green.clock, "now", 0.0)


@pytest.mark.parametrize("loss", [0.1, 0.3, 0.6, 0.9])
@pytest.mark.parametrize("mtu", [1400, 1500, 9000])
def test_a_link_that_loses_frames_of_every_size_raises_no_warning(mtu, loss):
    for seed in range(5):
        assert not Fabric((mtu, mtu), mtu, loss, seed).run(120)


@pytest.mark.parametrize("link", [(1446, 1446), (1500, 1496), (576, 9000)])
def test_the_narrower_direction_is_named_despite_some_loss(link):
    fabric = Fabric(link, 1500, loss=0.05)
    assert {each.split()[3] for each in fabric.run(20)} == {str(min(link))}


def test_the_warning_follows_links_and_hosts_as_they_change():
    fabric = Fabric((1500, 1500), 1500)
    assert not fabric.run(5)
    for link, hosts in (1500, 9000), (9000, 9000), (1500, 9000), (1500, 1500), (1496, 1500):
        fabric.link, fabric.hosts = (link, link), hosts
        fabric.run(40)
        assert len(warnings()) == (link < hosts)
        assert all(f"MTU of {hosts}. Set the hosts' MTU to {link}," in each for each in warnings())


def test_a_healthy_link_gets_a_frame_each_way_in_ten_seconds():
    fabric = Fabric((1500, 1500), 1500)
    fabric.run(1)
    fabric.sent = fabric.asked = 0
    fabric.run(100)
    assert 0 < fabric.sent <= 20 and 0 < fabric.asked <= 4
