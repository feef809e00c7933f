"""The keys of a nat."""

from ppdc_controller.model.match import Match, PortRange, port_range
from ppdc_controller.model.vnf_type import Limits, packets_to
from ppdc_controller.vnf_types.conntrack.keys import Address, AddressPair, Translator

_FEWEST_PORTS = 2  # one each for the old and the new instance of a move
_CLIENT_PORTS = "32768-60999"


class Nat(Translator):
    address: Address | None = None
    ports: PortRange = "1024-65535"

    trial = {"address": "192.0.2.1"}

    def check(self) -> None:
        if self.address is None:
            raise ValueError("a nat needs an address, which no host has")
        low, high = port_range(self.ports)
        if not low or high - low + 1 < _FEWEST_PORTS:
            raise ValueError("a nat needs two ports or more, above 0, such as 1024-65535")

    def source_address(self) -> str | None:
        return self.address

    def would_translate(self, sent: AddressPair, seen: AddressPair) -> bool:
        # A port outside `ports` still gets its replies, and may be from another replica's share.
        return seen.src == self.address

    def replica_keys(self, number: int, count: int) -> dict[str, object]:
        low, high = port_range(self.ports)
        size = (high - low + 1) // count
        if size < _FEWEST_PORTS:
            raise ValueError(f"the ports {self.ports} are too few for {count} replicas")
        first = low + number * size
        return {"ports": f"{first}-{first + size - 1}"} if count > 1 else {}

    def limits(self) -> Limits:
        return (
            *super().limits(),
            ("active FTP", packets_to("tcp", 21)),
            ("TFTP", packets_to("udp", 69)),
            ("a connection from the server to the client", packets_to("tcp", _CLIENT_PORTS)),
            ("a simultaneous open", packets_to("tcp", _CLIENT_PORTS)),
            *(("two clients of a protocol without ports", Match(protocol=n)) for n in (4, 47, 50)),
        )
