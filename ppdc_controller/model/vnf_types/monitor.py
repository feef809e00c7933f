"""Counts packets and bytes for each flow, in two nftables sets that the agent reads."""

from ppdc_controller.model.vnf_types.base import System, VnfType


class Monitor(VnfType):
    state = "counters"
    trial = {}

    def ruleset(self, system: System) -> str:
        kind, key = "ipv4_addr . ipv4_addr . inet_proto", "ip saddr . ip daddr . ip protocol"
        # br_netfilter skips bridge chains of priority 0.
        return f"""table bridge tally {{
            set flows {{ type {kind} . inet_service . inet_service; flags dynamic; size 65536; }}
            set rest {{ type {kind}; flags dynamic; size 65536; }}
            chain forward {{
                type filter hook forward priority -100; policy accept;
                ip protocol {{ tcp, udp, sctp }} ip frag-off & 0x1fff == 0 \
                    add @flows {{ {key} . th sport . th dport counter }} accept
                add @rest {{ {key} counter }}
            }}
        }}\n"""
