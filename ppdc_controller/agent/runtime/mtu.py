"""The fabric's MTU as this machine shows it, and how an instance takes it."""

import json
import re
from collections.abc import Iterable

from ppdc_controller.agent.system import run

QUERIES = (
    ("--columns=name,mtu", "find", "interface", "mtu>1500"),
    ("--columns=name", "find", "interface", 'options:remote_ip>""'),
)
"""For ovs-vsctl: the ports that take large frames, and the tunnels, which state no MTU."""

USUAL = 1500
_INSTANCE_PORT = re.compile(r"vnf[0-9a-f]{11}[ie]")
_UNLIMITED = 65000  # from here up it is no link's MTU, but that of loopback or a tunnel's device


def fabric_mtu(large: Iterable[tuple[str, int]], *, has_tunnels: bool) -> int:
    """The largest of any port, since an instance must never be the narrowest place on a path.

    A tunnel may leave by any interface of the machine.
    """
    sizes = [mtu for name, mtu in large if not _INSTANCE_PORT.fullmatch(name)]
    if has_tunnels:
        others = (each for each in _links() if not _INSTANCE_PORT.fullmatch(each[0]))
        sizes += [mtu for _, mtu in others if mtu < _UNLIMITED]
    return max([USUAL, *sizes])


def veths() -> list[str]:
    return [name for name, _ in _links("type", "veth")]


def _links(*selection: str) -> list[tuple[str, int]]:
    found = json.loads(run("ip", "-json", "link", "show", *selection))
    return [(each["ifname"], each["mtu"]) for each in found if each]
