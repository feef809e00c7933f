"""The driver that asks an agent: one line of JSON each way over a UNIX socket."""

import json
import socket
from pathlib import Path
from typing import Any, TypeVar

from pydantic import BaseModel

from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf import protocol
from ppdc_controller.vnf.driver import DriverError, DriverUnreachableError, Pairs, Ports
from ppdc_controller.vnf.timeouts import stretched

_LIST_TIMEOUT = 2.0
_MAX_ANSWER = 2**26

Answer = TypeVar("Answer", bound=BaseModel)


class AgentClient:
    def __init__(self, path: Path, timeout: float = 10.0, generation: int | None = None) -> None:
        self._path, self._timeout, self._generation = path, timeout, generation

    def start(self, instance: str, dpid: int, vnf: Vnf) -> Ports:
        ports = self._call(
            protocol.Started, "start", id=instance, dpid=f"{dpid:016x}", vnf=vnf.function
        )
        return Ports(ports.ingress, ports.egress)

    def probe(self, instance: str) -> None:
        self._call(protocol.Done, "probe", id=instance)

    def carry(self, source: str, target: str, pairs: Pairs | None = None) -> int:
        return self._call(
            protocol.Transferred, "carry", source=source, target=target, pairs=pairs
        ).bytes

    def finish(self, source: str, target: str, pairs: Pairs | None = None) -> int:
        return self._call(
            protocol.Transferred, "finish", source=source, target=target, pairs=pairs
        ).bytes

    def accept(self, instance: str, accept: bool) -> None:
        self._call(protocol.Done, "accept", id=instance, accept=accept)

    def stop(self, instance: str) -> None:
        self._call(protocol.Done, "stop", id=instance)

    def instances(self) -> list[protocol.InstanceStatus]:
        return self._call(protocol.Listed, "list").instances

    def stats(self, instance: str) -> list[dict[str, Any]]:
        return self._call(protocol.Flows, "stats", id=instance).flows

    def describe(self) -> list[dict[str, Any]]:
        """All that the agent says about its instances, with each live monitor's flows."""
        entries = self._call(protocol.Described, "list").instances
        for entry in entries:
            if entry.get("type") == "monitor" and entry.get("healthy"):
                entry["flows"] = self.stats(entry["id"])
        return entries

    def _call(self, shape: type[Answer], op: str, **arguments: Any) -> Answer:
        timeout = stretched(_LIST_TIMEOUT) if op == "list" else self._timeout
        request = json.dumps({"version": protocol.VERSION, "op": op, **arguments})
        try:
            with socket.socket(socket.AF_UNIX) as link:
                link.settimeout(timeout)
                link.connect(str(self._path))
                link.sendall(request.encode() + b"\n")
                with link.makefile("rb") as incoming:
                    line = incoming.readline(_MAX_ANSWER)
        except TimeoutError:
            raise DriverError(f"the agent did not answer within {timeout:g} s") from None
        except OSError as error:
            raise DriverUnreachableError(
                f"no agent answers at {self._path} ({error.strerror or error}); "
                f"start `ppdc agent --socket {self._path}`"
            ) from None
        if not line:
            raise DriverUnreachableError("the agent hung up")
        try:
            answer = json.loads(line)
            if isinstance(answer, dict) and answer.get("error"):
                raise DriverError(" ".join(str(answer["error"]).split()))
            return shape.model_validate(answer)
        except (ValueError, RecursionError):
            raise DriverError(f"the agent's answer makes no sense: {line[:200]!r}") from None
