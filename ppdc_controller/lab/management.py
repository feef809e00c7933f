"""Network namespaces that stand for machines, and the private network that joins them."""

import json
import os
import socket
import subprocess
from contextlib import ExitStack
from ipaddress import IPv4Address, IPv4Network

from ppdc_controller.agent.system import batch, namespace_of, run
from ppdc_controller.lab.system import Resource, empty_namespaces, end, interfaces, uninterrupted
from ppdc_controller.model.errors import InputError, UnavailableError

SUBNET = IPv4Network("198.51.100.0/24")  # set aside for examples, so no real network has it
OWN_ADDRESS = str(SUBNET[254])
"""Of the machine that runs the lab."""
INTERFACE = "ppdc-mgmt"


class Namespace:
    """An empty network namespace. When `undo` closes it goes, with the processes in it."""

    def __init__(self, undo: ExitStack) -> None:
        with uninterrupted():
            holder = subprocess.Popen(
                ["unshare", "--net", "sh", "-c", "echo; exec cat"],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                start_new_session=True,
            )
            undo.enter_context(holder)
            undo.callback(end, holder)
            undo.callback(empty_namespaces, {holder.pid})
        assert holder.stdout
        if not holder.stdout.readline():
            raise UnavailableError("the lab cannot create a network namespace")
        self.pid = holder.pid
        self.prefix = ["nsenter", f"--net=/proc/{self.pid}/ns/net"]
        """Runs the command after it in here."""

    def ip(self, *lines: str) -> None:
        run(*self.prefix, "ip", "-batch", "-", stdin="\n".join(lines) + "\n")


class Management(Resource):
    """A bridge with this machine on it. It has a namespace of its own, out of reach of the
    machine's firewall, which Docker for one makes drop bridged packets."""

    def join(self, pid: int, number: int) -> str:
        """Plug in a process's namespace, as host `number` of the subnet, and give its address."""
        address, port = str(SUBNET[number]), f"port{number}"
        self.bridge.ip(
            # With equal indexes at its two ends, a veth gets its carrier up to a second late.
            f"link add name {port} index {2**30 + number} master bridge0 up "
            f"type veth peer name {INTERFACE} netns {pid}"
        )
        with namespace_of(pid):
            own = f"address add {address}/{SUBNET.prefixlen} dev {INTERFACE}"
            batch("ip", ["link set lo up", own, f"link set {INTERFACE} up"])
        return address

    def _build(self) -> None:
        if INTERFACE in interfaces():
            raise UnavailableError(f"the interface {INTERFACE} exists: stop the other lab")
        if routes := json.loads(run("ip", "-json", "route", "show", "root", str(SUBNET)) or "[]"):
            raise UnavailableError(
                f"the lab's servers need {SUBNET}, but this machine has a route to "
                f"{routes[0]['dst']}"
            )
        self.bridge = Namespace(self._undo)
        self.bridge.ip("link add name bridge0 up type bridge")
        # Linux would remove it with the namespace, but only some time later.
        self._undo.callback(run, "ip", "link", "delete", INTERFACE, check=False)
        self.join(os.getpid(), 254)


def seen_from_servers(host: str) -> str:
    """The address at which the management network reaches a host."""
    if IPv4Address(host) in SUBNET:
        return host
    if IPv4Address(host).is_loopback:
        return OWN_ADDRESS
    with socket.socket() as trial:
        try:
            trial.bind((host, 0))
        except OSError:
            raise InputError(
                f"the lab's servers reach only this machine and {SUBNET}, not the controller "
                f"at {host}"
            ) from None
    return host
