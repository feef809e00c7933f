"""The rules that count a monitor's flows."""

from typing import Any

from ppdc_controller.agent.runtime.plane import DataPlane
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.vnf_types.monitor import counters
from ppdc_controller.vnf_types.monitor.keys import Monitor


class MonitorPlane(DataPlane[Monitor]):
    transfer = counters.CounterTransfer

    def flows(self, vnf: RunningVnf) -> list[dict[str, Any]]:
        return counters.flows(vnf)

    def ruleset(self) -> str:
        kind, key = "ipv4_addr . ipv4_addr . inet_proto", "ip saddr . ip daddr . ip protocol"
        kind6, ends6 = "ipv6_addr . ipv6_addr . inet_proto", "ip6 saddr . ip6 daddr"
        ports, options = "inet_service . inet_service", "flags dynamic; size 65536;"
        # br_netfilter skips bridge chains of priority 0. `meta l4proto` skips extension headers,
        # and has no value in a later fragment of a packet that has more of them.
        return f"""table bridge tally {{
            set flows {{ type {kind} . {ports}; {options} }}
            set rest {{ type {kind}; {options} }}
            set flows6 {{ type {kind6} . {ports}; {options} }}
            set rest6 {{ type {kind6}; {options} }}
            chain portless6 {{
                add @rest6 {{ {ends6} . meta l4proto counter }} accept
                add @rest6 {{ {ends6} . ip6 nexthdr counter }}
            }}
            chain ipv6 {{
                frag frag-off != 0 goto portless6
                meta l4proto {{ tcp, udp, sctp }} \
                    add @flows6 {{ {ends6} . meta l4proto . th sport . th dport counter }} accept
                goto portless6
            }}
            chain forward {{
                type filter hook forward priority -100; policy accept;
                ether type ip6 goto ipv6
                ip protocol {{ tcp, udp, sctp }} ip frag-off & 0x1fff == 0 \
                    add @flows {{ {key} . th sport . th dport counter }} accept
                add @rest {{ {key} counter }}
            }}
        }}\n"""
