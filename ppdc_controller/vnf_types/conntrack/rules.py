"""Pieces of the rulesets that track connections, and what a mirror must know of them."""

from enum import Enum

NOTICE_TYPE = 0x88B6  # the other EtherType for local experiments, which no switch sends here
# Conditions for an instance whose state is being mirrored. Only a packet can tell one table
# what is in another's sets. A NAT puts its half of the ports before the colon.
SOURCE_ROLE, TARGET_ROLE = 1, 2
AS_TARGET, MIRRORED = "meta priority { 0:2, 1:2, 2:2 }", "meta priority != 0:0"


class Notice(Enum):
    """What the agent tells an instance in a frame, as a command would count as tampering."""

    CLIENT = "02:00:00:00:00:01"  # the frame's source is a client's MAC address
    SOURCE = "02:00:00:00:00:02"
    TARGET = "02:00:00:00:00:03"
    ALONE = "02:00:00:00:00:04"
    LOWER = "02:00:00:00:00:05"  # the half of a NAT's ports that it may hand out
    UPPER = "02:00:00:00:00:06"
    ALL_PORTS = "02:00:00:00:00:07"


HALVES = {Notice.LOWER: "lower", Notice.UPPER: "upper"}  # the set that is filled for each


def dynamic(timeout: str) -> str:
    """The options of a set or map that packets fill."""
    return f"flags dynamic, timeout; timeout {timeout}; size 65535;"


# Packets that are refused for want of state are logged, so that a state transfer can send them
# again. A log group has one listener, so each transfer takes its own. A group with no listener
# costs nothing.
RETRY_GROUPS = range(16)
_LOG = "\n".join(f"log group {group} queue-threshold 1" for group in RETRY_GROUPS)
REPEAT_CHAIN = f"chain repeat {{\n{_LOG}\n}}"
# When ports are used again, an answer that is ahead of its state passes as part of the closed
# connection, and the new one never learns of it. So it is sent again too, which does no harm.
REPEAT_REOPENING = "tcp flags & (syn | ack) == syn | ack ct status assured jump repeat"
# A client's ACK that is ahead of its state would get the translation of a closed connection with
# the same ports, and the wrong server would reset it. So it waits once. Rules cannot read TCP's
# state, but a packet leaves only CLOSE (10 s) and TIME-WAIT (120 s) with these timeouts.
_SEGMENT = "ip saddr . tcp sport . ip id . tcp checksum"
SECOND_TRY = f"""set held {{ typeof {_SEGMENT}; {dynamic("10s")} }}
    {REPEAT_CHAIN}
    chain retry {{
        jump repeat
        drop
    }}"""
HOLD_IF_CLOSED = "\n".join(
    f"{AS_TARGET} ct direction original tcp flags & (syn | rst) == 0 ct expiration {left} "
    f"{_SEGMENT} != @held add @held {{ {_SEGMENT} }} goto retry"
    for left in ("0s-10s", "61s-120s")
)
