"""A firewall's rules, on a bridge."""

import os
import re
import secrets

from ppdc_controller.agent import system
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.match import families
from ppdc_controller.model.vnf_type import INSIDE, PROBE_TYPE
from ppdc_controller.vnf_types.conntrack.plane import TrackingPlane
from ppdc_controller.vnf_types.conntrack.rules import REPEAT_CHAIN, REPEAT_REOPENING
from ppdc_controller.vnf_types.firewall.keys import INVALID, NOT_ALLOWED, Firewall, denial_name
from ppdc_controller.vnf_types.firewall.lists import ListEntry, compile_list

_BR_NETFILTER = "/proc/sys/net/bridge"
_IPV6 = "/proc/sys/net/ipv6"  # absent if the kernel was built or booted without it


def _has_range_maps() -> bool:
    """Maps whose keys join several ranges came with Linux 5.6."""
    return tuple(map(int, re.findall(r"\d+", os.uname().release)[:2])) >= (5, 6)


def _lists(keys: Firewall, ipv6: bool, suffix: str = "") -> tuple[str, str]:
    """What the lists refer to, each name with `suffix`; and the chains `deny` and `allow`.

    Those return for the packets that may pass.
    """
    versions, maps = families(ipv6), _has_range_maps()
    denied = [ListEntry(match, f"goto denied{n}{suffix}") for n, match in enumerate(keys.deny)]
    allowed = [ListEntry(match, "return") for match in keys.allow or ()]
    deny = compile_list(f"denials{suffix}", denied, versions, maps)
    allow = compile_list(f"allowances{suffix}", allowed, versions, maps)
    if keys.allow is not None:
        # During a move, a reply that is ahead of its state looks like a new connection.
        allow.rules.extend(["jump repeat", f'counter drop comment "{NOT_ALLOWED}"'])
    lines = [
        f'chain denied{n}{suffix} {{ counter drop comment "{denial_name(n)}"; }}'
        for n in range(len(denied))
    ]
    chains = ["chain deny {", *deny.rules, "}", "chain allow {", *allow.rules, "}"]
    return "\n".join([*lines, *deny.maps, *allow.maps]), "\n".join(chains)


class FirewallPlane(TrackingPlane[Firewall]):
    def ruleset(self) -> str:
        # Loading br_netfilter would change the machine's other bridges, so it is used only if
        # present. Otherwise the kernel loads nf_conntrack_bridge.
        family = "bridge"
        if system.exists(_BR_NETFILTER):
            family = "inet" if system.exists(_IPV6) else "ip"  # with "ip", no IPv6 passes
        # Only the bridge family sees the probe, which is not IP.
        probe = f"ether type {PROBE_TYPE} accept" if family == "bridge" else ""
        parts, chains = _lists(self.keys, family != "ip")
        # The lists apply to known connections too, which may come from a firewall with others.
        # br_netfilter, which may yet be loaded, skips bridge chains of priority 0.
        return f"""table {family} firewall {{
            {REPEAT_CHAIN}
            {parts}
            {chains}
            chain forward {{
                type filter hook forward priority -100; policy drop;
                {probe}
                ct state new,established ct direction original jump deny
                ct state new,established ct direction original jump allow
                {REPEAT_REOPENING}
                ct state new,established,related meta priority set 1:0 accept
                meta l4proto tcp jump repeat
                counter comment "{INVALID}"
            }}
        }}\n"""

    def reconfigure(self, keys: Firewall) -> None:
        """The new maps are complete before one transaction turns to them, so no packet slips by."""
        held = system.run("nft", "--terse", "list", "ruleset")
        [family] = re.findall(r"^table (\w+) firewall ", held, re.MULTILINE)
        table = f"{family} firewall"
        parts, chains = _lists(keys, family != "ip", f"_{secrets.token_hex(4)}_")
        system.run("nft", "-f", "-", stdin=f"table {table} {{\n{parts}\n}}\n")
        emptied = f"flush chain {table} deny\nflush chain {table} allow\n"
        system.run("nft", "-f", "-", stdin=f"{emptied}table {table} {{\n{chains}\n}}\n")
        self.keys = keys
        # Maps go first, as they refer to chains. What is left over goes with the next change.
        for pattern in (r"(map) ((?:denials|allowances)\w+) \{", r"(chain) (denied\w+) \{"):
            if old := [f"delete {kind} {table} {name}" for kind, name in re.findall(pattern, held)]:
                system.run("nft", "-f", "-", stdin="\n".join(old) + "\n", check=False)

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
