"""A NAT's rules."""

from ppdc_controller.model.match import port_range
from ppdc_controller.vnf_types.conntrack.routed import RoutedPlane, digest_of
from ppdc_controller.vnf_types.conntrack.rules import (
    HALVES,
    HOLD_IF_CLOSED,
    REPEAT_REOPENING,
    SECOND_TRY,
    SOURCE_ROLE,
    TARGET_ROLE,
    Notice,
    dynamic,
)
from ppdc_controller.vnf_types.nat.keys import Nat


def _halves(low: int, high: int) -> list[tuple[int, int]]:
    middle = (low + high) // 2
    return [(low, middle), (min(middle + 1, high), high)]


def _shares(low: int, high: int) -> dict[str, tuple[int, int]]:
    """The ports for each priority. A standby takes half, and a move halves what is left."""
    shares: dict[str, tuple[int, int]] = {}
    for half, ports in enumerate([(low, high), *_halves(low, high)]):
        roles = zip((0, SOURCE_ROLE, TARGET_ROLE), [ports, *_halves(*ports)], strict=True)
        shares |= {f"{half}:{role}": share for role, share in roles}
    return shares


def _half_rules(number: int, notice: Notice) -> str:
    name = HALVES[notice]
    others = ", ".join(each.value for each in (*HALVES, Notice.ALL_PORTS) if each != notice)
    marks = "\n".join(
        f"meta priority 0:{role} meta priority set {number}:{role}"
        for role in (0, SOURCE_ROLE, TARGET_ROLE)
    )
    return f"""set {name} {{ type iface_type; flags dynamic; size 64; }}
        chain in_{name} {{ {marks} ; }}
        chain notice {{
            ether daddr {notice.value} add @{name} {{ meta iiftype }}
            ether daddr {{ {others} }} delete @{name} {{ meta iiftype }}
        }}
        chain enter_ingress {{ meta iiftype @{name} jump in_{name}; }}\n"""


class NatPlane(RoutedPlane[Nat]):
    def ruleset(self) -> str:
        client = digest_of("ether saddr")
        remember = f"meta mark set {client} update @clients {{ meta mark : ether saddr }}"
        snat = f"meta l4proto {{{{ tcp, udp, sctp, icmp }}}} snat to {self.keys.address}:{{}}-{{}}"
        snat += " fully-random"
        choices = "\n".join(
            f"meta priority {priority} {snat.format(*ports)}"
            for priority, ports in _shares(*port_range(self.keys.ports)).items()
        )
        halves = "".join(
            f"table netdev wire {{ {_half_rules(*each)} }}\n" for each in enumerate(HALVES, 1)
        )
        # A connection's mark stands for its client's MAC address, which is a gateway's for a
        # client outside.
        # A map keeps an entry's first value, so `known` tells when one has to be replaced.
        return f"""{halves}table netdev wire {{
            map clients {{ type mark : ether_addr; {dynamic("5d")} }}
            map servers {{ type ipv4_addr : ether_addr; {dynamic("5s")} }}
            set known {{ type ipv4_addr . ether_addr; {dynamic("5s")} }}
            chain notice {{
                ether daddr {Notice.CLIENT.value} {remember}
            }}
            chain enter_ingress {{
                {remember}
            }}
            chain enter_egress {{
                ip saddr . ether saddr != @known delete @servers {{ ip saddr : ether saddr }}
                update @servers {{ ip saddr : ether saddr }} add @known {{ ip saddr . ether saddr }}
            }}
            chain leave {{
                ether daddr set meta mark map @clients \
                    update @clients {{ meta mark : ether daddr }} \
                    ether saddr set ip saddr map @servers
            }}
        }}
        table ip translate {{
            {SECOND_TRY}
            chain admit {{
                type filter hook prerouting priority -150; policy drop;
                ct state invalid goto retry
                {REPEAT_REOPENING}
                {HOLD_IF_CLOSED}
                ct direction reply meta mark set ct mark accept
                ip daddr {self.keys.address} goto retry
                ct state related accept
                ct mark set {client} accept
            }}
            chain source {{
                type nat hook postrouting priority 100;
                {choices}
                snat to {self.keys.address}
            }}
            chain guard {{
                type filter hook postrouting priority 200; policy drop;
                ct direction reply accept
                ip saddr {self.keys.address} accept
            }}
        }}\n"""
