"""An IP stack beside the path, for the types in which connections end.

Frames cross from one port to the other untouched, except those that a type's own rules send into
a veth pair, `wire` to `stack`. So several instances can stand in series, each with its own
connections.
"""

import socket
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

from ppdc_controller.agent import system
from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.model.vnf_type import INSIDE, PROBE_TYPE

INNER = ("wire", "stack")
ACCEPTING_GROUP, FINISHING_GROUP = 0, 1
"""The `ingress` interface's group is the instance's mode, so that the ruleset stays the same."""
SYN = "tcp flags & (syn | ack) == syn"
TIME_WAIT, CLOSED, LISTENING = 6, 7, 10  # an unconnected UDP socket is CLOSED
_MAPPED = "::ffff:"


class SocketRow(NamedTuple):
    address: str
    port: int
    peer: str
    state: int
    unsent: int  # bytes that the peer has not acknowledged

    @property
    def is_connection(self) -> bool:
        return self.state not in (TIME_WAIT, CLOSED, LISTENING)


def build_stack(routes: Sequence[str], source_ports: range) -> None:
    """`routes` are lines for `ip`. Instances in series must not share `source_ports`."""
    links = ["link add wire type veth peer name stack", "link set lo up"]
    system.batch("ip", [*links, *(f"link set {name} arp off up" for name in INNER), *routes])
    system.disable_offloads("stack")  # the userspace datapath finishes no checksums
    for name, value in {
        "conf/all/rp_filter": 0,
        "conf/stack/rp_filter": 0,
        "tcp_max_tw_buckets": len(source_ports) // 4,  # or TIME-WAIT could hold all the ports
    }.items():
        system.sysctl(f"ipv4/{name}", value)
    ends = f"{source_ports[0]} {source_ports[-1]}"
    Path("/proc/sys/net/ipv4/ip_local_port_range").write_text(ends)


def default_route(everything: str = "0.0.0.0/0", gateway: str = "169.254.0.1") -> str:
    """No such gateway exists. Naming one saves a neighbour entry for each peer."""
    return f"route add {everything} via {gateway} dev stack onlink"


def passage() -> str:
    """The table for the frames that a type's own chains, at priority 0, have not taken."""
    others = "\n".join(
        f"""chain from_{port} {{
            type filter hook ingress device {port} priority 1; policy drop;
            ether type {{ ip, ip6, {PROBE_TYPE} }} fwd to {other}
        }}"""
        for port, other in (INSIDE, INSIDE[::-1])
    )
    return f"""table netdev passage {{
        {others}
        chain wire {{
            type filter hook ingress device wire priority 1; policy drop;
        }}
        chain stack {{
            type filter hook ingress device stack priority 0;
            meta pkttype set host
        }}
    }}\n"""


def set_group(group: int) -> None:
    """Tells the rules whether to accept connections. Call it inside the instance."""
    system.run("ip", "link", "set", INSIDE[0], "group", str(group))


def reset_connections(sandbox: Sandbox, clients: str) -> None:
    """`clients` selects theirs for `ss`. They go first, or a proxy would close them as complete."""
    with sandbox.entered():
        for selection in (clients.split(), ()):
            system.run("ss", "--kill", "--tcp", "--numeric", *selection, check=False)


def sockets(sandbox: Sandbox, protocol: str) -> Iterator[SocketRow]:
    """The instance's sockets for `tcp` or `udp`, of both IP versions."""
    for table in (Path(f"/proc/{sandbox.pid}/net/{protocol}{end}") for end in ("", "6")):
        for row in table.read_text().splitlines()[1:] if table.exists() else ():
            near, far, state, queues = row.split()[1:5]
            port, unsent = int(near[-4:], 16), int(queues[:8], 16)
            yield SocketRow(_address(near[:-5]), port, _address(far[:-5]), int(state, 16), unsent)


def _address(words: str) -> str:
    """/proc prints each four bytes as a number. IPv4 on an IPv6 socket is given as IPv4."""
    numbers = (int(words[at : at + 8], 16) for at in range(0, len(words), 8))
    packed = b"".join(number.to_bytes(4, sys.byteorder) for number in numbers)
    family = socket.AF_INET if len(packed) == 4 else socket.AF_INET6
    return socket.inet_ntop(family, packed).removeprefix(_MAPPED)
