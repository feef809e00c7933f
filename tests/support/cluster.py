"""Three etcd members, two controllers and three servers, each in its own network namespace."""

import json
import re
import signal
import socket
import ssl
import sys
import threading
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

from ppdc_controller.agent.system import run
from ppdc_controller.api.client import Client
from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import ControllerProcess, introduce
from ppdc_controller.lab.management import SUBNET, Namespace
from ppdc_controller.lab.servers import AGENT_PORT, ServerLab
from ppdc_controller.lab.system import Resource, environment, spawn, wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.topologies import leaf_spine
from tests.support import interrupted
from tests.support.etcd import EtcdCluster
from tests.support.network import MANUAL, ofctl
from tests.support.vnfs import firewall, flows
from tests.support.wire import Wire

CONTROLLERS, ETCD = (201, 202), (211, 212, 213)  # host numbers on the management network
TOKEN, DENIED = "a-token-for-the-tests", 23


class Member(ControllerProcess):
    """One of the controllers."""

    def __init__(self, folder, config, namespace, number):
        folder.mkdir()
        self.namespace, self.number, host = namespace, number, str(SUBNET[number])
        python = ["env", f"PYTHONPATH={Path(__file__).parents[2]}", sys.executable]
        listen = [f"--ofp-listen-host={host}", f"--wsapi-host={host}"]
        manager = [*namespace.prefix, *python, "-m", interrupted.__name__, *listen]
        super().__init__(folder, config, manager=manager)
        self.api = Client(f"http://{host}:8080", 60, TOKEN)
        self._brief = Client(self.api.url, 1, TOKEN)

    def _build(self):
        self.launch()  # and `Cluster.settled` waits for both at once

    def status(self):
        """Empty if it does not answer."""
        with suppress(UnavailableError):
            return self._brief.get("/status")
        return {}

    def leads(self):
        return self.status().items() >= {"role": "leader", "ready": True}.items()

    def interrupt(self, phase, number, seconds):
        (self.directory / interrupted.ORDER).write_text(json.dumps([phase, number, seconds]))

    def interrupted(self):
        return not (self.directory / interrupted.ORDER).exists()


@dataclass
class Verdict:
    sent: int = 0
    lost: int = 0
    duplicated: int = 0
    skipped: int = 0  # delivered, but not seen entering and leaving an instance
    let_through: int = 0  # delivered, although the firewall denies them
    connections: int = 0
    broken: tuple = ()

    @property
    def clean(self):
        return not (self.lost or self.skipped or self.let_through or self.broken)

    def __str__(self):
        return (
            f"{self.lost} of {self.sent:,} packets lost, {self.duplicated} duplicated, "
            f"{self.skipped + self.let_through} skipped the firewall; "
            f"{len(self.broken)} of {self.connections} connections broken"
            + "".join(f" ({why})" for why in set(self.broken))
        )


