"""The rules that choose which frames are a listening program's, and where its own go.

Clients reach it by `ingress`, and only answers to them leave by that port. Its own connections
leave by `egress`, and only answers to those come in by that port. So nobody can talk to it, or
through it, around the VNFs on either side.
"""

from ppdc_controller.model.vnf_type import CALLING_PORTS, FABRIC_MAC, INSIDE
from ppdc_controller.vnf_types.stack import FINISHING_GROUP, SYN

ALONE_GROUP = 2
"""The `ingress` interface's group while it accepts, if it has never stood beside another."""

_ERRORS = "icmp type { destination-unreachable, time-exceeded, parameter-problem }"
_QUOTED_PORT = "@th,240,16"  # the destination port of the packet that an ICMP error is about
_ROOM = "flags dynamic, timeout; size 1048576"
_FLOW = "ipv4_addr . inet_service . inet_service"
_IDLE, _BRIEF = "5d", "3m"  # for an open TCP connection, as in conntrack, and for all else


def listen_table(address: str, source_ports: range) -> str:
    ingress, egress = INSIDE
    block, calling = f"{source_ports[0]}-{source_ports[-1]}", CALLING_PORTS.start
    # Every key names the peer first. The value is the MAC address that a client's frames came
    # from, which may be a router's.
    tcp, udp = (f"ip saddr . {kind} sport . {kind} dport" for kind in ("tcp", "udp"))
    tcp_back, udp_back = (f"ip daddr . {kind} dport . {kind} sport" for kind in ("tcp", "udp"))
    came, goes = f"{{ {tcp} : ether saddr }}", f"{{ {tcp_back} : ether daddr }}"
    accepting = f"iifgroup != {FINISHING_GROUP}"
    return f"""table netdev listen {{
        # A TCP connection is `brief` until the handshake is over, and again once it is closing.
        map open {{ type {_FLOW} : ether_addr; {_ROOM}; timeout {_IDLE}; }}
        map brief {{ type {_FLOW} : ether_addr; {_ROOM}; timeout {_BRIEF}; }}
        set closing {{ type {_FLOW}; {_ROOM}; timeout {_BRIEF}; }}
        map datagrams {{ type {_FLOW} : ether_addr; {_ROOM}; timeout {_BRIEF}; }}
        map pings {{ type ipv4_addr : ether_addr; {_ROOM}; timeout 2s; }}
        set called {{ type {_FLOW}; {_ROOM}; timeout {_BRIEF}; }}

        chain syn {{
            # The socket decides whether its client has really forgotten it.
            {tcp} @open fwd to wire
            delete @closing {{ {tcp} }}
            delete @brief {came}
            {accepting} update @brief {came} fwd to wire
        }}
        chain closed_by_client {{
            {tcp} @open update @brief {came} update @closing {{ {tcp} }} \
                delete @open {came} fwd to wire
        }}
        chain segment {{
            {SYN} goto syn
            tcp flags & rst == rst jump closed_by_client
            {tcp} @open update @open {came} fwd to wire
            {tcp} @closing update @closing {{ {tcp} }} update @brief {came} fwd to wire
            {tcp} @brief tcp flags & (rst | ack) == ack update @open {came} \
                delete @brief {came} fwd to wire
            {tcp} @brief fwd to wire
            # This connection ended in an instance that has died, so its client needs a reset.
            iifgroup {ALONE_GROUP} update @brief {came} fwd to wire
        }}
        chain request {{
            tcp dport < {calling} jump segment
            {accepting} udp dport < {calling} update @datagrams {{ {udp} : ether saddr }} \
                fwd to wire
            {accepting} icmp type echo-request update @pings {{ ip saddr : ether saddr }} \
                fwd to wire
            {_ERRORS} dup to wire
        }}
        chain from_client {{
            type filter hook ingress device {ingress} priority 0;
            ip daddr {address} jump request
        }}
        chain from_server {{
            type filter hook ingress device {egress} priority 0;
            ip daddr != {address} accept
            tcp dport {block} tcp flags & (syn | ack) != syn fwd to wire
            {udp} @called update @called {{ {udp} }} fwd to wire
            {_ERRORS} dup to wire
        }}

        chain answer_segment {{
            ether daddr set {tcp_back} map @brief
            ether daddr set {tcp_back} map @open
            tcp flags & (fin | rst) != 0 update @closing {{ {tcp_back} }} update @brief {goes} \
                delete @open {goes}
            {tcp_back} @open update @open {goes} fwd to {ingress}
            {tcp_back} @brief fwd to {ingress}
        }}
        chain from_program {{
            type filter hook ingress device wire priority 0;
            ip saddr != {address} drop
            ip frag-off & 0x3fff != 0 drop
            ether saddr set {FABRIC_MAC} ether daddr set {FABRIC_MAC}
            tcp sport {block} fwd to {egress}
            tcp sport < {calling} tcp flags & (syn | ack) != syn goto answer_segment
            udp sport {block} update @called {{ {udp_back} }} fwd to {egress}
            ether daddr set {udp_back} map @datagrams update @datagrams \
                {{ {udp_back} : ether daddr }} fwd to {ingress}
            icmp type echo-reply ether daddr set ip daddr map @pings fwd to {ingress}
            {_ERRORS} {_QUOTED_PORT} < {calling} fwd to {ingress}
        }}
    }}\n"""
