"""Use the machine's Open vSwitch, or run a private one."""

import re
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Literal, NamedTuple

from ppdc_controller.agent.queues import OWN_VSWITCHD
from ppdc_controller.agent.system import run
from ppdc_controller.lab.system import environment, interfaces, spawn, wait_until
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.vnf.timeouts import ovs_timeout, stretched

_KERNEL_MODULE = Path("/sys/module/openvswitch")
# In each series, the first release with the fix "dpif-netdev: Fix dpif_netdev_flow_put".
_MEGAFLOWS_FIXED = (2, 17, 8), (3, 0, 5), (3, 1, 3), (3, 2, 1)


class OpenVSwitch(NamedTuple):
    datapath: Literal["kernel", "user"]
    directory: Path | None = None
    """Where a private one keeps its sockets and logs (OVS_RUNDIR)."""

    def __str__(self) -> str:
        which = f"private (OVS_RUNDIR={self.directory})" if self.directory else "already running"
        datapath = "kernel" if self.datapath == "kernel" else "userspace"
        return f"Open vSwitch: {which}, {datapath} datapath"


def vsctl(*arguments: str) -> str:
    return run("ovs-vsctl", ovs_timeout(120), *arguments)


def is_running(daemon: str = "ovs-vswitchd") -> bool:
    return bool(run("ovs-appctl", ovs_timeout(3), f"--target={daemon}", "version", check=False))


def datapath() -> Literal["kernel", "user"]:
    if not _KERNEL_MODULE.exists():
        with suppress(OSError):  # Linux loads the module, if it has one, when it is first asked.
            run("ovs-dpctl", "dump-dps", check=False)
    return "kernel" if _KERNEL_MODULE.exists() else "user"


def has_megaflow_bug(version: str) -> bool:
    """Whether this `ovs-vswitchd --version` has a userspace datapath that misplaces updates.

    Of two cached flows that overlap it may update the wrong one. The other then keeps its old
    actions, whatever the rules say, for as long as it has traffic.
    """
    found = re.search(r"(\d+)\.(\d+)\.(\d+)", version)
    release = tuple(map(int, found.groups())) if found else ()
    fixed = next((each for each in _MEGAFLOWS_FIXED if each[:2] >= release[:2]), ())
    return release < fixed


def require_no_stray_datapath() -> None:
    """A new ovs-vswitchd would take over a datapath that another one made, and empty it."""
    for name in sorted(interfaces() & {"ovs-system", "ovs-netdev"}):
        raise UnavailableError(
            f"the interface {name} belongs to an Open vSwitch that does not answer: "
            "stop the other lab, start that Open vSwitch, or remove the interface if it is stale"
        )


@contextmanager
def open_vswitch() -> Iterator[OpenVSwitch]:
    """Within the block, the ovs-* commands of this process reach a working Open vSwitch."""
    if is_running():
        yield OpenVSwitch(datapath())
        return
    require_no_stray_datapath()
    with ExitStack() as undo:
        directory = Path(undo.enter_context(tempfile.TemporaryDirectory(prefix="ppdc-ovs-")))
        undo.enter_context(environment(folders(directory)))
        # The userspace datapath's tap outlives a daemon that crashes.
        undo.callback(run, "ip", "link", "delete", "ovs-netdev", check=False)
        vswitchd = start_daemons(undo, directory)
        undo.callback(_remove_datapaths, vswitchd)
        undo.enter_context(environment({OWN_VSWITCHD: str(vswitchd.pid)}))
        yield OpenVSwitch(datapath(), directory)


def folders(directory: Path) -> dict[str, str]:
    """The variables that lead to a private Open vSwitch."""
    return dict.fromkeys(("OVS_RUNDIR", "OVS_DBDIR", "OVS_LOGDIR"), str(directory))


def start_daemons(undo: ExitStack, directory: Path) -> "subprocess.Popen[bytes]":
    """Start a new Open vSwitch, with its `folders` set, and return its ovs-vswitchd."""
    run("ovsdb-tool", "create")
    _start(undo, directory, "ovsdb-server", f"--remote=punix:{directory}/db.sock")
    vsctl("--no-wait", "init")
    vswitchd = _start(undo, directory, "ovs-vswitchd")
    if datapath() == "user" and has_megaflow_bug(run("ovs-vswitchd", "--version")):
        # Cached flows are then exact, so none overlap. There are many more of them, and each
        # change of rules visits them all, so idle ones go after 1 s instead of 10.
        run("ovs-appctl", ovs_timeout(30), "upcall/disable-megaflows")
        vsctl("--no-wait", "set", "Open_vSwitch", ".", "other_config:max-idle=1000")
    return vswitchd


def _remove_datapaths(vswitchd: "subprocess.Popen[bytes]") -> None:
    run("ovs-appctl", ovs_timeout(10), "exit", "--cleanup", check=False)
    # It answers before it cleans up, and a signal would cut that short.
    with suppress(subprocess.TimeoutExpired):
        vswitchd.wait(stretched(10))


def _start(
    undo: ExitStack, directory: Path, daemon: str, *arguments: str
) -> "subprocess.Popen[bytes]":
    log = directory / f"{daemon}.log"
    # The priority is that of the packaged service: a starved userspace datapath drops packets.
    command = ["nice", "-n", "-10", daemon, *arguments, "--pidfile", "-vsyslog:off"]
    with log.open("wb") as output:
        process = spawn(undo, command, output)
    wait_until(lambda: process.poll() is not None or is_running(daemon), f"{daemon} to start")
    if process.poll() is not None:
        last_line = log.read_text().strip().rpartition("\n")[2]
        raise UnavailableError(f"{daemon} did not start: {last_line}")
    return process
