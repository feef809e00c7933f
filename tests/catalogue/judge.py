"""Runs the catalogue through chains, and compares what differs with what may."""

from contextlib import ExitStack

from ppdc_controller.model.chain import Chain
from ppdc_controller.model.match import Match
from tests.catalogue import manual
from tests.catalogue.case import CASES, Call
from tests.catalogue.testbed import ADDRESSES, IPV6, PLACES
from tests.catalogue.traffic import echoes

LIMITS = manual.limits()
FABRIC, NO_IPV6, PORTS = "the fabric", "the fabric by default", "a match before another"
JOBS = {
    "nat": {"the server sees the client's address", "the client's source port"},
    "balancer": {"an address is one server"},
    "cache": {"every GET reaches the server"},
}
"""What each type is there to change. A firewall's job is read from its denials."""


class Trial:
    """Some chains, as the configuration has them, and the address that each case calls."""

    def __init__(self, testbed, chains, ipv6=True, jobs=frozenset()):
        """`jobs` are the cases that these chains are to stop beside their types' own."""
        testbed.use_controller(ipv6)
        self.testbed, self.written, self._jobs = testbed, chains, jobs
        self.chains = [Chain.model_validate(chain) for chain in chains]

    def address_of(self, case):
        """A service if the case fits one, or else the server that a chain stands before."""
        if case.to:
            return self.testbed.address(case.to)
        services = [chain.service.address for chain in self.chains if chain.service]
        for address in (*services, ADDRESSES["server"], ADDRESSES["far"]):
            chain = self._chain_of(_packets(case, address))
            if chain and (address in chain.addresses or address not in services):
                return address
        return ADDRESSES["server"]

    def jobs(self):
        return self._jobs | {
            case.name
            for case, packets, vnf in self._meetings()
            if case.name in JOBS.get(vnf.type, ()) or any(d.covers(packets) for d in vnf.deny)
        }

    def limits(self):
        """Those of the manual that the cases meet in these chains."""
        return {case.name for case, _, vnf in self._meetings() if case.name in LIMITS[vnf.type]}

    def check(self, limits):
        """Exactly the jobs and these limits differ, before a move and after, and the log warns."""
        controller = self.testbed.controller
        seen = len(controller.log)
        with ExitStack() as undo:
            for chain, written in zip(self.chains, self.written, strict=True):
                controller.api.request("PUT", f"/chains/{chain.name}", written)
                undo.callback(controller.api.request, "DELETE", f"/chains/{chain.name}")
            expected = self.jobs() | limits | LIMITS[FABRIC]
            if not self.testbed.ipv6:
                expected |= LIMITS[NO_IPV6]
            self._compare(expected, "before the move")
            echo = CASES["a half-closed connection"]
            with Call(self.testbed, echo, self.address_of(echo), 40) as call:
                with call.inside("client"):
                    echoes(kept := call.connect())
                other = dict(zip(PLACES, reversed(PLACES), strict=True))
                decision = controller.move([other[switch] for switch in self._places()])
                assert decision["action"] == "migrate" and not decision["failure"], decision
                echoes(kept)
            self._compare(expected, "after the move")
        warnings = [line for line in controller.log[seen:].splitlines() if " WARNING " in line]
        assert not {name for name in limits if not any(name in line for line in warnings)}
        for name in (*LIMITS[FABRIC], *["IPv6"] * (not self.testbed.ipv6)):  # said only once
            controller.says(f"WARNING dropped .*{name}")
        return warnings

    def _compare(self, expected, when):
        places = self._places()
        before = self.testbed.bytes_into(places)
        found = self.testbed.differences(self.address_of, expected)
        unexplained = [f"{name}: {fault}" for name, fault in found.items() if name not in expected]
        assert not unexplained, "\n".join([f"{when}, unlike on a plain switch:", *unexplained])
        assert not expected - found.keys(), f"{when}, these should differ, but do not"
        assert self.testbed.bytes_into(places) - before > 9000, "the traffic avoided the chain"

    def _places(self):
        return [
            each["switch"] for each in self.testbed.controller.api.get("/placement")["placement"]
        ]

    def _chain_of(self, packets):
        return next((chain for chain in self.chains if chain.match.covers(packets)), None)

    def _meetings(self):
        for case in CASES.values():
            packets = _packets(case, self.address_of(case))
            if chain := self._chain_of(packets):
                yield from ((case, packets, vnf) for vnf in chain.vnfs)


def _packets(case, address):
    source = IPV6["client6"] if ":" in address else ADDRESSES[case.source] or "0.0.0.0"
    return Match(src=source, dst=address, protocol=case.protocol, dst_port=case.port)
