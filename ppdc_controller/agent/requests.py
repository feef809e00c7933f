"""The agent's side of the protocol: one request in, one answer out."""

import json
import logging
from collections.abc import Callable
from typing import Any

from pydantic import BaseModel, ValidationError

from ppdc_controller.agent.agent import Agent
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
    "carry": (protocol.Transfer, Agent.carry),
    "finish": (protocol.Transfer, Agent.finish),
    "stop": (protocol.OneInstance, Agent.stop),
    "list": (Strict, Agent.describe),
    "stats": (protocol.OneInstance, Agent.stats),
}


def answer(agent: Agent, line: bytes) -> dict[str, Any]:
    try:
        return _perform(agent, line)
    except (InputError, UnavailableError, OSError) as error:
        log.warning("a request failed: %s", error)
        return {"error": str(error)}
    except Exception as error:
        log.exception("a request failed")
        return {"error": f"internal error: {error!r}"}


def _perform(agent: Agent, line: bytes) -> dict[str, Any]:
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
    if not isinstance(op, str) or op not in _OPS:
        raise InputError(f"op: expected one of {', '.join(_OPS)}")
    shape, act = _OPS[op]
    try:
        arguments = shape.model_validate(request)
    except ValidationError as error:
        raise InputError(explain(error, shape)) from None
    return (act(agent, **dict(arguments)) or protocol.Done()).model_dump()
