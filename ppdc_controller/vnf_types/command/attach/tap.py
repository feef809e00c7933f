"""A sensor beside the path. The switch copies both directions to its first port."""

import time
from pathlib import Path

from ppdc_controller.agent import system
from ppdc_controller.agent.runtime.running import RunningVnf
from ppdc_controller.agent.runtime.sandbox import FIRST_INDEX, Sandbox
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.vnf_type import INSIDE
from ppdc_controller.vnf_types.command.plane import CommandPlane

_ANY_INTERFACE = 0
_SETTLE_SECONDS = 0.2  # once its socket is open, a sensor still sets a filter and opens its files


class TapPlane(CommandPlane):
    # libpcap hands packets over in blocks, for tcpdump a second late, and drops the last at exit.
    linger = 1.5

    def build(self) -> None:
        super().build()
        # The switch drops what it sends too, but only once it has the rules for these ports.
        system.batch("tc", [f"qdisc add dev {name} root blackhole" for name in INSIDE])

    def probe(self, vnf: RunningVnf, timeout: float) -> None:
        """Nothing comes out of a tap, so it is ready once it captures."""
        deadline = time.monotonic() + timeout
        while time.monotonic() < deadline:
            if _is_capturing(vnf.sandbox):
                vnf.sandbox.ended(_SETTLE_SECONDS)
                vnf.require_healthy()
                return
            vnf.sandbox.ended(0.02)
            vnf.require_healthy()
        raise UnavailableError(
            f"{vnf.id} opened no packet socket on {INSIDE[0]} in {timeout:g} s; "
            "if its program captures in another way, give it probe: false"
        )


def _is_capturing(sandbox: Sandbox) -> bool:
    try:
        table = Path(f"/proc/{sandbox.pid}/net/packet").read_text()
    except OSError:  # it has ended
        return False
    return any(
        int(interface) in (_ANY_INTERFACE, FIRST_INDEX) and running == "1"
        for interface, running in (line.split()[4:6] for line in table.splitlines()[1:])
    )
