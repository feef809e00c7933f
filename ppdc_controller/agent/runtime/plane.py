"""What a type of VNF does in an instance's network namespace, as root."""

import secrets
import socket
import time
from collections.abc import Mapping
from importlib import import_module
from typing import TYPE_CHECKING, Any, ClassVar, Generic, TypeVar

from ppdc_controller.agent import system
from ppdc_controller.agent.netlink import Netlink
from ppdc_controller.agent.runtime.process import Runtime
from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.agent.transfer.half import TransferHalf
from ppdc_controller.agent.transfer.lasting import LastingHalf
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import InputError, UnavailableError
from ppdc_controller.model.vnf_type import INSIDE, PROBE_TYPE, VnfType

if TYPE_CHECKING:
    from ppdc_controller.agent.runtime.running import RunningVnf

Keys = TypeVar("Keys", bound=VnfType)

_ALL_FRAMES = 3


class DataPlane(Generic[Keys]):
    """A bridge between the two interfaces, for IP only, with no process and no state.

    The methods that build it run inside the instance's namespace.
    """

    runner: ClassVar[type[Runtime]] = Runtime
    transfer: ClassVar[type[TransferHalf]] = TransferHalf
    # The active instance's and the standby's, if a standby can follow its state.
    lasting_halves: ClassVar[tuple[type[LastingHalf], type[LastingHalf]] | None] = None
    linger: ClassVar[float] = 0  # seconds that it runs on after its last packet
    launches_in_path: ClassVar[bool] = False  # its process waits for the first `accept`
    has_outer_namespace: ClassVar[bool] = False  # between the switch and the instance's own

    def __init__(self, keys: Keys) -> None:
        self.keys = keys
        self.allotment: Mapping[str, int] = {}  # set before `build`

    def ruleset(self) -> str:
        return ""

    def prepare(self) -> None:
        """Runs after the ruleset is loaded and before packets pass."""

    def set_mtu(self, mtu: int) -> None:
        """Runs before the interfaces' MTU is raised above 1,500, which may be at any time."""

    def build_outer(self) -> None:
        """Runs first, in the outer namespace if there is one."""

    def build(self) -> None:
        gate = f"""table bridge gate {{ chain forward {{
            type filter hook forward priority -200; policy drop;
            ether type ip accept
            ether type ip6 accept
            ether type {PROBE_TYPE} meta priority set 1:0 accept
        }}; }}\n"""
        lines = ["link add wire type bridge stp_state 0 forward_delay 0 mcast_snooping 0"]
        for port in INSIDE:
            # Both directions may enter by one port, which would mislead a learning bridge.
            lines += [
                f"link set {port} master wire",
                f"link set {port} type bridge_slave learning off",
            ]
        system.run("nft", "-f", "-", stdin=gate + self.ruleset())
        self.prepare()
        system.batch("ip", [*lines, "link set wire arp off up"])

    def probe(self, vnf: "RunningVnf", timeout: float) -> None:
        """Returns once the instance is ready for traffic: here, once a test frame has passed."""
        token = secrets.token_bytes(46)
        frame = bytes.fromhex(f"020000000002 020000000001 {PROBE_TYPE:04x}") + token
        deadline = time.monotonic() + timeout
        with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
            link.settimeout(0.02)
            while time.monotonic() < deadline:
                try:
                    link.bind((vnf.outside[1], _ALL_FRAMES))
                    link.sendto(frame, (vnf.outside[0], PROBE_TYPE))
                    while token not in link.recv(2048) and time.monotonic() < deadline:
                        pass
                except TimeoutError:
                    pass
                except OSError:  # a port is down or gone
                    time.sleep(0.02)
                else:
                    if time.monotonic() < deadline:
                        return
                vnf.require_healthy()
        raise UnavailableError(f"no packet came through {vnf.id} in {timeout:g} s")

    def reconfigure(self, keys: Keys) -> None:
        """Takes these keys under traffic. A type with `reconfigurable` keys must have it."""
        raise NotImplementedError

    def watch(self, vnf: "RunningVnf") -> None:
        """Starts what the agent does for a live instance, also for one that it has adopted."""

    def accept(self, vnf: "RunningVnf", accept: bool) -> None:
        """Accepts new connections, or only finishes the present ones."""
        vnf.runner.accept(vnf.sandbox, accept)

    def connections(self, vnf: "RunningVnf") -> int:
        return vnf.runner.connections(vnf.sandbox)

    def vitals(self, link: Netlink) -> dict[str, Any]:
        """The keys of `list` that alarms need. They are read once a second, so keep them cheap."""
        return {}

    def counters(self, sandbox: Sandbox) -> dict[str, Any]:
        """Its own keys of `InstanceCounters`, which are read on request."""
        return {}

    def flows(self, vnf: "RunningVnf") -> list[dict[str, Any]]:
        """The answer to `stats`."""
        raise InputError(f"{vnf.id} is a {vnf.record.vnf.type}; only a monitor has counts")


def plane_of(vnf: Vnf) -> DataPlane[Any]:
    kind, keys = DataPlane, vnf.behaviour
    if vnf.type != "waypoint":
        way = keys.attachment()
        file = f"attach.{way}" if way else "plane"
        module = import_module(f"ppdc_controller.vnf_types.{vnf.type}.{file}")
        kind = getattr(module, f"{(way or vnf.type).title()}Plane")
    return kind(keys)
