"""The connections that the kernel tracks for a program, which move beside what its hooks save."""

from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ppdc_controller.agent import readings, system
from ppdc_controller.agent.netlink import Netlink
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf_types.command.plane import CommandPlane
from ppdc_controller.vnf_types.command.state import ProgramTransfer
from ppdc_controller.vnf_types.conntrack.mirror import ConntrackMirror, table_bytes
from ppdc_controller.vnf_types.conntrack.rules import REPEAT_CHAIN, REPEAT_REOPENING

# nftables' expressions that make the kernel track. The last two stand for all of iptables' own.
_TRACKING = {"ct", "nat", "masq", "redir", "connlimit", "synproxy", "match", "target"}
_LEGACY_TABLES = ("ip_tables_names", "ip6_tables_names")


class KernelStateTransfer(ConntrackMirror):
    """The hooks go first, and the two instances are mirrored only if the old one tracks."""

    @staticmethod
    def measure(vnf: RunningVnf) -> None:
        vnf.state_bytes = _plane(vnf).saved_bytes + (table_bytes(vnf) if _may_move(vnf) else 0)

    def copy_state(self) -> int:
        size, is_tracked = self._run_hooks(final=False)
        if is_tracked:
            return size + super().copy_state()
        self.peer.link.close()
        return size

    def finish(self) -> int:
        size, is_tracked = self._run_hooks(final=True)
        return size + (super().finish() if is_tracked else 0)

    def prepare(self, stack: ExitStack) -> None:
        with self.vnf.sandbox.entered():
            _report_events()
            # An instance may now see half a connection, so it cannot judge windows.
            system.sysctl("netfilter/nf_conntrack_tcp_be_liberal", 1)
        stack.enter_context(_logging_early_packets(self.vnf, f"ppdc_move_{self.label}"))

    def _run_hooks(self, final: bool) -> tuple[int, bool]:
        """The bytes that they moved, and whether connections follow."""
        hooks = ProgramTransfer(self.vnf, self.is_source, self.peer, self.traffic, self.label)
        hooks.offers_connections = _may_move(self.vnf)
        with self.peer.reporting():
            size = _plane(self.vnf).saved_bytes = hooks.step(final)
            if not hooks.offers_connections:
                return size, False
            if not self.is_source:
                return size, bool(self.peer.hear())
            self.peer.tell(is_tracked := _tracks(self.vnf))
            return size, is_tracked


class KernelStatePlane(CommandPlane):
    """The base of the ways in which connections pass through a program's namespace."""

    transfer = KernelStateTransfer
    saved_bytes = 0  # what the hooks moved last

    def build(self) -> None:
        super().build()
        _report_events()


def _plane(vnf: RunningVnf) -> KernelStatePlane:
    assert isinstance(vnf.plane, KernelStatePlane)
    return vnf.plane


def _may_move(vnf: RunningVnf) -> bool:
    """A connection that ends in a program stays there, and its copy would divert its packets."""
    return not vnf.record.vnf.behaviour.drain_seconds()


def _report_events() -> None:
    """By default, connections that are older than the listener raise none."""
    with suppress(FileNotFoundError):  # nothing on this machine has tracked yet
        system.sysctl("netfilter/nf_conntrack_events", 1)


def _tracks(vnf: RunningVnf) -> bool:
    """Rules count even while the table is empty, since a connection may open during the move."""
    if table_bytes(vnf):
        return True
    with vnf.sandbox.entered():
        if not system.exists("/proc/sys/net/netfilter/nf_conntrack_count"):
            return False
        legacy = (Path("/proc/thread-self/net", name) for name in _LEGACY_TABLES)
        if any(each.exists() and each.read_text() for each in legacy):
            return True
        with Netlink() as link:
            return not _TRACKING.isdisjoint(readings.rule_expressions(link))


@contextmanager
def _logging_early_packets(vnf: RunningVnf, table: str) -> Iterator[None]:
    """Lets the mirror send a segment again that came before its state. The table drops nothing."""
    rules = f"""table inet {table} {{
        {REPEAT_CHAIN}
        chain early {{
            type filter hook prerouting priority -199;
            meta l4proto tcp ct state invalid goto repeat
            tcp flags & syn == 0 ct state new goto repeat
            {REPEAT_REOPENING}
        }}
    }}\n"""
    with vnf.sandbox.entered():
        system.run("nft", "-f", "-", stdin=rules, check=False)  # without it, TCP tries again
    try:
        yield
    finally:
        with suppress(OSError, UnavailableError), vnf.sandbox.entered():  # it may be gone
            system.run("nft", "delete", "table", "inet", table, check=False)
