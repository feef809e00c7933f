"""A NAT's rules."""

from ppdc_controller.model.match import port_range
from ppdc_controller.vnf_types.conntrack.routed import RoutedPlane, digest_of
from ppdc_controller.vnf_types.conntrack.rules import (
    AS_SOURCE,
    AS_TARGET,
    HOLD_IF_CLOSED,
    REPEAT_REOPENING,
    SECOND_TRY,
    Notice,
    dynamic,
)
from ppdc_controller.vnf_types.nat.keys import Nat


class NatPlane(RoutedPlane[Nat]):
    def ruleset(self) -> str:
        low, high = port_range(self.keys.ports)
        middle = (low + high) // 2
        client = digest_of("ether saddr")
        remember = f"meta mark set {client} update @clients {{ meta mark : ether saddr }}"
        snat = f"meta l4proto {{{{ tcp, udp, sctp, icmp }}}} snat to {self.keys.address}:{{}}-{{}}"
        snat += " fully-random"
        # A connection's mark stands for its client's MAC address, which is a gateway's for a
        # client outside. In a move each instance takes half of the ports.
        # A map keeps an entry's first value, so `known` tells when one has to be replaced.
        return f"""table netdev wire {{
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
                {AS_SOURCE} {snat.format(low, middle)}
                {AS_TARGET} {snat.format(middle + 1, high)}
                {snat.format(low, high)}
                snat to {self.keys.address}
            }}
            chain guard {{
                type filter hook postrouting priority 200; policy drop;
                ct direction reply accept
                ip saddr {self.keys.address} accept
            }}
        }}\n"""
