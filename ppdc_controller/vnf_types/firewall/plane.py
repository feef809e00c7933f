"""A firewall's rules, on a bridge."""

from collections.abc import Iterator

from ppdc_controller.agent import system
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.match import Match, families
from ppdc_controller.model.vnf_type import INSIDE, PROBE_TYPE
from ppdc_controller.vnf_types.conntrack.plane import TrackingPlane
from ppdc_controller.vnf_types.conntrack.rules import REPEAT_CHAIN, REPEAT_REOPENING
from ppdc_controller.vnf_types.firewall.keys import INVALID, Firewall

_BR_NETFILTER = "/proc/sys/net/bridge"
_IPV6 = "/proc/sys/net/ipv6"  # absent if the kernel was built or booted without it


def _denials(name: str, match: Match, ipv6: bool) -> Iterator[str]:
    for family in filter(match.applies_to, families(ipv6)):
        ip = "ip" if family == 4 else "ip6"
        values = {
            "meta protocol": ip,
            f"{ip} saddr": match.src,
            f"{ip} daddr": match.dst,
            "meta l4proto": match.protocol_number(family),  # which skips extension headers
            "th sport": match.src_port,
            "th dport": match.dst_port,
        }
        conditions = (f"{key} {value}" for key, value in values.items() if value is not None)
        yield f'{" ".join(conditions)} counter drop comment "{name}"'


class FirewallPlane(TrackingPlane[Firewall]):
    def ruleset(self) -> str:
        # Loading br_netfilter would change the machine's other bridges, so it is used only if
        # present. Otherwise the kernel loads nf_conntrack_bridge.
        family = "bridge"
        if system.exists(_BR_NETFILTER):
            family = "inet" if system.exists(_IPV6) else "ip"  # with "ip", no IPv6 passes
        # Only the bridge family sees the probe, which is not IP.
        probe = f"ether type {PROBE_TYPE} accept" if family == "bridge" else ""
        # Checked for known connections too: they may come from a firewall with other rules.
        denials = "\n".join(
            rule
            for name, match in self.keys.counted_rules().items()
            if match is not None
            for rule in _denials(name, match, family != "ip")
        )
        # br_netfilter, which may yet be loaded, skips bridge chains of priority 0.
        return f"""table {family} firewall {{
            chain deny {{
                {denials}
            }}
            {REPEAT_CHAIN}
            chain forward {{
                type filter hook forward priority -100; policy drop;
                {probe}
                ct state new,established ct direction original jump deny
                {REPEAT_REOPENING}
                ct state new,established,related meta priority set 1:0 accept
                meta l4proto tcp jump repeat
                counter comment "{INVALID}"
            }}
        }}\n"""

    def build(self) -> None:
        try:
            super().build()
        except UnavailableError as error:
            if system.exists(_BR_NETFILTER) or system.exists("/sys/module/nf_conntrack_bridge"):
                raise
            cure = "the kernel needs the module nf_conntrack_bridge or a loaded br_netfilter"
            raise UnavailableError(f"{error}; {cure}") from None

    def prepare(self) -> None:
        if system.exists(_BR_NETFILTER):
            system.sysctl("bridge/bridge-nf-call-iptables", 1)
            system.sysctl("bridge/bridge-nf-call-ip6tables", int(system.exists(_IPV6)))
        super().prepare()
        # Only packets that the rules gave the priority 1:0 avoid a queue of length zero, so a
        # flushed ruleset closes the firewall.
        for_each_port = (
            "qdisc add dev {} root handle 1: htb default 1",
            "class add dev {} parent 1: classid 1:1 htb rate 1mbit",
            "qdisc add dev {} parent 1:1 pfifo limit 0",
        )
        system.batch("tc", [line.format(port) for port in INSIDE for line in for_each_port])
