"""What `ppdc trace` says of flows that pass a gateway or are dropped."""

import socket

import pytest

from ppdc_controller.lab.controller import wait_ready
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.errors import InputError
from ppdc_controller.steering.pipeline import Table
from tests.support.simulated_rig import running

OUTSIDE = "198.51.100.7"


def use_gateway(rig, network, host="h1", gateway="h6"):
    """Reports what the switches would of one packet to the outside, and of its reply."""
    (near, near_port), (far, far_port) = network.hosts[host], network.hosts[gateway]
    (mac, ip), gateway_mac = near.hosts[near_port], far.hosts[far_port][0]
    header, outside = b"\x08\x00\x45" + bytes(11), socket.inet_aton(OUTSIDE)
    network.do(near.packet_in, 1, gateway_mac + mac + header + ip + outside, Table.ROUTE)
    network.do(far.packet_in, far_port, mac + gateway_mac + header + outside + ip)
    rig.says("is a gateway")
    wait_ready(rig.api)


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    with running(tmp_path_factory.mktemp("trace")) as (rig, network):
        with pytest.raises(InputError, match="behind a gateway"):
            rig.api.get("/trace", src="10.0.0.1", dst=OUTSIDE)
        use_gateway(rig, network)
        yield rig


def test_an_outside_address_is_traced_to_its_gateway(shared):
    direct = shared.api.get("/trace", src="10.0.0.1", dst="10.0.0.6")
    out = wait_until(lambda: shared.api.get("/trace", src="10.0.0.1", dst=OUTSIDE), "the gateway")
    assert (out["via"], out["switches"], out["dropped"]) == ("10.0.0.6", direct["switches"], None)
    back = shared.api.get("/trace", src=OUTSIDE, dst="10.0.0.1")
    assert (back["via"], back["switches"][0], back["switches"][-1]) == ("10.0.0.6", "s5", "s3")
    routed = shared.api.get("/trace", src="10.0.0.1", dst="10.0.0.2", via="10.0.0.6")
    assert routed["switches"] == direct["switches"] and direct["via"] is None


@pytest.mark.parametrize(
    ("src", "dst", "why"),
    [
        ("10.0.0.1", "255.255.255.255", "broadcast"),
        ("10.0.0.1", "239.1.2.3", "multicast is not forwarded"),
        ("fd00::1", "fd00::2", "fabric.ipv6"),
    ],
)
def test_a_flow_that_the_edge_drops_is_explained(shared, src, dst, why):
    found = shared.api.get("/trace", src=src, dst=dst)
    assert why in found["dropped"] and not found["switches"]
