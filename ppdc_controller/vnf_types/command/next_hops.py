"""A router's two neighbours, in a namespace between the switch and the program.

The fabric delivers a frame by its MAC addresses, which routing replaces. So they are noted on the
way in and put back on the way out. A packet's mark does not cross into another namespace, so the
packet is recognised by its IP addresses and its TTL. The TTL tells apart the two passes of one that
meets the chain both before and after a gateway.
"""

from collections.abc import Iterable
from typing import NamedTuple

from ppdc_controller.agent import system
from ppdc_controller.agent.runtime.sandbox import TOWARD_PROGRAM
from ppdc_controller.model.vnf_type import INSIDE, PROBE_TYPE
from ppdc_controller.vnf_types.conntrack.routed import (
    MAC_MAPS,
    NOTE_MACS,
    OTHER_PORT,
    RESTORE_MACS,
    digest_of,
)
from ppdc_controller.vnf_types.conntrack.rules import dynamic


class RouterLink(NamedTuple):
    subnet: int
    mac: str  # the router's
    gateway_mac: str


LINKS = {
    "ingress": RouterLink(1, "02:70:70:64:01:02", "02:70:70:64:01:01"),
    "egress": RouterLink(2, "02:70:70:64:02:02", "02:70:70:64:02:01"),
}
OWN_HOP_MAC = "02:70:70:64:01:03"  # the next hop of what the router sends itself, such as errors


class Family(NamedTuple):
    version: int
    header: str
    ttl: str
    pattern: str  # of an address, by its subnet and its host
    length: int

    def gateway(self, port: str) -> str:
        return self.pattern.format(LINKS[port].subnet, 1)

    def router(self, port: str) -> str:
        return f"{self.pattern.format(LINKS[port].subnet, 2)}/{self.length}"

    def own_hop(self) -> str:
        return self.pattern.format(LINKS["ingress"].subnet, 3)

    def configure(self, interfaces: Iterable[str], lines: list[str]) -> None:
        """Runs `ip` commands for this family, whose addresses are then usable at once."""
        if self.version == 6:
            system.sysctl("ipv6/conf/all/accept_dad", 0)
            for name in interfaces:
                for setting in ("accept_dad", "accept_ra", "disable_ipv6"):
                    system.sysctl(f"ipv6/conf/{name}/{setting}", 0)
        system.run("ip", f"-{self.version}", "-batch", "-", stdin="\n".join(lines) + "\n")


_IPV4 = Family(4, "ip", "ip ttl", "169.254.{}.{}", 24)
_IPV6 = Family(6, "ip6", "ip6 hoplimit", "fd70:7064:6300:{}::{}", 64)


def families() -> tuple[Family, ...]:
    return (_IPV4, _IPV6) if system.exists("/proc/sys/net/ipv6") else (_IPV4,)


def build() -> None:
    """Only rules join the interfaces, so nothing passes without them."""
    inner = TOWARD_PROGRAM
    for name in ("all", *inner.values()):
        system.sysctl(f"ipv4/conf/{name}/rp_filter", 0)
        system.sysctl(f"ipv4/conf/{name}/accept_local", 1)
    # With every address local, ARP is answered for any next hop that the program chooses.
    lines = ["link set lo up", "route add local default dev lo table 100"]
    for port in INSIDE:
        lines += [
            f"link set {inner[port]} address {LINKS[port].gateway_mac}",
            f"rule add iif {inner[port]} lookup 100",
        ]
    for family in families():
        lines += [f"address add {family.gateway(p)}/{family.length} dev {inner[p]}" for p in INSIDE]
        family.configure(inner.values(), lines)
        lines = []
    system.run("nft", "-f", "-", stdin=_ruleset())


