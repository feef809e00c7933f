"""The agent's side of the protocol: one request in, one answer out."""

import json
import logging
import socket
from collections.abc import Callable
from contextlib import nullcontext

from pydantic import BaseModel, ValidationError

from ppdc_controller.agent.agent import Agent
from ppdc_controller.agent.fence import Fence
from ppdc_controller.agent.transfer.peer import require_same_user
from ppdc_controller.agent.transfer.progress import reporting_progress
from ppdc_controller.agent.transfer.transfers import TransferStep
from ppdc_controller.formats.config import explain
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.schema import Strict
from ppdc_controller.vnf import protocol

log = logging.getLogger("ppdc")

MAX_REQUEST = 2**22
_OPS: dict[str, tuple[type[Strict], Callable[..., BaseModel | None]]] = {
    "start": (protocol.Start, Agent.start),
    "probe": (protocol.OneInstance, Agent.probe),
    "accept": (protocol.Accept, Agent.accept),
    "carry": (protocol.Transfer, Agent.transfer),
    "finish": (protocol.Transfer, Agent.transfer),
    "mirror": (protocol.Mirror, Agent.transfer),
    "reconfigure": (protocol.Reconfigure, Agent.reconfigure),
    "stop": (protocol.OneInstance, Agent.stop),
    "list": (Strict, Agent.describe),
    "stats": (protocol.OneInstance, Agent.stats),
    "counters": (Strict, Agent.counters),
    "log": (protocol.OneInstance, Agent.log),
}
_REPORTS = ("list", "stats", "counters", "log")
_READS = (*_REPORTS, "probe")


def respond(agent: Agent, fence: Fence, link: socket.socket, line: bytes) -> bool:
    """Says whether another agent called, whose transfer then has the connection to close."""
    try:
        op, arguments, generation = _parse(line)
        if generation is not None:
            fence.admit(generation, changes=op not in _READS)
        if isinstance(arguments, protocol.Join):
            require_same_user(link)
            take_part = agent.answer_peer(arguments)
            link.sendall(b"{}\n")
            try:
                with agent.activity.request():
                    take_part(link)
            except (UnavailableError, OSError) as error:  # the caller has been told
                log.warning("a transfer with another agent failed: %s", error)
            return True
        with nullcontext() if op in _REPORTS else agent.activity.request():
            answer = _perform(agent, op, arguments, generation, link).model_dump()
    except (InputError, UnavailableError, OSError) as error:
        log.warning("a request failed: %s", error)
        answer = {"error": str(error)}
    except Exception as error:
        log.exception("a request failed")
        answer = {"error": f"internal error: {error!r}"}
    link.sendall(json.dumps(answer).encode() + b"\n")
    return False


def _perform(
    agent: Agent, op: str, request: Strict, generation: int | None, link: socket.socket
) -> BaseModel:
    if not isinstance(request, protocol.Transfer | protocol.Mirror):
        return _OPS[op][1](agent, **dict(request)) or protocol.Done()
    pairs = request.pairs if isinstance(request, protocol.Transfer) else None
    with reporting_progress(link) as report:
        step = TransferStep(request.source, request.target, pairs, op, report)
        if request.peer:
            return agent.transfer_with(request.peer, step, generation)
        return agent.transfer(step)


def _parse(line: bytes) -> tuple[str, Strict, int | None]:
    if len(line) > MAX_REQUEST:
        raise InputError(f"a request may have at most {MAX_REQUEST} bytes")
    try:
        request = json.loads(line)
    except (ValueError, RecursionError):
        request = None
    if not isinstance(request, dict):
        raise InputError("expected one line with a JSON object")
    version, op = request.pop("version", None), request.pop("op", None)
    if type(version) is not int or version != protocol.VERSION:
        raise InputError(f"version: this agent speaks version {protocol.VERSION}")
    if not isinstance(op, str) or op not in (*_OPS, "join"):
        raise InputError(f"op: expected one of {', '.join(_OPS)}")
    generation = request.pop("generation", None)
    if generation is not None and not (type(generation) is int and 0 <= generation < 2**64):
        raise InputError("generation: expected a whole number from 0 to 2^64 - 1")
    shape = protocol.Join if op == "join" else _OPS[op][0]
    try:
        return op, shape.model_validate(request), generation
    except ValidationError as error:
        raise InputError(explain(error, shape)) from None
