"""The steps of a state transfer, which each kind of state fills in."""

from ipaddress import ip_address

from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.transfer.peer import Peer
from ppdc_controller.vnf.driver import Pairs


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


class StateTransfer:
    """One transfer between two instances. This base class serves types that have no state."""

    def __init__(
        self, source: RunningVnf, target: RunningVnf, traffic: PairFilter, label: str
    ) -> None:
        """`label` is the same for both directions of one transfer."""
        self.source, self.target, self.traffic, self.label = source, target, traffic, label

    @staticmethod
    def measure(vnf: RunningVnf) -> None:
        """Brings the instance's `state_bytes` up to date."""

    def begin(self) -> int:
        return 0

    def close(self) -> int:
        """Stops keeping the two in step, and gives the bytes which that took."""
        return 0

    def hand_over(self) -> int:
        """The last step. It must work without `begin`, which an earlier agent may have run."""
        return 0


class TransferHalf:
    """One agent's half of a transfer with an instance of another. The steps are StateTransfer's.

    Each step gives the bytes that both halves moved. This base class serves types with no state.
    """

    def __init__(
        self, vnf: RunningVnf, is_source: bool, peer: Peer, traffic: PairFilter, label: str
    ) -> None:
        self.vnf, self.is_source, self.peer = vnf, is_source, peer
        self.traffic, self.label = traffic, label

    def begin(self) -> int:
        with self.peer.link, self.peer.reporting():
            return self._step(final=False)

    def close(self) -> int:
        return 0

    def hand_over(self) -> int:
        return self._step(final=True)

    def send(self, final: bool) -> None:
        """The source's work."""

    def receive(self, final: bool) -> int:
        """The target's work, which gives the bytes that it took."""
        return 0

    def _step(self, final: bool) -> int:
        if self.is_source:
            self.send(final)
            return int(self.peer.hear())
        size = self.receive(final)
        self.peer.tell(size)
        return size
