"""Two hosts on one real switch, steered by hand through the instances of a real agent."""

import json
import random
import socket
import struct
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from ppdc_controller.agent.runtime.sandbox import Sandbox
from ppdc_controller.agent.system import batch, run, sysctl
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import end, wait_until
from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf.client import AgentClient
from ppdc_controller.vnf.timeouts import stretched

DPID = 0xA1
A, B, B2 = "10.9.0.1", "10.9.0.2", "10.9.0.3"
A6, B6, B62 = "fd09::1", "fd09::2", "fd09::3"
MACS = "02:00:00:00:09:01", "02:00:00:00:09:02"
AGENT = (sys.executable, "-m", "ppdc_controller.cli", "agent")


class AgentProcess(AgentClient):
    def __init__(self, path, *options):
        super().__init__(path, stretched(10))
        self.path, self.options, self.log = path, options, Path(f"{path.parent}.log")
        self.launch()

    def launch(self):
        with self.log.open("ab") as log:
            command = [*AGENT, "--socket", self.path, *self.options]
            self.process = subprocess.Popen(command, stderr=log)
        wait_until(self._answers, "the agent")

    def _answers(self):
        assert self.process.poll() is None, self.log.read_text()
        with socket.socket(socket.AF_UNIX) as link:
            return not link.connect_ex(str(self.path))

    def close(self):
        end(self.process)
        assert "Traceback" not in self.log.read_text()

    def raw(self, line):
        with socket.socket(socket.AF_UNIX) as link, link.makefile("rb") as incoming:
            link.settimeout(stretched(10))
            link.connect(str(self.path))
            link.sendall(line)
            return json.loads(incoming.readline())

    def run(self, instance, **vnf):
        ports = self.start(instance, DPID, Vnf(**{"name": "f", **vnf}))
        self.probe(instance)
        return ports

    def entry(self, instance):
        return next(each for each in self.describe() if each["id"] == instance)

    def inside(self, instance, *command):
        return run("nsenter", "-n", "-t", str(self.entry(instance)["pid"]), *command)


