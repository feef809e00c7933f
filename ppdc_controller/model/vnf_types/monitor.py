"""Counts packets and bytes for each flow, in nftables sets that the agent reads."""

from ppdc_controller.model.vnf_type import System, VnfType


class Monitor(VnfType):
    state = "counters"
    trial = {}

    def ruleset(self, system: System) -> str:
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
