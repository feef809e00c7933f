"""Real VNFs under test: a proxy that makes the agent misbehave, and what instances leave behind."""

import json
import os
import socket
import socketserver
import threading
from contextlib import suppress
from pathlib import Path

from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import interfaces, wait_until
from ppdc_controller.lab.traffic import Stream
from tests.support.network import MANUAL


def firewall(name, denied, **keys):
    deny = [{"protocol": protocol, "dst_port": denied} for protocol in ("tcp", "udp")]
    return {"name": name, "type": "firewall", "deny": deny, **keys}


def configuration(agent, *vnfs, **keys):
    return {**MANUAL, "agent": str(agent), "chains": [{"vnfs": list(vnfs)}], **keys}


def ask(path, request):
    with socket.socket(socket.AF_UNIX) as link, link.makefile("rb") as incoming:
        link.settimeout(30)
        link.connect(str(path))
        link.sendall(json.dumps({"version": 1, **request}).encode() + b"\n")
        return json.loads(incoming.readline())


class Proxy(socketserver.ThreadingUnixStreamServer):
    """Passes requests on to a real agent.

    `faults[op](request, forward)` stands in for the agent and gives the answer: `HANG_UP` closes
    the connection, and `SILENCE` holds it until the caller gives up.
    """

    HANG_UP, SILENCE = object(), object()
    daemon_threads = True
    request_queue_size = 64

    def __init__(self, agent):
        self.path = agent.socket.with_name("proxy.sock")
        self.faults = {}
        self.started = {}  # the latest instance of each VNF, by name
        self._agent = agent
        super().__init__(str(self.path), None)
        threading.Thread(target=self.serve_forever, args=(0.05,), daemon=True).start()

    def __exit__(self, *_):
        self.shutdown()
        self.server_close()
        self.path.unlink()

    def once(self, op, fault):
        def first(request, forward):
            del self.faults[op]
            return fault(request, forward)

        self.faults[op] = first

    def instances(self):
        return {each["id"]: each for each in ask(self._agent.socket, {"op": "list"})["instances"]}

    def kill(self, instance):
        """Returns once it has ended, which a signal alone does not wait for."""
        holder = Sandbox(self.instances()[instance]["pid"])
        with holder.handle:
            holder.kill()
            assert holder.ended(30), "the instance outlived SIGKILL"

    def finish_request(self, link, _):
        with suppress(OSError, ValueError), link.makefile("rb") as incoming:
            request = json.loads(incoming.readline())
            if request["op"] == "start":
                self.started[request["vnf"]["name"]] = request["id"]
            fault = self.faults.get(request["op"], lambda _, forward: forward())
            answer = fault(request, lambda: ask(self._agent.socket, request))
            if answer is self.SILENCE:
                incoming.read()
            elif answer is not self.HANG_UP:
                link.sendall(json.dumps(answer).encode() + b"\n")


def footprint():
    """The network namespaces, interfaces and switch ports that exist."""
    namespaces = {path.name for path in Path("/run/netns").glob("*")}
    for link in Path("/proc").glob("[0-9]*/ns/net"):
        with suppress(OSError):
            namespaces.add(os.readlink(link))
    ports = set(vsctl("--bare", "--columns=name", "list", "Port").split())
    return namespaces, interfaces(), ports


def trickle(lab, port=0):
    """100 small packets a second from the first host to the last."""
    return Stream(lab, lab.hosts[0], lab.hosts[-1], 10_000, 100, port)


def flows(stream):
    """Wait until packets that are sent from now on arrive."""
    now = stream.sent
    wait_until(lambda: max(stream.arrivals, default=0) > now + 10, "packets to arrive")


def sends(stream, count):
    """Wait until this many more packets have left, and give their numbers."""
    numbers = range(stream.sent, stream.sent + count)
    wait_until(lambda: stream.sent >= numbers.stop, "packets to be sent")
    return set(numbers)