class Rig:
    def __init__(self, stack, datapath, folder):
        kind = "netdev" if datapath == "user" else "system"
        settings = (f"datapath_type={kind}", f"other_config:datapath-id={DPID:016x}")
        vsctl("add-br", "rig", "--", "set", "bridge", "rig", "fail_mode=secure", *settings)
        stack.callback(vsctl, "del-br", "rig")
        # The kernel datapath drops a later IPv6 fragment whose next header is an extension header.
        self.carries_fragmented_headers = datapath == "user"
        self.hosts = {}
        for number, addresses in enumerate(([A], [B, B2]), 1):
            host = Sandbox.create(["sleep", "infinity"], {}, folder / "hosts.log")
            stack.callback(host.kill)
            cables = [f"rig{number}", f"spare{number}"]
            host.wire(cables)
            # The kernel removes a namespace, and its cables, at leisure.
            stack.callback(batch, "ip", [f"link delete {name}" for name in cables])
            host.release()
            port = ("set", "interface", f"rig{number}", f"ofport_request={number}")
            vsctl("add-port", "rig", f"rig{number}", "--", *port)
            with host.entered():
                if datapath == "user":  # which finishes no checksums
                    run("ethtool", "-K", "ingress", "tx", "off")
                for address in addresses:
                    run("ip", "address", "add", f"{address}/24", "dev", "ingress")
                    self.hosts[address] = host
                self._add_ipv6(number, host)

    def _add_ipv6(self, number, host):
        """Neighbours are static, as the rules would take discovery through the instances."""
        own, far = ([A6], [B6, B62])[:: 1 if number == 1 else -1]
        sysctl("ipv6/conf/ingress/addr_gen_mode", 1)
        sysctl("ipv6/conf/ingress/disable_ipv6", 0)
        lines = [f"link set ingress address {MACS[number - 1]}", "link set lo up"]
        lines += [f"address add {address}/64 dev ingress nodad" for address in own]
        lines += [f"neigh add {address} lladdr {MACS[2 - number]} dev ingress" for address in far]
        batch("ip", lines)
        self.hosts |= dict.fromkeys(own, host)

    def steer(self, there, back=None):
        """A to B enters the first port of `there`, and B to A the first of `back`."""
        back = back or there
        rules = ["arp,in_port=1,actions=2", "arp,in_port=2,actions=1"]
        for host, peer, (enter, leave), source in ((1, 2, there, A), (2, 1, back, f"{B}/31")):
            rules += [
                f"ip,in_port={host},actions={enter}",
                f"ip,in_port={leave},nw_src={source},actions={peer}",
                f"ipv6,in_port={host},ipv6_dst=fd09::/64,actions={enter}",
                f"ipv6,in_port={leave},dl_src={MACS[host - 1]},actions={peer}",
            ]
        run("ovs-ofctl", "--bundle", "replace-flows", "rig", "-", stdin="\n".join(rules))
        run("ovs-appctl", "revalidator/purge")

    def socket(self, stack, address, kind=socket.SOCK_STREAM, port=0):
        with self.hosts[address].entered():
            made = stack.enter_context(socket.socket(family(address), kind))
        # With this option on, the kernel may choose a port that another UDP socket already has.
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, port != 0)
        # Close by a reset, or a FIN that a firewall dropped would be sent again in later tests.
        made.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
        made.settimeout(stretched(5))
        made.bind((address, port))
        made.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, True)
        return made

    def connect(self, stack, src=A, dst=B, port=0, src_port=0, timeout=5):
        with self.socket(stack, dst, port=port) as listener:
            listener.listen()
            client = self.socket(stack, src, port=src_port)
            client.settimeout(stretched(timeout))
            client.connect(listener.getsockname())
            server = stack.enter_context(listener.accept()[0])
        server.settimeout(stretched(5))
        return client, server

    def datagrams(self, stack, count, dst=B, port=9, size=100, pause=0, timeout=5, headers=False):
        """How many of them arrive. Pass little `timeout` where some are not expected to."""
        with (
            self.socket(stack, dst, socket.SOCK_DGRAM, port) as receiver,
            self.socket(stack, A6 if ":" in dst else A, socket.SOCK_DGRAM, 999) as sender,
        ):
            if headers:
                add_extension_headers(sender)
            for _ in range(count):
                sender.sendto(bytes(size), (dst, port))
                time.sleep(pause)
            receiver.settimeout(stretched(timeout))
            for arrived in range(count):
                try:
                    receiver.recv(size)
                except TimeoutError:
                    return arrived
        return count


def family(address):
    return socket.AF_INET6 if ":" in address else socket.AF_INET


def add_extension_headers(sender):
    """Hop-by-hop and destination options, 8 bytes of padding each."""
    for header in (socket.IPV6_HOPOPTS, socket.IPV6_DSTOPTS):
        sender.setsockopt(socket.IPPROTO_IPV6, header, bytes([0, 0, 1, 4, 0, 0, 0, 0]))


def talks(connection, timeout=5):
    """Whether a message passes each way."""
    try:
        for sender, receiver in (connection, connection[::-1]):
            sender.sendall(b"hello")
            receiver.settimeout(stretched(timeout))
            assert receiver.recv(5) == b"hello"
    except TimeoutError:
        return False
    return True


def retransmissions(end):
    return struct.unpack_from("I", end.getsockopt(socket.IPPROTO_TCP, socket.TCP_INFO, 104), 100)[0]


def transfer(connection, size):
    (client, server), data = connection, random.Random(0).randbytes(size)
    with ThreadPoolExecutor(1) as pool, server.makefile("rb") as incoming:
        pool.submit(client.sendall, data)
        assert incoming.read(size) == data


def leftovers():
    """The instances' interfaces, switch ports and processes."""
    names = [name for _, name in socket.if_nameindex()] + vsctl("list-ports", "rig").split()
    processes = run("pgrep", "-af", "^unshare .* ppdc-vnf", check=False).splitlines()
    return {name for name in names if name.startswith("vnf")} | set(processes)


def agent_on_a_rig(stack, datapath):
    """For benchmarks that drive the agent alone."""
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    Rig(stack, datapath, folder)
    agent = AgentProcess(folder / "run/agent.sock")
    stack.callback(agent.close)
    return agent
