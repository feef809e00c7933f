"""The controller's own backlog is not taken for the network's silence, and is not added to."""

import time
from types import SimpleNamespace
from unittest.mock import Mock

import pytest

from ppdc_controller.control import green
from ppdc_controller.control.hosts.hosts import Hosts
from ppdc_controller.control.links.link_monitor import LinkMonitor
from ppdc_controller.control.traffic.counters import Counters
from ppdc_controller.control.traffic.rates import Rates
from ppdc_controller.steering.wiring import Host, Port
from tests.support.bare_network import network_of


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(green, "clock", green.TimeoutClock())
    return green.clock


def test_a_host_is_searched_for_only_once_its_answer_could_have_been_read(clock):
    network, prober = network_of(1), Mock()
    network.add_host(Host("10.0.0.1", "02:00:00:00:01:01", Port(1, 1)))
    hosts = Hosts(network, 10, prober)
    seconds = (time.monotonic() + step for step in range(1, 100))
    for _ in range(20):
        hosts.tick(next(seconds))
    assert prober.emit.called
    assert not prober.emit_to_all.called
    clock.now += 1
    prober.owns.return_value = False
    hosts.tick(next(seconds))
    green.wait_for(lambda: not hosts._inquiries)
    assert prober.emit_to_all.call_count == 1


@pytest.mark.parametrize("in_service", [False, True])
@pytest.mark.parametrize("behind", [False, True])
def test_probes_and_checks_wait_only_for_a_backlog_at_the_start(clock, in_service, behind):
    network, clock.is_behind = network_of(1), behind
    monitor = LinkMonitor(network, SimpleNamespace(in_service=in_service), Mock(), Mock())
    checks = monitor.discovery._checks = Mock()
    monitor.probe(network.switches[1])
    monitor.tick()
    assert network.switches[1].emit.called == checks.tick.called == (in_service or not behind)


@pytest.mark.parametrize(("switches", "seconds"), [(20, 1), (320, 1), (720, 2.25)])
def test_polls_slow_down_only_beyond_320_switches(switches, seconds):
    assert Counters(network_of(switches), Rates(), 10).interval() == seconds
