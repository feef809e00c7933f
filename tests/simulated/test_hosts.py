"""Hosts that change, and hosts that only seem to have gone."""

import pytest

from ppdc_controller.control.act.phases import SETTLE
from ppdc_controller.lab.system import wait_until
from ppdc_controller.steering.pipeline import Table
from tests.support.network import MANUAL
from tests.support.simulated_rig import running


@pytest.mark.parametrize("at", ["h1", "h6"], ids=["same port", "another switch"])
def test_a_changed_host_is_let_in_only_once_replies_will_find_it(tmp_path, at):
    with running(tmp_path) as (_, network):
        (home, old_port), (switch, port) = network.hosts["h1"], network.hosts[at]
        mac, ip = bytes.fromhex("020000000505"), home.hosts.pop(old_port)[1]
        switch.hosts[port] = mac, ip

        def written(*tables):
            """When each rule of these tables that is about the host was last written."""
            return [
                since
                for each in network.switches.values()
                for (table, _, match), (_, since, _) in each.rules.items()
                if table in tables and ip in match and (table != Table.ADMIT or mac in match)
            ]

        network.do(switch.announce, port)
        [admitted] = wait_until(lambda: network.do(written, Table.ADMIT), "the host to be let in")
        # Open vSwitch goes on using its cached flows for a moment after a barrier.
        assert admitted - max(network.do(written, Table.ROUTE, Table.DELIVER)) > 0.9 * SETTLE


def test_a_host_keeps_its_address_while_its_switch_stalls(tmp_path):
    with running(tmp_path) as (rig, network):
        (home, port), (far, thief) = network.hosts["h1"], network.hosts["h6"]
        far.hosts[thief] = far.hosts[thief][0], home.hosts[port][1]

        def steal():
            home.transport.pause_reading()
            network.loop.call_later(1.5, home.transport.resume_reading)
            far.announce(thief)

        network.do(steal)
        assert rig.says("duplicate IP: refused|moved from")[0] == "duplicate IP: refused"


def test_the_limits_on_hosts_and_flows_are_warned_of(tmp_path):
    with running(tmp_path, MANUAL | {"limits": {"hosts": 6, "flows": 2}}) as (rig, network):
        assert not rig.api.get("/status")["warnings"]
        network.start_flows([("h1", "h3"), ("h2", "h5"), ("h3", "h6")])
        rig.warns(r"2 flows are tracked \(limits.flows\)")
        switch, port = network.hosts["h6"]
        switch.hosts[port] = switch.hosts[port][0], bytes([10, 0, 0, 99])
        network.do(switch.announce, port)
        rig.warns(r"too many hosts \(limits.hosts.* on s5 port")
