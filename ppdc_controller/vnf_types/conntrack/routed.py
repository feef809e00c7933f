"""The base of types that need the IP layer, since a stock kernel has no NAT on a bridge.

Routing would replace a frame's MAC addresses, by which the fabric delivers it. So they are noted
on arrival, and routes lead into an inner veth pair, at whose far end rules put them back and send
the frame out. Only rules join that pair to the ports, so a flushed ruleset closes the instance.
"""

from ppdc_controller.agent import system
from ppdc_controller.agent.runtime.plane import Keys
from ppdc_controller.model.vnf_type import FABRIC_MAC, INSIDE, PROBE_TYPE
from ppdc_controller.vnf_types.conntrack.plane import TrackingPlane
from ppdc_controller.vnf_types.conntrack.rules import (
    NOTICE_TYPE,
    SOURCE_ROLE,
    TARGET_ROLE,
    Notice,
    dynamic,
)

_TOWARD = {"ingress": "to_ingress", "egress": "to_egress"}  # the inner pair: where routes lead
OTHER_PORT = dict(zip(INSIDE, reversed(INSIDE), strict=True))
_INNER_MACS = {"ingress": "02:70:70:64:63:02", "egress": "02:70:70:64:63:03"}
_NEXT_HOP = "169.254.0.1"  # never asked for; without one, each destination takes a neighbour entry


def digest_of(fields: str) -> str:
    """A mark that stands for these fields in every instance. It is never 0."""
    return f"jhash {fields} mod 0xffffffff seed 1 offset 1"


# MAC addresses are kept by a digest of themselves, which is the packet's mark. One IP address
# may come with several, as when a packet passes both before and after a router.
MAC_MAPS = f"""map destinations {{ type mark : ether_addr; {dynamic("2s")} }}
    map sources {{ type mark : ether_addr; {dynamic("2s")} }}"""
NOTE_MACS = (
    f"meta mark set {digest_of('ether daddr . ether saddr')} "
    "update @destinations { meta mark : ether daddr } update @sources { meta mark : ether saddr }"
)
RESTORE_MACS = f"""ether daddr set {FABRIC_MAC} ether saddr set {FABRIC_MAC}
    ether daddr set meta mark map @destinations ether saddr set meta mark map @sources"""


def unchanged(port: str) -> str:
    """The statement that passes on a frame that entered by `port`, behind all earlier ones."""
    return f'fwd to "{_TOWARD[OTHER_PORT[port]]}"'


class RoutedPlane(TrackingPlane[Keys]):
    """Routes IPv4 from each port to the other, and keeps each frame's MAC addresses.

    Requests enter by `ingress` and replies by `egress`. A subclass's `ruleset` may add rules to
    these chains of `table netdev wire`:

    - `enter_ingress` and `enter_egress`, after which IPv4 is routed and the rest is dropped;
    - `notice`, for the agent's frames;
    - `leave`, which a routed frame passes once its MAC addresses are back.

    A packet whose mark was replaced gets FABRIC_MAC for both. The instance sends none of its own.
    """

    def build(self) -> None:
        for interface in ("all", "default", *INSIDE):
            system.sysctl(f"ipv4/conf/{interface}/rp_filter", 0)
        system.sysctl("ipv4/ip_forward", 1)
        system.sysctl("ipv4/ip_forward_update_priority", 0)
        back, onward = (f"{_TOWARD[port]} address {_INNER_MACS[port]}" for port in INSIDE)
        lines = ["link set lo up", f"link add {back} type veth peer name {onward}"]
        lines += [f"link set {name} arp off up" for name in (*_TOWARD.values(), *INSIDE)]
        system.batch(
            "ip",
            [
                *lines,
                f"route add default via {_NEXT_HOP} dev to_egress onlink",
                f"route add default via {_NEXT_HOP} dev to_ingress onlink table 100",
                "rule add pref 1000 iif egress lookup 100",
            ],
        )
        for name in INSIDE:
            system.disable_offloads(name)  # the userspace datapath finishes no checksums
        system.run("nft", "-f", "-", stdin=_wire() + self.ruleset())
        self.prepare()


def _wire() -> str:
    roles = ", ".join(each.value for each in (Notice.SOURCE, Notice.TARGET, Notice.ALONE))
    return f"""table netdev wire {{
        {MAC_MAPS}
        set source {{ type iface_type; flags dynamic; size 64; }}
        set target {{ type iface_type; flags dynamic; size 64; }}
        chain notice {{
            ether daddr {{ {roles} }} delete @source {{ meta iiftype }}
            ether daddr {{ {roles} }} delete @target {{ meta iiftype }}
            ether daddr {Notice.SOURCE.value} add @source {{ meta iiftype }}
            ether daddr {Notice.TARGET.value} add @target {{ meta iiftype }}
        }}
        chain leave {{ }}
        chain restore {{
            {RESTORE_MACS}
            goto leave
        }}
        {"".join(map(_port_chains, INSIDE))}
    }}
    table ip own {{ chain output {{ type filter hook output priority 0; policy drop; }}; }}\n"""


def _port_chains(port: str) -> str:
    # What is sent into one end of the inner pair arrives at the other.
    return f"""chain enter_{port} {{ }}
        chain from_{port} {{
            type filter hook ingress device "{port}" priority 0; policy drop;
            ether type {PROBE_TYPE} {unchanged(port)}
            ether type {NOTICE_TYPE} goto notice
            meta priority set 0:0
            meta iiftype @source meta priority set 0:{SOURCE_ROLE}
            meta iiftype @target meta priority set 0:{TARGET_ROLE}
            jump enter_{port}
            meta protocol ip {NOTE_MACS} meta pkttype set host accept
        }}
        chain to_{port} {{
            type filter hook ingress device "{_TOWARD[OTHER_PORT[port]]}" priority 0; policy drop;
            ether saddr {_INNER_MACS[port]} jump restore
            meta mark set 0 fwd to "{port}"
        }}\n"""
