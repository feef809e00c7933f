"""A program that routes between two interfaces with addresses, as any Linux router does."""

import time
from pathlib import Path

from ppdc_controller.agent import system
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.vnf_type import INSIDE
from ppdc_controller.vnf_types.command import next_hops
from ppdc_controller.vnf_types.command.kernel_state import KernelStatePlane
from ppdc_controller.vnf_types.command.next_hops import LINKS, OWN_HOP_MAC, Family

_FORWARDING = {4: "ipv4/ip_forward", 6: "ipv6/conf/all/forwarding"}
_BACK, _OWN = 100, 101  # routing tables


class RouterPlane(KernelStatePlane):
    """The namespace is the program's alone: the next hops, with our rules, are in the outer one.

    Forwarding is the program's to turn on. If it were on from the start, traffic could pass
    before the program had loaded its rules.
    """

    has_outer_namespace = True

    def build_outer(self) -> None:
        next_hops.build()

    def build(self) -> None:
        super().build()
        for interface in ("all", "default", *INSIDE):
            system.sysctl(f"ipv4/conf/{interface}/rp_filter", 0)
        system.batch("ip", [f"link set {port} address {LINKS[port].mac}" for port in INSIDE])
        for family in next_hops.families():
            system.sysctl(_FORWARDING[family.version], 0)  # it may be inherited from the machine
            family.configure(INSIDE, _routes(family))

    def probe(self, vnf: RunningVnf, timeout: float) -> None:
        deadline = time.monotonic() + timeout
        while not _forwards(vnf):
            if time.monotonic() > deadline:
                raise UnavailableError(
                    f"{vnf.id} did not turn forwarding on in {timeout:g} s: once its rules are "
                    "loaded, a router's program must set net.ipv4.ip_forward=1"
                )
            vnf.sandbox.ended(0.01)
        super().probe(vnf, timeout)


def _forwards(vnf: RunningVnf) -> bool:
    vnf.require_healthy()
    with vnf.sandbox.entered():
        switches = (Path("/proc/sys/net", name) for name in _FORWARDING.values())
        return any(each.exists() and int(each.read_text()) for each in switches)


def _routes(family: Family) -> list[str]:
    """What enters by one interface leaves by the other, unless the program adds a route for it."""
    back, onward = (family.gateway(port) for port in INSIDE)
    own = family.own_hop()
    lines = [f"address add {family.router(port)} dev {port}" for port in INSIDE]
    # The machine's limit on neighbours does not apply to permanent ones.
    lines += [
        f"neigh add {family.gateway(port)} lladdr {LINKS[port].gateway_mac} dev {port}"
        for port in INSIDE
    ]
    return [
        *lines,
        f"neigh add {own} lladdr {OWN_HOP_MAC} dev ingress",
        f"route add default via {onward} dev egress",
        f"route add default via {back} dev ingress table {_BACK}",
        f"route add default via {own} dev ingress table {_OWN}",
        "rule add pref 32000 lookup main suppress_prefixlength 0",
        f"rule add pref 32001 iif egress lookup {_BACK}",
        f"rule add pref 32002 iif lo lookup {_OWN}",
    ]
