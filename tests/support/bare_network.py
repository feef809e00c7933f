"""A network of mock switches, each with one port and no links."""

from unittest.mock import Mock

from ppdc_controller.control.fabric.network import Network
from ppdc_controller.control.fabric.switch import PortState
from ppdc_controller.model.config import Config


def network_of(switches):
    network = Network(lambda: None, Config())
    for dpid in range(1, switches + 1):
        ports = {1: PortState("eth1", "02:00:00:00:00:01", True)}
        network.add_switch(Mock(dpid=dpid, bridge=f"s{dpid}", ports=ports))
    return network
