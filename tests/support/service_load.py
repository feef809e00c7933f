"""The load under which a fault or a maintenance window is judged, by the hosts alone."""

from contextlib import ExitStack

from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.traffic import Stream
from tests.support.vnfs import flows

FRAME = 100


class ServiceLoad:
    """TCP connections that each talk once a second, and `packets` numbered datagrams a second.

    With `service`, all go to that address, and `servers` may be several hosts. With `denied`, more
    datagrams go to that port. After the block, `broken`, `lost` and `leaked` are final.
    """

    def __init__(
        self, lab, client, servers, connections=1000, packets=500, service=None, denied=None
    ):
        self._lab, self._client, self._service, self._denied = lab, client, service, denied
        self._servers = [servers] if isinstance(servers, str) else list(servers)
        self._connections, self._packets = connections, packets
        self._forbidden = None

    def __enter__(self):
        with ExitStack() as stack:
            ends = self._lab, self._client, self._servers
            self.tcp = stack.enter_context(
                Connections(*ends, self._connections, size=100, interval=1, service=self._service)
            )
            self.udp = stack.enter_context(self._stream(self._packets))
            if self._denied:
                self._forbidden = stack.enter_context(self._stream(self._packets, self._denied))
            flows(self.udp)
            self._first = self.udp.sent  # a balancer first has to find the host that listens
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error):
        self._stack.__exit__(*error)

    @property
    def broken(self):
        return self.tcp.broken

    @property
    def lost(self):
        return len(set(range(self._first, self.udp.sent)) - set(self.udp.arrivals))

    @property
    def leaked(self):
        """Denied datagrams that arrived."""
        return len(self._forbidden.arrivals)

    def mark(self):
        """Call it before a fault, and give it to `outage` once the fault is over."""
        return self.udp.sent

    def outage(self, mark):
        """Waits for traffic to flow, and gives the seconds of it that were lost since `mark`."""
        flows(self.udp)
        arrived = set(self.udp.arrivals)
        return len(set(range(mark, max(arrived))) - arrived) / self._packets

    def _stream(self, packets, port=0):
        ends = self._lab, self._client, self._servers[0]
        return Stream(*ends, packets * FRAME, FRAME, port, service=self._service)
