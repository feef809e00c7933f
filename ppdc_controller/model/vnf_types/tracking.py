"""What the types whose state is `conntrack` have in common."""

from ppdc_controller.model.vnf_type import System
from ppdc_controller.model.vnf_types.routed import AS_TARGET, dynamic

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
HELD_SET = f"set held {{ typeof {_SEGMENT}; {dynamic('10s')} }}"
HOLD_IF_CLOSED = "\n".join(
    f"{AS_TARGET} ct direction original tcp flags & (syn | rst) == 0 ct expiration {left} "
    f"{_SEGMENT} != @held add @held {{ {_SEGMENT} }} goto retry"
    for left in ("0s-10s", "61s-120s")
)


def track_connections(system: System) -> None:
    system.sysctl("netfilter/nf_conntrack_tcp_loose", 0)
    # During a move an instance may see half a connection, so it cannot judge windows.
    system.sysctl("netfilter/nf_conntrack_tcp_be_liberal", 1)
    # Not the usual 120 s, so that HOLD_IF_CLOSED can tell it from TIME-WAIT.
    system.sysctl("netfilter/nf_conntrack_tcp_timeout_fin_wait", 125)
    # By default, connections that are older than the listener raise no events.
    system.sysctl("netfilter/nf_conntrack_events", 1)
