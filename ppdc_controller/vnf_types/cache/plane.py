"""A cache's network.

Its IP stack takes every address for its own. So the server answers as the origin and calls the
origin as the client, without any privilege. The last SYN with a connection's addresses and ports
decides its owner.
"""

from ppdc_controller.agent import system
from ppdc_controller.agent.runtime.plane import DataPlane
from ppdc_controller.model.vnf_type import INSIDE
from ppdc_controller.vnf_types import stack
from ppdc_controller.vnf_types.cache.keys import Cache
from ppdc_controller.vnf_types.cache.nginx import IPV6, Nginx
from ppdc_controller.vnf_types.cache.objects import ObjectTransfer

_BLOCK = 4096  # of source ports
_SYSCTLS = {
    "ipv4/conf/all/accept_local": 1,
    "ipv4/tcp_keepalive_time": 60,  # so that the ruleset does not forget a silent connection
    "ipv4/tcp_fin_timeout": 3,  # a peer that has all its data must not hold up a move for long
}


def _table(ip: str, ports: str) -> str:
    """The rules for one IP version, which nftables calls `ip` or `ip6`."""
    ingress, egress = INSIDE
    address = "ipv4_addr" if ip == "ip" else "ipv6_addr"
    errors = "icmp type destination-unreachable" if ip == "ip" else "icmpv6 type packet-too-big"
    # Every key names the client first, so a reply's is reversed.
    pair, pair_back = f"{ip} saddr . {ip} daddr", f"{ip} daddr . {ip} saddr"
    flow, flow_back = f"{pair} . tcp sport . tcp dport", f"{pair_back} . tcp dport . tcp sport"
    pairs, room = f"type {address} . {address}", "flags dynamic, timeout; size 1048576"
    flows = f"{pairs} . inet_service . inet_service; {room}; timeout 3m"
    # MAC addresses are kept for each pair, but nft 1.0 cannot fill a map by so long an IPv6 key.
    macs = f"{pairs if ip == 'ip' else f'type {address}'} : ether_addr; {room}; timeout 3m"
    client, server = (pair, pair) if ip == "ip" else ("ip6 saddr", "ip6 daddr")
    client_back, server_back = (pair_back, pair_back) if ip == "ip" else (server, client)
    client_mac = f"@client_mac {{ {client} : ether saddr }}"
    server_mac = f"@server_mac {{ {server} : ether daddr }}"
    keep_macs = f"update {client_mac} update {server_mac}"
    return f"""table netdev cache_{ip} {{
        set accepted {{ {flows}; }}
        set opened {{ {flows}; }}
        set just_learnt {{ {pairs}; {room}; timeout 1s; }}
        map client_mac {{ {macs}; }}
        map server_mac {{ {macs}; }}
        chain forget_macs {{
            add @just_learnt {{ {pair} }}
            delete {client_mac}
            delete {server_mac}
        }}
        chain take {{
            # A map's entry can only be replaced, and deleted ones are collected once a second.
            {pair} != @just_learnt jump forget_macs
            {keep_macs} update @accepted {{ {flow} }} fwd to wire
        }}
        chain syn {{
            iifgroup != {stack.FINISHING_GROUP} jump take
            delete @accepted {{ {flow} }}
            delete @opened {{ {flow} }}
        }}
        chain from_client {{
            type filter hook ingress device {ingress} priority 0;
            meta protocol {ip} tcp dport {ports} {stack.SYN} jump syn
            {flow} @accepted update @accepted {{ {flow} }} {keep_macs} fwd to wire
            {errors} dup to wire
        }}
        chain from_server {{
            type filter hook ingress device {egress} priority 0;
            {flow_back} @opened update @opened {{ {flow_back} }} fwd to wire
            {errors} dup to wire
        }}
        chain from_cache {{
            type filter hook ingress device wire priority 0;
            {flow_back} @accepted ether saddr set {server_back} map @server_mac \
                ether daddr set {client_back} map @client_mac fwd to {ingress}
            tcp dport {ports} update @opened {{ {flow} }} ether saddr set {client} map @client_mac \
                ether daddr set {server} map @server_mac {keep_macs} fwd to {egress}
        }}
    }}\n"""


class CachePlane(DataPlane[Cache]):
    runner = Nginx
    transfer = ObjectTransfer

    def ruleset(self) -> str:
        ports = f"{{ {', '.join(map(str, sorted(set(self.keys.http_ports))))} }}"
        tables = [_table(ip, ports) for ip in ("ip", "ip6")[: 1 + system.exists(IPV6)]]
        return "".join(tables) + stack.passage()

    def build(self) -> None:
        first = _BLOCK * (1 + self.allotment["port_block"])
        stack.build_stack(_routes("0.0.0.0/0", "169.254.0.1"), range(first, first + _BLOCK))
        for name, value in _SYSCTLS.items():
            system.sysctl(name, value)
        if system.exists(IPV6):
            system.sysctl("ipv6/ip_nonlocal_bind", 1)
            for name in ("lo", "stack"):
                system.sysctl(f"ipv6/conf/{name}/addr_gen_mode", 1)
                system.sysctl(f"ipv6/conf/{name}/disable_ipv6", 0)
            system.run("ip", "-6", "-batch", "-", stdin="\n".join(_routes("::/0", "fe80::1")))
        system.run("nft", "-f", "-", stdin=self.ruleset())


def _routes(everything: str, gateway: str) -> list[str]:
    """Whatever arrives at `stack` is local, and whatever is sent leaves by it."""
    return [
        stack.default_route(everything, gateway),
        "rule add pref 1 iif stack lookup local",
        "rule del pref 0",
        f"route add local {everything} dev lo table local",
    ]
