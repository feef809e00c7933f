"""Counts packets and bytes for each flow.

The kernel's counters only ever grow. What was handed in or out is in a ledger beside them, so a
hand-over cannot race with a packet.
"""

import json
import socket
import struct
import threading
import time
from collections.abc import Iterable, Iterator
from typing import Any

from ppdc_controller.agent.function import Carry, Function
from ppdc_controller.agent.netlink import Netlink, attribute, attributes, fields
from ppdc_controller.agent.system import replace_file
from ppdc_controller.model.match import PROTOCOLS

Counts = dict[str, tuple[int, int]]
"""Packets and bytes by flow, which is the kernel's key in hexadecimal."""

_KEY = struct.Struct("!4s4sB3xH2xH2x")
_FLOW_BYTES = _KEY.size + 16
_GET_ELEMENTS, _BRIDGE = 0x0A0D, 7
_SETTLED = "settled"
_MEASURE_SECONDS = 5.0
_NAMES = {number: name for name, number in PROTOCOLS.items()}
_books = threading.RLock()


def _total(parts: Iterable[Iterable[tuple[str, tuple[int, int]]]]) -> Counts:
    total: Counts = {}
    for part in parts:
        for flow, (packets, size) in part:
            before = total.get(flow, (0, 0))
            total[flow] = (before[0] + packets, before[1] + size)
    return {flow: count for flow, count in total.items() if any(count)}


class Transfer(Carry):
    source: "Monitor"
    target: "Monitor"

    def begin(self) -> int:
        # A provisional copy, which stands if the source is lost before the hand-over.
        with _books:
            counts = self._counts()
            self.target.write({**self.target.ledger(), self.label: counts})
        return len(counts) * _FLOW_BYTES

    def hand_over(self) -> int:
        with _books:
            counts, copied = self._counts(), self.target.ledger().get(self.label, {})
            for monitor, sign in ((self.target, 1), (self.source, -1)):
                ledger = monitor.ledger()
                ledger.pop(self.label, None)
                moved = ((flow, (sign * n, sign * size)) for flow, (n, size) in counts.items())
                ledger[_SETTLED] = _total([ledger.get(_SETTLED, {}).items(), moved])
                monitor.write(ledger)
        return _FLOW_BYTES * sum(tuple(copied.get(flow, ())) != n for flow, n in counts.items())

    def _counts(self) -> Counts:
        return {
            flow: count
            for flow, count in self.source.counts(without=self.label).items()
            if self.scope.covers(*_KEY.unpack(bytes.fromhex(flow))[:2])
        }


class Monitor(Function):
    carry = Transfer
    _next_measure = 0.0

    def rules(self) -> str:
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

    def ledger(self) -> dict[str, Counts]:
        path = self.folder / "counts.json"
        return dict(json.loads(path.read_bytes())) if path.exists() else {}

    def write(self, ledger: dict[str, Counts]) -> None:
        replace_file(self.folder / "counts.json", json.dumps(ledger))

    def counts(self, without: str = "") -> Counts:
        with _books:
            parts = [part.items() for label, part in self.ledger().items() if label != without]
            # A set that grows while it is read can repeat an element.
            return _total([*parts, *(dict(self._seen(name)).items() for name in ("flows", "rest"))])

    def flows(self) -> list[dict[str, Any]]:
        found = []
        for flow, (packets, size) in sorted(self.counts().items()):
            src, dst, protocol, src_port, dst_port = _KEY.unpack(bytes.fromhex(flow))
            found.append(
                {
                    "src": socket.inet_ntoa(src),
                    "dst": socket.inet_ntoa(dst),
                    "protocol": _NAMES.get(protocol, protocol),
                    "src_port": src_port,
                    "dst_port": dst_port,
                    "packets": packets,
                    "bytes": size,
                }
            )
        return found

    def measure(self) -> None:
        if (started := time.monotonic()) >= self._next_measure:
            self.state_bytes = len(self.counts()) * _FLOW_BYTES
            # A large table is read less often, to stay within a hundredth of a core.
            self._next_measure = started + max(_MEASURE_SECONDS, 100 * (time.monotonic() - started))

    def _seen(self, name: str) -> Iterator[tuple[str, tuple[int, int]]]:
        which = attribute(1, b"tally\0") + attribute(2, name.encode() + b"\0")
        with self.sandbox.entered(), Netlink() as link:
            pages = link.dump(_GET_ELEMENTS, _BRIDGE, which)
        for page in pages:
            for _, data in attributes(fields(page).get(3, b"")):
                element = fields(data)
                key = fields(element[1])[1].ljust(_KEY.size, b"\0")
                counter = fields(fields(element[7])[2])
                packets, size = (int.from_bytes(counter[n], "big") for n in (2, 1))
                yield key.hex(), (packets, size)
