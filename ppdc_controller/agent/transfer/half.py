"""One instance's half of a state transfer, which each kind of state fills in."""

from ipaddress import ip_address
from typing import TYPE_CHECKING

from ppdc_controller.agent.transfer.peer import Peer
from ppdc_controller.vnf.driver import Pairs

if TYPE_CHECKING:
    from ppdc_controller.agent.runtime.running import RunningVnf


class PairFilter:
    """Selects the traffic whose state is transferred."""

    def __init__(self, pairs: Pairs | None) -> None:
        self.pairs = pairs
        self.is_empty = pairs is not None and not pairs
        self._peers: dict[bytes, list[set[bytes]]] = {}
        for pair in pairs or ():
            one, other = ({ip_address(address).packed for address in side} for side in pair)
            for near, far in ((one, other), (other, one)):
                for address in near:
                    self._peers.setdefault(address, []).append(far)

    def covers(self, src: bytes, dst: bytes) -> bool:
        return self.pairs is None or any(dst in far for far in self._peers.get(src, ()))


class TransferHalf:
    """The other half is behind `peer`. This base class serves types that have no state.

    `copy_state` and `finish` give the bytes that both halves moved.
    """

    def __init__(
        self, vnf: "RunningVnf", is_source: bool, peer: Peer, traffic: PairFilter, label: str
    ) -> None:
        """`label` is the same for both directions of one transfer."""
        self.vnf, self.is_source, self.peer = vnf, is_source, peer
        self.traffic, self.label = traffic, label

    @staticmethod
    def measure(vnf: "RunningVnf") -> None:
        """Brings the instance's `state_bytes` up to date."""

    def copy_state(self) -> int:
        with self.peer.link, self.peer.reporting():
            return self.step(final=False)

    def close(self) -> int:
        """Stops keeping the two in step, and gives the bytes which this half took meanwhile."""
        return 0

    def finish(self) -> int:
        """The last step. It must work without `copy_state`, which an earlier agent may have run."""
        return self.step(final=True)

    def send(self, final: bool) -> None:
        """The source's work."""

    def receive(self, final: bool) -> int:
        """The target's work, which gives the bytes that it took."""
        return 0

    def step(self, final: bool) -> int:
        if self.is_source:
            self.send(final)
            return int(self.peer.hear())
        size = self.receive(final)
        self.peer.tell(size)
        return size
