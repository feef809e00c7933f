"""A program that listens at `address` and calls hosts from it, with ordinary sockets."""

import time

from ppdc_controller.agent import system
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.vnf_type import CALLING_PORTS
from ppdc_controller.vnf.timeouts import stretched
from ppdc_controller.vnf_types import stack
from ppdc_controller.vnf_types.command.attach.listen_rules import ALONE_GROUP, listen_table
from ppdc_controller.vnf_types.command.plane import CommandPlane
from ppdc_controller.vnf_types.command.state import ProgramTransfer

_LISTEN_SECONDS = 8  # within the controller's `agent_timeout`
_POLL_SECONDS = 0.02
_ANSWER_SECONDS = 2  # for the answers to an old instance's last datagrams


class ListenTransfer(ProgramTransfer):
    def send(self, final: bool) -> None:
        if final and not self.vnf.record.accepting:
            # Without a reset, the peers of an instance that leaves the path would wait for ever.
            stack.reset_connections(self.vnf.sandbox, f"sport < :{CALLING_PORTS.start}")
        super().send(final)


class ListenPlane(CommandPlane):
    transfer = ListenTransfer
    # A program that started earlier would find every host down, and might serve errors for it.
    launches_in_path = True

    _held_back = False
    _listen_by = _answer_by = 0.0

    def build(self) -> None:
        address, blocks = self.keys.address, self.keys.allotted["calling_block"]
        assert address
        size = len(CALLING_PORTS) // len(blocks)
        ports = CALLING_PORTS[size * self.allotment["calling_block"] :][:size]
        stack.build_stack([f"address add {address}/32 dev stack", stack.default_route()], ports)
        system.sysctl("ipv4/ip_unprivileged_port_start", 0)
        stack.set_group(stack.FINISHING_GROUP)
        system.run("nft", "-f", "-", stdin=listen_table(address, ports) + stack.passage())

    def set_mtu(self, mtu: int) -> None:
        system.batch("ip", [f"link set {name} mtu {mtu}" for name in stack.INNER])

    def accept(self, vnf: RunningVnf, accept: bool) -> None:
        group = stack.FINISHING_GROUP
        if accept:
            is_alone = not (self._held_back or (vnf.record.launched and not self._listen_by))
            group = ALONE_GROUP if is_alone else stack.ACCEPTING_GROUP
            self._await_program(vnf)
        else:
            self._held_back = True
            if vnf.record.accepting and self._ports(vnf.sandbox, "udp"):
                self._answer_by = time.monotonic() + _ANSWER_SECONDS
        with vnf.sandbox.entered():
            stack.set_group(group)
        if vnf.record.launched and vnf.record.program and vnf.record.program.accept:
            super().accept(vnf, accept)

    def connections(self, vnf: RunningVnf) -> int:
        """Clients' connections, and its own while they have data to deliver.

        Health checks and pools of idle connections thus do not keep an old instance.
        """
        if vnf.record.launched and vnf.record.program and vnf.record.program.connections:
            return super().connections(vnf)
        address = self.keys.address
        count = sum(
            # A SYN or a FIN counts as one byte.
            row.port not in CALLING_PORTS or row.unsent > 1
            for row in stack.sockets(vnf.sandbox, "tcp")
            if row.is_connection and row.address == address != row.peer
        )
        return count or int(time.monotonic() < self._answer_by)

    def _await_program(self, vnf: RunningVnf) -> None:
        """Starts it, and waits until it listens and has stopped opening further ports."""
        seconds, before = stretched(_LISTEN_SECONDS), None
        if not vnf.record.launched:
            self._listen_by = time.monotonic() + seconds
            vnf.launch()
        while True:
            ports = self._ports(vnf.sandbox, "tcp"), self._ports(vnf.sandbox, "udp")
            if any(ports) and ports == before:
                return
            vnf.sandbox.ended(_POLL_SECONDS)
            vnf.require_healthy()
            if not any(before := ports) and time.monotonic() > self._listen_by:
                raise UnavailableError(
                    f"{vnf.record.vnf.name} did not listen in {seconds:g} s; it must bind "
                    f"{self.keys.address} or 0.0.0.0, at a port below {CALLING_PORTS.start}"
                )

    def _ports(self, sandbox: Sandbox, protocol: str) -> set[int]:
        """Those at which clients can reach the program."""
        waiting = stack.LISTENING if protocol == "tcp" else stack.CLOSED
        return {
            row.port
            for row in stack.sockets(sandbox, protocol)
            if row.state == waiting
            and row.port not in CALLING_PORTS
            and row.address in (self.keys.address, "0.0.0.0", "::")
        }
