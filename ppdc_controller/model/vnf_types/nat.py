"""Gives every client one source address."""

from ppdc_controller.model.match import PortRange, port_range
from ppdc_controller.model.vnf_type import System
from ppdc_controller.model.vnf_types.routed import (
    AS_SOURCE,
    AS_TARGET,
    Address,
    AddressPair,
    Notice,
    Routed,
    digest_of,
    dynamic,
)
from ppdc_controller.model.vnf_types.tracking import (
    HELD_SET,
    HOLD_IF_CLOSED,
    REPEAT_CHAIN,
    REPEAT_REOPENING,
    track_connections,
)

_FEWEST_PORTS = 2  # one each for the old and the new instance of a move


class Nat(Routed):
    address: Address | None = None
    ports: PortRange = "1024-65535"

    state = "conntrack"
    trial = {"address": "192.0.2.1"}

    def check(self) -> None:
        if self.address is None:
            raise ValueError("a nat needs an address, which no host has")
        low, high = port_range(self.ports)
        if not low or high - low + 1 < _FEWEST_PORTS:
            raise ValueError("a nat needs two ports or more, above 0, such as 1024-65535")

    def source_address(self) -> str | None:
        return self.address

    def would_translate(self, sent: AddressPair, seen: AddressPair) -> bool:
        # A port outside `ports` still gets its replies, and may be from another replica's share.
        return seen.src == self.address

    def replica_keys(self, number: int, count: int) -> dict[str, object]:
        low, high = port_range(self.ports)
        size = (high - low + 1) // count
        if size < _FEWEST_PORTS:
            raise ValueError(f"the ports {self.ports} are too few for {count} replicas")
        first = low + number * size
        return {"ports": f"{first}-{first + size - 1}"} if count > 1 else {}

    def ruleset(self, system: System) -> str:
        low, high = port_range(self.ports)
        middle = (low + high) // 2
        client = digest_of("ether saddr")
        remember = f"meta mark set {client} update @clients {{ meta mark : ether saddr }}"
        snat = f"meta l4proto {{{{ tcp, udp, sctp, icmp }}}} snat to {self.address}:{{}}-{{}}"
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
            {HELD_SET}
            {REPEAT_CHAIN}
            chain retry {{
                jump repeat
                drop
            }}
            chain admit {{
                type filter hook prerouting priority -150; policy drop;
                ct state invalid goto retry
                {REPEAT_REOPENING}
                {HOLD_IF_CLOSED}
                ct direction reply meta mark set ct mark accept
                ip daddr {self.address} goto retry
                ct state related accept
                ct mark set {client} accept
            }}
            chain source {{
                type nat hook postrouting priority 100;
                {AS_SOURCE} {snat.format(low, middle)}
                {AS_TARGET} {snat.format(middle + 1, high)}
                {snat.format(low, high)}
                snat to {self.address}
            }}
            chain guard {{
                type filter hook postrouting priority 200; policy drop;
                ct direction reply accept
                ip saddr {self.address} accept
            }}
        }}\n"""

    def prepare(self, system: System) -> None:
        track_connections(system)
