"""A monitor's state: the counters in the sets of its table `tally`.

The kernel's counters only ever grow. Counts that were transferred in or out are kept in a ledger
file and added on reading, so a transfer cannot race with a packet.
"""

import json
import struct
import threading
import time
from collections.abc import Iterable, Iterator
from ipaddress import ip_address
from typing import Any

from ppdc_controller.agent.netlink import Netlink, attribute, attributes, fields
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.system import replace_file
from ppdc_controller.agent.transfer.half import PairFilter, TransferHalf
from ppdc_controller.model.match import ICMPV6, PROTOCOLS

Counts = dict[str, tuple[int, int]]
"""Packets and bytes by flow, which is the kernel's key in hexadecimal."""

_KEY, _KEY6 = struct.Struct("!4s4sB3xH2xH2x"), struct.Struct("!16s16sB3xH2xH2x")
_SETS = {"flows": _KEY, "rest": _KEY, "flows6": _KEY6, "rest6": _KEY6}
_COUNTER_BYTES = 16
_GET_ELEMENTS, _BRIDGE = 0x0A0D, 7
_SETTLED = "settled"
_MEASURE_SECONDS = 5.0
_NAMES = {number: name for name, number in PROTOCOLS.items()}
_NAMES6 = _NAMES | {PROTOCOLS["icmp"]: PROTOCOLS["icmp"], ICMPV6: "icmp"}
_ledger_lock = threading.RLock()


def _unpack(flow: str) -> tuple[bytes, bytes, int, int, int]:
    key = bytes.fromhex(flow)
    return (_KEY if len(key) == _KEY.size else _KEY6).unpack(key)


def _size(flows: Iterable[str]) -> int:
    return sum(len(flow) // 2 + _COUNTER_BYTES for flow in flows)


def _total(parts: Iterable[Iterable[tuple[str, tuple[int, int]]]]) -> Counts:
    total: Counts = {}
    for part in parts:
        for flow, (packets, size) in part:
            before = total.get(flow, (0, 0))
            total[flow] = (before[0] + packets, before[1] + size)
    return {flow: count for flow, count in total.items() if any(count)}


class CounterTransfer(TransferHalf):
    _given: Counts | None = None

    @staticmethod
    def measure(vnf: RunningVnf) -> None:
        if (started := time.monotonic()) >= vnf.next_measure:
            vnf.state_bytes = _size(_counts(vnf))
            # A large table is read less often, to stay within a hundredth of a core.
            vnf.next_measure = started + max(_MEASURE_SECONDS, 100 * (time.monotonic() - started))

    def finish(self) -> int:
        try:
            return super().finish()
        except OSError:
            if self._given:
                _settle(self.vnf, self.label, self._given, 1)
            raise

    def send(self, final: bool) -> None:
        # The other half may need the lock, so the counts leave before they are sent.
        with _ledger_lock:
            counts = _selected(self.vnf, self.label, self.traffic)
            if final:
                _settle(self.vnf, self.label, counts, -1)
                self._given = counts
        self.peer.tell(counts)

    def receive(self, final: bool) -> int:
        counts = {flow: (int(n), int(size)) for flow, (n, size) in self.peer.hear().items()}
        if final:
            return _settle(self.vnf, self.label, counts, 1)
        return _copy(self.vnf, self.label, counts)


def _selected(vnf: RunningVnf, label: str, traffic: PairFilter) -> Counts:
    counts = _counts(vnf, without=label)
    return {flow: n for flow, n in counts.items() if traffic.covers(*_unpack(flow)[:2])}


def _copy(vnf: RunningVnf, label: str, counts: Counts) -> int:
    """A provisional copy, which stands if the source is lost before the finish."""
    with _ledger_lock:
        _write(vnf, {**_ledger(vnf), label: counts})
    return _size(counts)


def _settle(vnf: RunningVnf, label: str, counts: Counts, sign: int) -> int:
    """Adds or subtracts for good, and gives the size of what the provisional copy lacked."""
    with _ledger_lock:
        ledger = _ledger(vnf)
        copied = ledger.pop(label, {})
        moved = ((flow, (sign * n, sign * size)) for flow, (n, size) in counts.items())
        ledger[_SETTLED] = _total([ledger.get(_SETTLED, {}).items(), moved])
        _write(vnf, ledger)
    return _size(flow for flow, n in counts.items() if tuple(copied.get(flow, ())) != n)


def _ledger(vnf: RunningVnf) -> dict[str, Counts]:
    path = vnf.folder / "counts.json"
    return dict(json.loads(path.read_bytes())) if path.exists() else {}


def _write(vnf: RunningVnf, ledger: dict[str, Counts]) -> None:
    replace_file(vnf.folder / "counts.json", json.dumps(ledger))


def _counts(vnf: RunningVnf, without: str = "") -> Counts:
    with _ledger_lock:
        parts = [part.items() for label, part in _ledger(vnf).items() if label != without]
        # A set that grows while it is read can repeat an element.
        return _total([*parts, *(dict(_seen(vnf, name)).items() for name in _SETS)])


def flows(vnf: RunningVnf) -> list[dict[str, Any]]:
    found = []
    for flow, (packets, size) in sorted(_counts(vnf).items()):
        src, dst, protocol, src_port, dst_port = _unpack(flow)
        found.append(
            {
                "src": str(ip_address(src)),
                "dst": str(ip_address(dst)),
                "protocol": (_NAMES if len(src) == 4 else _NAMES6).get(protocol, protocol),
                "src_port": src_port,
                "dst_port": dst_port,
                "packets": packets,
                "bytes": size,
            }
        )
    return found


def _seen(vnf: RunningVnf, name: str) -> Iterator[tuple[str, tuple[int, int]]]:
    which = attribute(1, b"tally\0") + attribute(2, name.encode() + b"\0")
    with vnf.sandbox.entered(), Netlink() as link:
        try:
            pages = link.dump(_GET_ELEMENTS, _BRIDGE, which)
        except FileNotFoundError:
            if _SETS[name] is _KEY:
                raise
            return  # adopted from an agent that had no IPv6
    for page in pages:
        for _, data in attributes(fields(page).get(3, b"")):
            element = fields(data)
            key = fields(element[1])[1].ljust(_SETS[name].size, b"\0")
            counter = fields(fields(element[7])[2])
            packets, size = (int.from_bytes(counter[n], "big") for n in (2, 1))
            yield key.hex(), (packets, size)
