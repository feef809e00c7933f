"""A transparent stateful firewall."""

from pathlib import Path

from ppdc_controller.agent import retry
from ppdc_controller.agent.conntrack import ENTRY_BYTES, Mirror
from ppdc_controller.agent.function import PROBE_TYPE, Function
from ppdc_controller.agent.sandbox import INSIDE, batch, sysctl
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.match import Match


def _conditions(match: Match) -> str:
    values = {
        "ip saddr": match.src,
        "ip daddr": match.dst,
        "meta l4proto": match.protocol_number,
        "th sport": match.src_port,
        "th dport": match.dst_port,
    }
    return " ".join(f"{key} {value}" for key, value in values.items() if value is not None)


def _has_br_netfilter() -> bool:
    return Path("/proc/sys/net/bridge").exists()


class Firewall(Function):
    carry = Mirror

    def rules(self) -> str:
        # Loading br_netfilter would change the machine's other bridges, so it is used only if
        # present. Otherwise the kernel loads nf_conntrack_bridge.
        family = "ip" if _has_br_netfilter() else "bridge"
        # Unlike the ip family, the bridge family also sees the probe, which is not IP.
        probe = f"ether type {PROBE_TYPE} accept" if family == "bridge" else ""
        # Checked for known connections too: they may come from a firewall with other rules.
        denials = "\n".join(f"{_conditions(match)} drop" for match in self.vnf.deny)
        # br_netfilter, which may yet be loaded, skips bridge chains of priority 0.
        return f"""table {family} firewall {{
            chain deny {{
                {denials}
            }}
            chain retry {{
                {retry.RULES}
            }}
            chain forward {{
                type filter hook forward priority -100; policy drop;
                {probe}
                ct state new,established ct direction original jump deny
                ct state new,established,related meta priority set 1:0 accept
                meta l4proto tcp jump retry
            }}
        }}\n"""

    def build(self) -> None:
        try:
            super().build()
        except UnavailableError as error:
            if _has_br_netfilter() or Path("/sys/module/nf_conntrack_bridge").exists():
                raise
            cure = "the kernel needs the module nf_conntrack_bridge or a loaded br_netfilter"
            raise UnavailableError(f"{error}; {cure}") from None

    def prepare(self) -> None:
        if _has_br_netfilter():
            sysctl("bridge/bridge-nf-call-iptables", 1)
        sysctl("netfilter/nf_conntrack_tcp_loose", 0)
        # During a move an instance may see half a connection, so it cannot judge windows.
        sysctl("netfilter/nf_conntrack_tcp_be_liberal", 1)
        # By default, connections that are older than the listener raise no events.
        sysctl("netfilter/nf_conntrack_events", 1)
        # Only packets that the rules gave the priority 1:0 avoid a queue of length zero, so a
        # flushed ruleset closes the firewall.
        for_each_port = (
            "qdisc add dev {} root handle 1: htb default 1",
            "class add dev {} parent 1: classid 1:1 htb rate 1mbit",
            "qdisc add dev {} parent 1:1 pfifo limit 0",
        )
        batch("tc", [line.format(port) for port in INSIDE for line in for_each_port])

    def measure(self) -> None:
        with self.sandbox.entered():
            count = Path("/proc/sys/net/netfilter/nf_conntrack_count").read_text()
        self.state_bytes = int(count) * ENTRY_BYTES
