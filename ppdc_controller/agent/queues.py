"""Deeper port queues for a userspace Open vSwitch that the lab started.

That datapath stops forwarding on every bridge while a port is added or removed, for longer than a
default queue of some 160 packets lasts, and then passes the backlog on in one burst.
"""

import os
import socket
from contextlib import suppress

from ppdc_controller.agent.runtime.pidfd import copy_descriptor, open_process

OWN_VSWITCHD = "PPDC_VSWITCHD_PID"
"""The lab sets this variable for its own daemon. Anybody else's is left alone."""

SO_SNDBUFFORCE, SO_RCVBUFFORCE = 32, 33
_BYTES = 2 << 20


def deepen_port_queues(option: int = SO_RCVBUFFORCE, size: int = _BYTES) -> None:
    """Covers the ports that exist now, where Linux (5.6 on) allows.

    The only other way, net.core.rmem_default, would change every socket of the machine.
    """
    if not (named := os.environ.get(OWN_VSWITCHD, "")).isdecimal():
        return
    child = int(named)
    with suppress(OSError), open_process(child) as process:
        for number in os.listdir(f"/proc/{child}/fd"):
            try:
                copy = copy_descriptor(process, int(number))
            except OSError:  # closed meanwhile
                continue
            try:
                borrowed = socket.socket(fileno=copy)
            except OSError:  # not a socket
                os.close(copy)
                continue
            with borrowed:
                if borrowed.family == socket.AF_PACKET:
                    borrowed.setsockopt(socket.SOL_SOCKET, option, size)
