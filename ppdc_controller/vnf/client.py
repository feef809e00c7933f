"""Asks one agent: a line of JSON each way."""

import json
import re
import socket
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf import protocol
from ppdc_controller.vnf.driver import (
    DriverError,
    DriverTimeoutError,
    DriverUnreachableError,
    Pairs,
    Ports,
)
from ppdc_controller.vnf.lease import Lease
from ppdc_controller.vnf.text import one_line, printable
from ppdc_controller.vnf.timeouts import stretched
from ppdc_controller.vnf.transport import TLS, dial, why

_READ_TIMEOUT = 2.0
_READS = "list", "counters", "log"
_MAX_ANSWER = 2**26
_CHANGES = frozenset(
    {"start", "probe", "carry", "finish", "mirror", "accept", "reconfigure", "stop"}
)

Answer = TypeVar("Answer", bound=BaseModel)


class _RefusedError(DriverError):
    """The agent answered with an error."""


class AgentClient:
    def __init__(
        self,
        address: Path | str,
        timeout: float = 10.0,
        lease: Lease | None = None,
        tls: ssl.SSLContext | None = None,
    ) -> None:
        self.address, self._timeout, self._tls = str(address), timeout, tls
        self._lease, self._takes_generation = lease, True

    def start(self, instance: str, dpid: int, vnf: Vnf, **more: int) -> Ports:
        request = {"id": instance, "dpid": f"{dpid:016x}", "vnf": vnf.function, **more}
        try:
            ports = self._start(request, vnf.cpu_limit)
        except _RefusedError as error:
            if not (key := re.match(r"vnf\.(\w+): unknown key", str(error))):
                raise
            why = f"the agent at {self.address} does not know the key `{key[1]}`; upgrade it"
            raise DriverError(why) from None
        return Ports(ports.ingress, ports.egress)

    def _start(self, request: dict[str, Any], cpu: float | None) -> protocol.Started:
        if cpu and cpu <= protocol.MAX_CPU:
            try:
                return self._call(protocol.Started, "start", **request, cpu=cpu)
            except _RefusedError as error:
                if not str(error).startswith("cpu: unknown key"):  # an older agent limits nothing
                    raise
        return self._call(protocol.Started, "start", **request)

    def probe(self, instance: str) -> None:
        self._call(protocol.Done, "probe", id=instance)

    def copy_state(self, source: str, target: str, pairs: Pairs | None = None, **more: str) -> int:
        return self._call(
            protocol.Transferred, "carry", source=source, target=target, pairs=pairs, **more
        ).bytes

    def finish(self, source: str, target: str, pairs: Pairs | None = None, **more: str) -> int:
        return self._call(
            protocol.Transferred, "finish", source=source, target=target, pairs=pairs, **more
        ).bytes

    def mirror(self, active: str, standby: str, **more: str) -> None:
        self._optional(protocol.Done, "mirror", source=active, target=standby, **more)

    def accept(self, instance: str, accept: bool) -> None:
        self._call(protocol.Done, "accept", id=instance, accept=accept)

    def reconfigure(self, instance: str, vnf: Vnf) -> None:
        self._optional(protocol.Done, "reconfigure", id=instance, vnf=vnf.function)

    def stop(self, instance: str) -> None:
        self._call(protocol.Done, "stop", id=instance)

    def instances(self) -> list[protocol.InstanceStatus]:
        return self.listing().instances

    def listing(self) -> protocol.Listed:
        """Also finds out whether the agent knows of generations: an older one refuses the key."""
        if self._lease and self._takes_generation:
            with suppress(_RefusedError):
                return self._call(protocol.Listed, "list")
        listed = self._ask(protocol.Listed, "list", {})
        self._takes_generation = listed.switches is not None
        return listed

    def stats(self, instance: str) -> list[dict[str, Any]]:
        return self._call(protocol.Flows, "stats", id=instance).flows

    def counters(self) -> dict[str, protocol.InstanceCounters]:
        return self._optional(protocol.Counted, "counters").instances

    def log(self, instance: str) -> str:
        text = self._optional(protocol.Logged, "log", id=instance).text
        return printable(text[-protocol.LOG_BYTES :])

    def describe(self) -> list[dict[str, Any]]:
        """All that the agent says about its instances, with each live monitor's flows."""
        entries = self._call(protocol.Described, "list").instances
        for entry in entries:
            if entry.get("type") == "monitor" and entry.get("healthy"):
                entry["flows"] = self.stats(entry["id"])
        return entries

    def _optional(self, shape: type[Answer], op: str, **arguments: Any) -> Answer:
        try:
            return self._call(shape, op, **arguments)
        except _RefusedError as error:
            if not str(error).startswith("op: "):
                raise
            raise DriverError(f"the agent at {self.address} has no `{op}`; upgrade it") from None

    def _call(self, shape: type[Answer], op: str, **arguments: Any) -> Answer:
        if not (self._lease and self._takes_generation):
            return self._ask(shape, op, arguments)
        for _ in range(2):  # the agent and its peer may each remember a later generation
            try:
                return self._ask(shape, op, arguments | {"generation": self._lease.generation})
            except _RefusedError as error:
                if not self._lease.goes_past(str(error)):
                    raise
        return self._ask(shape, op, arguments | {"generation": self._lease.generation})

    def _dial(self, op: str, timeout: float) -> socket.socket:
        """Agents refuse a deposed leader only once they have heard from the next."""
        lease = self._lease if op in _CHANGES else None
        while True:
            if lease:
                lease.wait()
            link = dial(self.address, self._tls, timeout)
            if lease is None or lease.holds():  # it can end during a handshake
                return link
            link.close()

    def _ask(self, shape: type[Answer], op: str, arguments: dict[str, Any]) -> Answer:
        timeout = stretched(_READ_TIMEOUT) if op in _READS else self._timeout
        request = json.dumps({"version": protocol.VERSION, "op": op, **arguments})
        try:
            with self._dial(op, timeout) as link:
                link.sendall(request.encode() + b"\n")
                with link.makefile("rb") as incoming:
                    line = incoming.readline(_MAX_ANSWER)
        except OSError as error:
            # Green TLS sockets have a timeout error of their own.
            if isinstance(error, TimeoutError) or "timed out" in str(error):
                raise DriverTimeoutError(f"the agent did not answer within {timeout:g} s") from None
            remedy = f"; start `ppdc agent --socket {self.address}`"
            raise DriverUnreachableError(
                f"no agent answers at {self.address} ({why(error)})"
                + ("" if self.address.startswith(TLS) else remedy)
            ) from None
        if not line:
            raise DriverUnreachableError("the agent hung up")
        try:
            answer = json.loads(line)
            if isinstance(answer, dict) and answer.get("error"):
                raise _RefusedError(one_line(str(answer["error"])))
            return shape.model_validate(answer)
        except (ValueError, RecursionError):
            raise DriverError(f"the agent's answer makes no sense: {line[:200]!r}") from None
