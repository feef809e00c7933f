"""Mininet without its habit of killing processes by name."""

import select
import shutil
from typing import Any

from mininet.log import error, output
from mininet.net import Mininet
from mininet.node import RemoteController


class Remote(RemoteController):  # type: ignore[misc]
    def checkListening(self) -> None:  # noqa: N802
        """Do not probe: the controller may start after the network."""


class Emulator(Mininet):  # type: ignore[misc]
    """Never call `stop`, which ends terminals by name and hangs on a busy node."""

    def iperf(
        self,
        hosts: list[Any] | None = None,
        l4Type: str = "TCP",  # noqa: N803
        udpBw: str = "10M",  # noqa: N803
        seconds: float = 5,
    ) -> None:
        """The prompt's `iperf` and `iperfudp`. Mininet's own begins with `killall iperf`."""
        if not shutil.which("iperf"):
            error("*** iperf is not installed\n")
            return
        client, server = hosts or (self.hosts[0], self.hosts[-1])
        output(f"*** Iperf: testing {l4Type} bandwidth between {client} and {server}\n")
        udp = ["-u", "-b", udpBw] if l4Type == "UDP" else []
        listener = server.popen(["iperf", "-s", *udp[:1]])
        try:
            select.select([listener.stdout], [], [], 2)  # It prints a banner once it listens.
            report, problem, _ = client.pexec(["iperf", "-c", server.IP(), f"-t{seconds}", *udp])
            output(report + problem)
        finally:
            listener.kill()
            listener.communicate()
