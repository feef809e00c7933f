"""A balancer's rules, which also find out which backends are dead."""

import time
from typing import Any

from ppdc_controller.agent import system
from ppdc_controller.agent.netlink import Netlink
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.model.vnf_type import FABRIC_MAC, INSIDE
from ppdc_controller.vnf_types.balancer.health import dead_backends, open_connections
from ppdc_controller.vnf_types.balancer.keys import Balancer
from ppdc_controller.vnf_types.balancer.stranded import STRANDED_GROUP, free_stranded_flows
from ppdc_controller.vnf_types.conntrack.routed import RoutedPlane, unchanged
from ppdc_controller.vnf_types.conntrack.rules import (
    HOLD_IF_CLOSED,
    MIRRORED,
    REPEAT_REOPENING,
    SECOND_TRY,
    dynamic,
)

# After this long without an answer a connection is forgotten, so its next SYN gets a new backend.
_SILENT_SECONDS = 2
_DATAGRAM = "ip daddr . ip id . udp checksum"
_ERRORS = "{ destination-unreachable, time-exceeded, parameter-problem }"
# nftables cannot add, so there is a rule for each value. Hosts start from 64, 128 or 255.
_RESTORE_TTL = "\n".join(
    f"ip ttl {ttl - 1} ip ttl set {ttl} accept"
    for ttl in sorted(range(2, 256), key=lambda ttl: -ttl % 64)
)


class BalancerPlane(RoutedPlane[Balancer]):
    _backends_due = 0.0

    def ruleset(self) -> str:
        backends = f"{{ {', '.join(self.keys.all_backends)} }}"
        # Direct connections to a backend are tracked too. Otherwise their replies could not be
        # told from those that are ahead of their state, and that a client would reset.
        entries = "".join(
            f"""chain enter_{port} {{
                ip daddr {self.keys.address} ether daddr set {FABRIC_MAC} return
                ip daddr {backends} return
                ip saddr {backends} return
                icmp type {_ERRORS} return
                meta protocol {{ ip, ip6 }} {unchanged(port)}
            }}\n"""
            for port in INSIDE
        )
        to_itself = ", ".join(f"{backend} . {backend}" for backend in self.keys.backends)
        lifetime = f"{round(self.keys.retry_after)}s"
        return f"""table netdev wire {{
            {entries}
            chain leave {{
                ip saddr {self.keys.address} ether daddr {FABRIC_MAC} ether saddr set {FABRIC_MAC}
            }}
        }}
        table ip balance {{
            set dead {{ type ipv4_addr . inet_proto . inet_service; {dynamic(lifetime)} }}
            set last_try {{ type ipv4_addr . inet_service; {dynamic("3s")} }}
            set delayed {{ typeof {_DATAGRAM}; {dynamic("10s")} }}
            {SECOND_TRY}
            chain admit {{
                type filter hook prerouting priority -150;
                ct state invalid meta l4proto tcp goto retry
                {REPEAT_REOPENING}
                {HOLD_IF_CLOSED}
                meta l4proto udp ct status dnat ct direction original \
                    ct reply ip saddr . ct protocol . ct reply proto-src @dead \
                    log group {STRANDED_GROUP} queue-threshold 1 drop
                # A UDP reply that is ahead of its state looks like a new flow, so it waits once.
                {MIRRORED} ip saddr {backends} ct state new ct status & confirmed == 0 \
                    ip length <= 1500 {_DATAGRAM} != @delayed \
                    add @delayed {{ {_DATAGRAM} }} goto retry
            }}
            {self._rotation()}
            # A host drops a packet from its own address, so a call to itself comes from ours.
            chain hairpin {{
                type nat hook postrouting priority 100;
                ct status dnat ip saddr . ip daddr {{ {to_itself} }} snat to {self.keys.address}
            }}
            {_HEALTH}
            chain direct {{
                {_RESTORE_TTL}
            }}
            chain forward {{
                type filter hook forward priority 0;
                ip daddr {self.keys.address} drop
                ct state invalid goto direct
                ct status & dnat == 0 goto direct
                ct reply ip saddr != {backends} drop
                ct direction original ct reply ip daddr {self.keys.address} accept
                jump health
            }}
        }}\n"""

    def _rotation(self) -> str:
        """Each jump to `next` tries one backend, in turn.

        A backend that calls the service gets another if one is alive, so its address is kept.
        """
        count = len(self.keys.backends)
        offers = "".join(
            f"""chain offer{n} {{
                ip saddr {backend} return
                ip daddr & 0.0.0.0 | {backend} . meta l4proto . th dport @dead return
                counter dnat to {backend} comment "{backend}"
            }}\n"""
            for n, backend in enumerate(self.keys.backends)
        )
        turns = ", ".join(f"{n} : goto offer{n}" for n in range(count))
        anyone = ", ".join(f"{n} : {backend}" for n, backend in enumerate(self.keys.backends))
        return f"""{offers}
            chain next {{
                numgen inc mod {count} vmap {{ {turns} }}
            }}
            chain choose {{
                type nat hook prerouting priority -100;
                ip daddr != {self.keys.address} accept
                {"jump next; " * count}
                ip saddr {{ {", ".join(self.keys.backends)} }} \
                    ip saddr . meta l4proto . th dport != @dead dnat to ip saddr
                update @last_try {{ ip saddr . tcp sport }}
                dnat to numgen inc mod {count} map {{ {anyone} }}
            }}"""

    def prepare(self) -> None:
        super().prepare()
        system.sysctl("netfilter/nf_conntrack_tcp_timeout_syn_sent", _SILENT_SECONDS)

    def watch(self, vnf: RunningVnf) -> None:
        free_stranded_flows(vnf.sandbox, vnf.outside[0])

    def vitals(self, link: Netlink) -> dict[str, Any]:
        found = super().vitals(link)
        if time.monotonic() >= self._backends_due:
            started = time.thread_time()
            found["dead_backends"] = dead_backends(link)
            # A port scan makes the set large. It is then read less often.
            self._backends_due = time.monotonic() + 200 * (time.thread_time() - started)
        return found

    def counters(self, sandbox: Sandbox) -> dict[str, Any]:
        with sandbox.entered(), Netlink() as link:
            dead = dead_backends(link)
            left = open_connections(link, self.keys.draining) if self.keys.draining else {}
        return super().counters(sandbox) | {"dead_backends": dead, "draining": left}


# The forward hook sees the backend's own address in both directions. A refusal makes the kernel
# forget the connection, so if it is dropped, the client's next SYN goes to another backend.
_HEALTH = """chain refused {
        update @dead { ip saddr . meta l4proto . tcp sport }
        ip daddr . tcp dport != @last_try add @last_try { ip daddr . tcp dport } drop
    }
    chain health {
        ct status assured meta l4proto tcp accept
        ct state new ct status confirmed tcp flags & (syn | ack) == syn \
            update @dead { ip daddr . meta l4proto . tcp dport }
        ct direction original accept
        tcp flags & (syn | ack) == syn | ack delete @dead { ip saddr . meta l4proto . tcp sport }
        delete @dead { ip saddr . meta l4proto . udp sport }
        tcp flags & rst == rst tcp sequence 0 goto refused
        icmp type destination-unreachable icmp code != frag-needed \
            update @dead { ct reply ip saddr . ct protocol . ct reply proto-src }
    }"""
