"""The agent's side of the protocol: one request in, one answer out."""

import json
import logging
from ipaddress import IPv4Address
from typing import Annotated, Any

from pydantic import AfterValidator, Field, ValidationError

from ppdc_controller.agent.agent import Agent
from ppdc_controller.formats.config import explain
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.schema import Name, Strict
from ppdc_controller.vnf.client import VERSION

log = logging.getLogger("ppdc")

MAX_REQUEST = 2**22
_Addresses = tuple[Annotated[str, AfterValidator(lambda text: str(IPv4Address(text)))], ...]


class _About(Strict):
    id: Name


class _Start(_About):
    dpid: str = Field(pattern=r"^[0-9a-fA-F]{16}$")
    vnf: Vnf


class _Between(Strict):
    source: Name
    target: Name
    pairs: tuple[tuple[_Addresses, _Addresses], ...] | None = None


_OPS: dict[str, tuple[type[Strict], Any]] = {
    "start": (_Start, lambda agent, r: agent.start(r.id, r.dpid.lower(), r.vnf)._asdict()),
    "probe": (_About, lambda agent, r: agent.probe(r.id)),
    "carry": (_Between, lambda agent, r: {"bytes": agent.carry(r.source, r.target, r.pairs)}),
    "finish": (_Between, lambda agent, r: {"bytes": agent.finish(r.source, r.target, r.pairs)}),
    "stop": (_About, lambda agent, r: agent.stop(r.id)),
    "list": (Strict, lambda agent, _: {"instances": agent.describe()}),
    "stats": (_About, lambda agent, r: {"flows": agent.stats(r.id)}),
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
    if type(version) is not int or version != VERSION:
        raise InputError(f"version: this agent speaks version {VERSION}")
    if not isinstance(op, str) or op not in _OPS:
        raise InputError(f"op: expected one of {', '.join(_OPS)}")
    shape, act = _OPS[op]
    try:
        arguments = shape.model_validate(request)
    except ValidationError as error:
        raise InputError(explain(error, shape)) from None
    return act(agent, arguments) or {}