class Cluster(Resource):
    """Two spines and three leaves, with one firewall in the path of all traffic."""

    def __init__(self, folder):
        super().__init__()
        self.folder = Path(folder)
        addresses = [(str(SUBNET[number]), 6653) for number in CONTROLLERS]
        # A pair's first ARP request, a broadcast, needs a leader.
        self.lab = ServerLab(leaf_spine(2, 3, 1), addresses, 3, static_arp=True)
        self.members = []

    def _build(self):
        undo = self._undo
        lab = undo.enter_context(self.lab)
        for switch in lab.switches:  # so that ovs-ofctl finds them all from here
            name = f"{switch}.mgmt"
            (self.folder / name).symlink_to(lab.server_of(switch).folder / name)
        undo.enter_context(environment({"OVS_RUNDIR": str(self.folder)}))
        machines = {number: Namespace(undo) for number in (*CONTROLLERS, *ETCD)}
        addresses = {n: lab.management.join(each.pid, n) for n, each in machines.items()}
        self.etcd = EtcdCluster(
            self.folder / "etcd", [addresses[n] for n in ETCD], [machines[n].prefix for n in ETCD]
        )
        undo.enter_context(self.etcd)
        config = {
            **MANUAL,
            **lab.config,
            "chains": [{"vnfs": [firewall("fw", DENIED)]}],
            "cluster": {"etcd": self.etcd.urls, "name": "lab"},
            "api": {"token": TOKEN},
            "switches": {"capacity": 2},
        }
        for number in CONTROLLERS:
            member = Member(self.folder / f"controller{number}", config, machines[number], number)
            self.members.append(undo.enter_context(member))
        introduce(lab, self.settled()[0].api)

    def logs(self):
        agents = [(server.folder / "agent.log") for server in self.lab.servers]
        texts = [member.log for member in self.members]
        return "\n----\n".join(texts + [log.read_text() for log in agents if log.exists()])

    def settled(self):
        """Wait for one ready leader, and a standby that names it, each with all the switches."""

        def roles():
            for leader, standby in (self.members, self.members[::-1]):
                led = {"role": "leader", "ready": True, **self.lab.size}
                follows = {"role": "standby", "leader": leader.api.url, "switches": led["switches"]}
                if leader.status().items() >= led.items():
                    return standby.status().items() >= follows.items() and (leader, standby)
            return None

        try:
            return wait_until(roles, "a leader and a standby", 60)
        except UnavailableError as error:
            raise AssertionError(f"{error}: {[each.status() for each in self.members]}") from None

    def ask(self, server, request, context=None):
        """An agent's answer, or None if it refuses the caller."""
        context = context or tls_context(self.lab.tls, self.lab.tls)
        with (
            socket.create_connection((server.address, AGENT_PORT), 10) as plain,
            suppress(ssl.SSLError, ConnectionError),
            context.wrap_socket(plain) as link,
            link.makefile("rb") as incoming,
        ):
            link.sendall(json.dumps({"version": 1, **request}).encode() + b"\n")
            return json.loads(incoming.readline() or "null")
        return None

    def instances(self):
        """(server, id, process) of each instance that the agents have."""
        return {
            (server.number, each["id"], each["pid"])
            for server in self.lab.servers
            for each in self.ask(server, {"op": "list"})["instances"]
        }

    def vnf_ports(self):
        """The switch of each port that is no link of the lab."""
        links = {name for name, *_ in self.lab.ports()}
        return [
            switch
            for switch in self.lab.switches
            for name in re.findall(r"\d+\((\S+)\):", ofctl("dump-ports-desc", switch))
            if name not in links
        ]

    @contextmanager
    def changes(self):
        """Gives a list that, after the block, has what the switches and agents did within it.

        Comparing before and after would miss a change that the leader's audit puts right.
        """
        lab, found = self.lab, []
        outputs = [self.folder / f"{switch}.changes" for switch in lab.switches]
        logs = [server.folder / "agent.log" for server in lab.servers]
        with ExitStack() as stack:
            for switch, output in zip(lab.switches, outputs, strict=True):
                command = ["ovs-ofctl", "-OOpenFlow13", "monitor", switch, "watch:!initial"]
                spawn(stack, command, stack.enter_context(output.open("wb")))
            wait_until(lambda: all("reply" in each.read_text() for each in outputs), "monitors")
            seen = {log: len(log.read_text()) for log in logs}
            yield found
        for output in outputs:  # rules with a timeout come and go with the traffic, or are renewed
            events = re.findall(r"event=.*", output.read_text())
            found += [event for event in events if "_timeout" not in event]
        for log, size in seen.items():
            found += re.findall(r" (?:started|stopped) \w+", log.read_text()[size:])

    @contextmanager
    def cut_off(self, member):
        """Its cable stays up, and leads nowhere."""
        bridge, port = self.lab.management.bridge, f"port{member.number}"
        bridge.ip(f"link set {port} nomaster")
        try:
            yield
        finally:
            bridge.ip(f"link set {port} master bridge0")

    @contextmanager
    def cut_off_from_etcd(self, member):
        """It still reaches the switches and the agents."""
        nft, addresses = [*member.namespace.prefix, "nft"], ",".join(str(SUBNET[n]) for n in ETCD)
        chain = f"type filter hook postrouting priority 0; ip daddr {{ {addresses} }} drop;"
        run(*nft, f"table ip cut {{ chain out {{ {chain} }}; }}")
        try:
            yield
        finally:
            run(*nft, "delete table ip cut")

    @contextmanager
    def freezing(self, member):
        member.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            member.process.send_signal(signal.SIGCONT)

    @contextmanager
    def traffic(self):
        """200 numbered packets a second, 20 that the firewall denies, and TCP: 5 lasting
        connections and 2 new ones a second. The verdict is filled in after the block."""
        lab, verdict = self.lab, Verdict()
        with ExitStack() as stack:
            wires = []
            for switch in lab.switches[: len(lab.servers)]:
                with lab.beside(switch):
                    wires.append(stack.enter_context(Capture(lab)))
            with (
                Stream(lab, "h1", "h3", 10_000, 100) as there,
                Stream(lab, "h2", "h1", 10_000, 100) as back,
                Stream(lab, "h3", "h2", 2_000, 100, DENIED) as denied,
                Connections(lab, "h2", "h3", 5, churn=2) as tcp,
            ):
                self.streams = there, back
                self.flowing()
                yield verdict
                self.flowing()
        for stream in self.streams:
            tally = stream.stop()
            verdict.sent += tally.sent
            verdict.lost += tally.lost
            verdict.duplicated += tally.duplicated
            for number in set(stream.arrivals):
                verdict.skipped += sum(w.sightings[stream.mark, number] for w in wires) < 2
        verdict.let_through = len(denied.arrivals)
        verdict.connections, verdict.broken = tcp.opened, tuple(tcp.broken)

    def flowing(self):
        for stream in self.streams:
            flows(stream)


class Capture(Wire):
    """Counts how often each packet is seen on the VNF ports of one server."""

    def __init__(self, lab):
        super().__init__(lab)
        self.sightings = Counter()
        self._stopping = threading.Event()
        self._pool = ThreadPoolExecutor(1)
        self._reading = self._pool.submit(self._read)

    def __exit__(self, *_):
        self._stopping.set()
        self._pool.shutdown()
        super().__exit__()
        self._reading.result()

    def _read(self):
        last = False
        while not last:
            last = self._stopping.wait(0.2)
            self.crossings(None)
            self.sightings.update({label: len(ports) for label, ports in self.vnf_ports.items()})
            self.vnf_ports.clear()

    def _record(self, *_):
        pass


def tls_context(trusted, own=None):
    """A caller that trusts one folder's authority, with the controller's certificate of another."""
    context = ssl.create_default_context(cafile=trusted / "ca.pem")
    context.check_hostname = False
    if own:
        context.load_cert_chain(own / "controller.pem", own / "controller.key")
    return context
