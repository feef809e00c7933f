"""What the types whose state is `conntrack` have in common."""

from ppdc_controller.model.vnf_types.base import System

# Packets that are refused for want of state are logged, so that a state transfer can send them
# again. A log group has one listener, so each transfer takes its own. A group with no listener
# costs nothing.
RETRY_GROUPS = range(16)
_LOG = "\n".join(f"log group {group} queue-threshold 1" for group in RETRY_GROUPS)
REPEAT_CHAIN = f"chain repeat {{\n{_LOG}\n}}"
# When ports are used again, an answer that is ahead of its state passes as part of the closed
# connection, and the new one never learns of it. So it is sent again too, which does no harm.
REPEAT_REOPENING = "tcp flags & (syn | ack) == syn | ack ct status assured jump repeat"


def track_connections(system: System) -> None:
    system.sysctl("netfilter/nf_conntrack_tcp_loose", 0)
    # During a move an instance may see half a connection, so it cannot judge windows.
    system.sysctl("netfilter/nf_conntrack_tcp_be_liberal", 1)
    # By default, connections that are older than the listener raise no events.
    system.sysctl("netfilter/nf_conntrack_events", 1)
