"""A kind of traffic, and the tools with which it is sent."""

import itertools
import socket
import subprocess
import time
from collections.abc import Callable
from contextlib import ExitStack
from typing import NamedTuple

from ppdc_controller.agent.system import namespace_of

_TRY_SECONDS = 2
_numbers = itertools.count(20_000)  # below the ports that hosts choose by themselves


class Case(NamedTuple):
    """`send(call)` raises unless the traffic behaves as it does on a plain switch."""

    name: str  # as in the manual's table of limits
    send: Callable
    protocol: str | int
    port: int | None
    source: str  # a machine of the Testbed
    to: str | None  # another, or an address; by default the server or service under test
    repeats: bool  # as a client must whose packets nothing else sends again


CASES = {}


def case(name, protocol="tcp", port=80, *, source="client", to=None, repeats=None):
    def register(send):
        again = protocol != "tcp" if repeats is None else repeats
        assert name not in CASES
        CASES[name] = Case(name, send, protocol, port, source, to, again)
        return send

    return register


class Call(ExitStack):
    """One try of a case. Its sockets and programs are in the source's namespace."""

    def __init__(self, testbed, case, address, seconds):
        super().__init__()
        self.testbed, self.case, self.address, self.seconds = testbed, case, address, seconds
        self.number = next(_numbers)  # for a port or a URL that no other call has used

    def inside(self, machine):
        return namespace_of(self.testbed.machines[machine].node.pid)

    def socket(self, kind=socket.SOCK_STREAM, protocol=0):
        opened = self.enter_context(socket.socket(socket.AF_INET, kind, protocol))
        opened.settimeout(self.seconds)
        return opened

    def connect(self, opened=None):
        kind = socket.SOCK_DGRAM if self.case.protocol == "udp" else socket.SOCK_STREAM
        opened = opened or self.socket(kind)
        opened.connect((self.address, self.case.port))
        return opened

    def run(self, command, *more, stdin=b""):
        words = [*command.split(), *more]
        done = subprocess.run(words, input=stdin, capture_output=True, timeout=self.seconds)
        assert not done.returncode, f"{words[0]} gave {done.returncode}: {done.stderr[-200:]}"
        return done.stdout

    def url(self, path, scheme="http"):
        return f"{scheme}://{self.address}{path}" + f"?{self.number}" * (scheme == "http")

    def curl(self, *arguments, stdin=b""):
        return self.run("curl -q -sS --fail --noproxy *", *arguments, stdin=stdin)


def read(link, until=None):
    """Up to the end of the stream, or until these bytes have come."""
    data = b""
    while not (until and until in data) and (more := link.recv(65536)):
        data += more
    return data


def attempt(testbed, case, address, seconds):
    """Gives None if the traffic behaves within this time, or else what went wrong."""
    deadline = time.monotonic() + seconds
    limit = min(seconds, _TRY_SECONDS) if case.repeats else seconds
    while True:
        try:
            with Call(testbed, case, address, limit) as call, call.inside(case.source):
                case.send(call)
            return None
        except (AssertionError, OSError, subprocess.TimeoutExpired) as error:
            if not case.repeats or time.monotonic() + 0.3 > deadline:
                return f"{type(error).__name__}: {error}"[:300]
            time.sleep(0.3)
            limit = max(0.1, min(limit + _TRY_SECONDS, deadline - time.monotonic()))
