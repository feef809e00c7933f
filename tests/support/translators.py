"""The rig's hosts around a NAT or a balancer, which the fabric would answer ARP for."""

import select
import socket

from ppdc_controller.agent.system import batch, run
from ppdc_controller.model.vnf_type import FABRIC_MAC
from ppdc_controller.vnf.timeouts import stretched
from tests.support.agent_rig import B2, MACS, A, B

PUBLIC, SERVICE = "10.9.0.101", "10.9.0.100"
NAT = {"type": "nat", "address": PUBLIC}
BALANCER = {"type": "balancer", "address": SERVICE, "backends": [B, B2]}


def steer(rig, there, back=None):
    """Requests pass `there`, and replies `back`. Only FABRIC_MAC is rewritten on delivery."""
    back = back or there
    rules = ["arp,in_port=1,actions=2", "arp,in_port=2,actions=1"]
    for kind in ("ip", "ipv6"):
        rules += [f"{kind},in_port=1,actions={there[0]}", f"{kind},in_port=2,actions={back[1]}"]
    rules += [f"in_port={there[1]},actions=2", f"in_port={back[0]},actions=1"]
    rules += [
        f"priority=40000,in_port={there[1]},dl_dst={FABRIC_MAC},actions=mod_dl_dst:{MACS[1]},2"
    ]
    run("ovs-ofctl", "--bundle", "replace-flows", "rig", "-", stdin="\n".join(rules))
    run("ovs-appctl", "revalidator/purge")
    for host, address in ((A, SERVICE), (B, PUBLIC)):
        with rig.hosts[host].entered():
            batch("ip", [f"neigh replace {address} lladdr {FABRIC_MAC} dev ingress"])


def listen(rig, stack, address, port=80):
    listener = rig.socket(stack, address, port=port)
    listener.listen(64)
    return listener


def call(rig, stack, listeners, address=SERVICE):
    """A connection to whichever of the listeners gets it."""
    client = rig.socket(stack, A)
    client.settimeout(stretched(10))
    client.connect((address, listeners[0].getsockname()[1]))
    [ready], _, _ = select.select(listeners, [], [], stretched(5))
    server = stack.enter_context(ready.accept()[0])
    server.settimeout(stretched(5))
    return client, server


def backend(connection):
    return connection[1].getsockname()[0]


def udp_pair(rig, stack, port=0):
    return [rig.socket(stack, A, socket.SOCK_DGRAM), rig.socket(stack, B, socket.SOCK_DGRAM, port)]