def _ruleset() -> str:
    def ttl_map(name: str, less: int) -> str:
        elements = ", ".join(f"{ttl} : 0:{ttl - less:x}" for ttl in range(1, 256))
        return f"map {name} {{ typeof ip ttl : meta priority; elements = {{ {elements} }}; }}"

    # Rules cannot subtract, so maps turn a TTL into a key, which the packet's priority holds.
    return f"""table netdev wire {{
        {MAC_MAPS}
        set digests {{ type mark . ether_addr . ether_addr; {dynamic("2s")} }}
        {ttl_map("ttl_after", 1)}
        {ttl_map("ttl_now", 0)}
        {"".join(map(_maps, (_IPV4, _IPV6)))}
        {"".join(_family_chains(port, family) for port in INSIDE for family in (_IPV4, _IPV6))}
        {"".join(map(_port_chains, INSIDE))}
    }}\n"""


def _maps(family: Family) -> str:
    """Each gives the mark that stands for a frame's MAC addresses."""
    address = f"ipv{family.version}_addr"
    keys = {"flows": "classid", "receivers": address}
    keys |= {f"senders_{port}": address for port in INSIDE}
    return "".join(
        f"map {name}{family.version} {{ type {key} : mark; {dynamic('2s')} }}\n"
        for name, key in keys.items()
    )


def _family_chains(port: str, family: Family) -> str:
    version, ip = family.version, family.header
    # nft 1.0.6 cannot fill a map whose key is over 16 bytes, so a digest stands for a flow.
    flow = "meta priority set " + digest_of(f"{ip} saddr . {ip} daddr . meta priority")
    keys = {"flows": "meta priority", "receivers": f"{ip} daddr", f"senders_{port}": f"{ip} saddr"}

    def for_each_map(verb: str) -> str:
        return "\n".join(f"{verb} @{m}{version} {{ {key} : meta mark }}" for m, key in keys.items())

    own = "\n".join(
        f"ether daddr {OWN_HOP_MAC} meta mark set {ip} daddr map @senders_{side}{version} "
        f"goto answer_{side}"
        for side in INSIDE
    )
    # A map keeps an entry's first value, so entries are deleted when a flow's frames change.
    # A packet whose source or TTL the program has changed is found by its destination.
    return f"""chain note_{port}{version} {{
            {NOTE_MACS} update @digests {{ meta mark . ether daddr . ether saddr }}
            {for_each_map("update")}
            ether daddr set {LINKS[port].mac} ether saddr set {LINKS[port].gateway_mac} \
                fwd to "{TOWARD_PROGRAM[port]}"
        }}
        chain in_{port}{version} {{
            meta priority set {family.ttl} map @ttl_after {flow}
            meta mark set meta priority map @flows{version} \
                meta mark . ether daddr . ether saddr @digests goto note_{port}{version}
            {for_each_map("delete")}
            goto note_{port}{version}
        }}
        chain out_{port}{version} {{
            {ip} daddr {family.gateway(port)} accept
            {own}
            ether daddr {OWN_HOP_MAC} drop
            meta priority set {family.ttl} map @ttl_now {flow} \
                meta mark set meta priority map @flows{version} goto leave_{port}
            meta mark set {ip} daddr map @receivers{version}
            goto leave_{port}
        }}\n"""


def _port_chains(port: str) -> str:
    link = LINKS[port]
    # A frame that is addressed to the router already is one that a state transfer sends again.
    return f"""chain leave_{port} {{
            {RESTORE_MACS}
            fwd to "{port}"
        }}
        chain answer_{port} {{
            ether daddr set meta mark map @sources ether saddr set meta mark map @destinations \
                fwd to "{port}"
        }}
        chain from_{port} {{
            type filter hook ingress device "{port}" priority 0; policy drop;
            ether type {PROBE_TYPE} fwd to "{OTHER_PORT[port]}"
            ether daddr {link.mac} fwd to "{TOWARD_PROGRAM[port]}"
            meta protocol vmap {{ ip : goto in_{port}4, ip6 : goto in_{port}6 }}
        }}
        chain to_{port} {{
            type filter hook ingress device "{TOWARD_PROGRAM[port]}" priority 0; policy drop;
            meta protocol ip meta pkttype {{ host, other }} goto out_{port}4
            arp saddr ip != 0.0.0.0 accept
            icmpv6 type {{ nd-neighbor-solicit, nd-neighbor-advert }} ip6 hoplimit 255 accept
            meta protocol ip6 meta pkttype {{ host, other }} goto out_{port}6
        }}\n"""
