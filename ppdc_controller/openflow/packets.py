"""Bounds the framework's packet parser, which other apps run on bytes that a host chose.

A length of zero makes it loop for ever in many places (OpenFlow, BGP, SCTP, TCP options, ICMPv6
and more), and other input makes it raise. Counting its steps covers every protocol at once.
"""

import sys
from types import FrameType
from typing import Any

from ppdc_controller.openflow import framework

MOST_STEPS = 20_000  # lines and calls for one frame; a TCP segment takes a few hundred
_PARSERS = ("ryu.", "os_ken.")


class _OutOfSteps(BaseException):
    """Not an Exception, which some parsers catch and carry on."""


def parse(data: bytes, first: Any, depth: int = MOST_STEPS) -> tuple[list[Any], Any]:
    """Up to `depth` headers, starting with one of the class `first`, and the bytes left over."""
    headers: list[Any] = []
    steps, kind, rest = 0, first, data

    def count(frame: FrameType, _event: str, _arg: Any) -> Any:
        nonlocal steps
        if not _is_parser(frame):
            return None
        steps += 1
        if steps > MOST_STEPS:
            sys.setprofile(count_again)
            raise _OutOfSteps
        return count

    def count_again(frame: FrameType, _event: str, _arg: Any) -> None:
        """Python stops tracing once `count` raises, and a bare `except` may resume the loop."""
        if _is_parser(frame):
            sys.settrace(count)
            frame.f_trace = count

    debugger = sys.gettrace()
    sys.settrace(count)
    try:
        while kind and len(headers) < depth and rest and any(rest):
            header, kind, after = kind.parser(rest)
            if steps > MOST_STEPS or (after and len(after) >= len(rest)):
                break
            if header:
                headers.append(header)
            rest = after
    except (_OutOfSteps, Exception):  # the parsers raise anything
        pass
    finally:
        if steps > MOST_STEPS:
            sys.setprofile(None)
        sys.settrace(debugger)
    return headers, rest


def _is_parser(frame: FrameType) -> bool:
    """Signal handlers and logging, which may run meanwhile, must not be interrupted."""
    return str(frame.f_globals.get("__name__")).startswith(_PARSERS)


def bound_parser() -> None:
    """What `Packet(data)` cannot parse stays raw payload, as a truncated header already does."""

    def parser(packet: Any, first: Any) -> None:
        headers, rest = parse(packet.data, first)
        packet.protocols.extend(headers)
        if rest and any(rest):  # zeros are padding
            packet.protocols.append(rest)

    framework.load("lib.packet.packet").Packet._parser = parser
