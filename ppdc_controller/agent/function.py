"""What a type of VNF must provide, and the bridge on which the built-in types stand."""

import socket
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from ppdc_controller.agent.netlink import Netlink
from ppdc_controller.agent.sandbox import INSIDE, Sandbox, batch
from ppdc_controller.agent.system import run
from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf.driver import Pairs

PROBE_TYPE = 0x88B5  # IEEE's EtherType for local experiments
_GET_GENERATION = 0x0A10


class Scope:
    """The traffic that a hand-over is about."""

    def __init__(self, pairs: Pairs | None) -> None:
        self.pairs = pairs
        self._peers: dict[bytes, list[set[bytes]]] = {}
        for pair in pairs or ():
            one, other = ({socket.inet_aton(address) for address in side} for side in pair)
            for near, far in ((one, other), (other, one)):
                for address in near:
                    self._peers.setdefault(address, []).append(far)

    def covers(self, src: bytes, dst: bytes) -> bool:
        return self.pairs is None or any(dst in far for far in self._peers.get(src, ()))


class Carry:
    """A hand-over under way. This one is for types that have no state."""

    def __init__(self, source: Any, target: Any, scope: Scope, label: str) -> None:
        """`label` is the same for both directions of one hand-over."""
        self.source, self.target, self.scope, self.label = source, target, scope, label

    def begin(self) -> int:
        return 0

    def close(self) -> int:
        """Stops keeping the two in step, and gives the bytes which that took."""
        return 0

    def hand_over(self) -> int:
        """The last step. It must work without `begin`, which an earlier agent may have run."""
        return 0


class Function:
    """A wire between the two ports, for IPv4 only."""

    carry = Carry
    sandbox: Sandbox
    answers_probes = True
    state_bytes = 0

    def __init__(self, vnf: Vnf, folder: Path, outside: Sequence[str]) -> None:
        """`outside` names the switch's ends of the two cables."""
        self.vnf, self.folder, self.outside = vnf, folder, outside

    def program(self) -> tuple[Sequence[str], Mapping[str, str]]:
        """The process whose life is the instance's, and its environment."""
        return ("sleep", "infinity"), {}

    def rules(self) -> str:
        return ""

    def prepare(self) -> None:
        """Runs inside the namespace, after the rules are loaded and before packets pass."""

    def build(self) -> None:
        gate = f"""table bridge gate {{ chain forward {{
            type filter hook forward priority -200; policy drop;
            ether type ip accept
            ether type {PROBE_TYPE} meta priority set 1:0 accept
        }}; }}\n"""
        lines = ["link add wire type bridge stp_state 0 forward_delay 0 mcast_snooping 0"]
        for port in INSIDE:
            # Both directions may enter by one port, which would mislead a learning bridge.
            lines += [
                f"link set {port} master wire",
                f"link set {port} type bridge_slave learning off",
            ]
        with self.sandbox.entered():
            run("nft", "-f", "-", stdin=gate + self.rules())
            self.prepare()
            batch("ip", [*lines, "link set wire arp off up"])

    def fingerprint(self) -> int:
        """Changes when anybody changes the ruleset."""
        with self.sandbox.entered(), Netlink() as link:
            return int.from_bytes(link.get(_GET_GENERATION)[1], "big")

    def measure(self) -> None:
        """Brings `state_bytes` up to date."""


class Limiter(Function):
    def prepare(self) -> None:
        rate = round(self.vnf.rate or 0)
        burst = max(rate // 20, 3200)  # a full frame must always fit
        shape = f"tbf rate {rate}bps burst {burst} limit {burst + rate // 50}"
        batch("tc", [f"qdisc add dev {port} root {shape}" for port in INSIDE])
