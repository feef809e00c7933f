"""Faults to inflict on a lab, each for the length of a block, and judges of what they do."""

import re
import socket
import threading
import time
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from ppdc_controller.agent.system import run
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import Stream
from ppdc_controller.model.errors import UnavailableError
from tests.support.network import Controller, ofctl
from tests.support.vnfs import Proxy, configuration, firewall
from tests.support.wire import Wire

NOBODY = "tcp:127.0.0.1:1"
WAYS = "ingress", "egress"


def _interfaces(lab, links):
    ends = {end for link in links for end in (tuple(link), tuple(link)[::-1])}
    return [name for name, *end in lab.ports() if tuple(end) in ends]


@contextmanager
def _changed(program, names, do, undo):
    def batch(command):
        run(program, "-batch", "-", stdin="".join(f"{command.format(name)}\n" for name in names))

    batch(do)
    try:
        yield
    finally:
        batch(undo)


def links_down(lab, *links):
    return _changed("ip", _interfaces(lab, links), "link set {} down", "link set {} up")


def links_silent(lab, *links, one_way=False):
    """The ports stay up and drop all that they are given to send."""
    names = _interfaces(lab, links)[:: 2 if one_way else 1]
    return _changed("tc", names, "qdisc add dev {} root pfifo limit 0", "qdisc del dev {} root")


def hang(pid):
    """The instance of this process forwards nothing more. Its ports and its ruleset stay."""
    lines = "".join(f"qdisc replace dev {port} root blackhole\n" for port in WAYS)
    run("nsenter", "-n", "-t", str(pid), "tc", "-batch", "-", stdin=lines)


def fabric_links(lab, switch):
    return [(switch, peer) for peer in lab.graph[switch] if peer in lab.switches]


@contextmanager
def out_of_touch(switch):
    """The switch keeps its rules and forwards, but cannot reach the controller."""
    target = vsctl("get-controller", switch).strip()
    vsctl("set", "Controller", switch, f'target="{NOBODY}"')
    try:
        yield
    finally:
        vsctl("set", "Controller", switch, f'target="{target}"')


def flush(switch):
    ofctl("del-flows", switch)
    ofctl("del-groups", switch)


@contextmanager
def switch_off(lab, switch):
    """As in a power cut: its links and its session go, and it comes back with empty tables."""
    with links_down(lab, *lab.graph.edges(switch)), out_of_touch(switch):
        flush(switch)
        ofctl("del-meters", switch)
        yield


@contextmanager
def rewrites(lab):
    """Gives a list that, after the block, has each rule that was written or removed within it."""

    def ages():
        found = {}
        for switch in lab.switches:
            for line in ofctl("dump-flows", switch).splitlines():
                if (age := re.search(r"duration=([\d.]+)s", line)) and "_timeout" not in line:
                    rule = re.sub(r"(duration|n_packets|n_bytes)=\S+ ", "", line)
                    found[switch, rule] = float(age[1])
        return found

    changed = []
    before = ages()
    started = time.monotonic()
    yield changed
    passed = time.monotonic() - started
    after = ages()
    # Writing a rule again resets its age.
    changed += before.keys() ^ after.keys()
    changed += [r for r in before.keys() & after.keys() if after[r] < before[r] + passed - 0.02]


class Witness(Wire):
    """Checks on the wire that each packet handed to a host has passed `vnfs`, once and in order."""

    def __init__(self, lab, proxy, vnfs):
        super().__init__(lab)
        self.delivered, self.skipped = 0, []
        self._lab, self._owners = lab, {}
        self._expected = [(vnf, way) for vnf in vnfs for way in WAYS]
        self._error = None
        proxy.faults["start"] = self._note_ports
        self._stopping = threading.Event()
        self._thread = threading.Thread(target=self._run, daemon=True)
        self._thread.start()

    def __exit__(self, *_):
        self._stopping.set()
        self._thread.join()
        super().__exit__()
        if self._error:
            raise self._error

    def _note_ports(self, request, forward):
        answer = forward()
        nodes = self._lab.graph.nodes
        switch = next(s for s in self._lab.switches if nodes[s]["dpid"] == int(request["dpid"], 16))
        names = dict(re.findall(r"(\d+)\((\S+)\):", ofctl("dump-ports-desc", switch)))
        for way in WAYS:
            self._owners[names.get(str(answer.get(way)))] = request["vnf"]["name"], way
        return answer

    def _run(self):
        try:
            while not self._stopping.wait(0.2):
                self.crossings(None)
            self.crossings(None)
        except AssertionError as error:
            self._error = error

    def _record(self, label, switch, peer, direction):
        if peer in self._hosts and direction == socket.PACKET_OUTGOING:
            passed = [self._owners.get(name, name) for name in self.vnf_ports.pop(label, ())]
            self.delivered += 1
            # The ports of a killed instance can be gone, and so nameless, by the time we look.
            if len(passed) != len(self._expected) or any(
                seen not in (due, "") for seen, due in zip(passed, self._expected, strict=True)
            ):
                self.skipped.append((label, passed))


class Rig:
    """A lab whose chain is two real firewalls, a controller with a state file, and a witness."""

    VNFS = ("fw1", "fw2")

    def __init__(self, graph, folder, static_arp=False, standbys=()):
        self.folder, self._standbys = Path(folder), standbys
        agent = AgentProcess(self.folder / "agent.sock")
        self.lab = EmulatedNetwork(graph, static_arp=static_arp, agent=agent)
        self._stack = ExitStack()

    def __enter__(self):
        with ExitStack() as stack:
            lab = stack.enter_context(self.lab)
            self.proxy = stack.enter_context(Proxy(lab.agent))
            self.witness = stack.enter_context(Witness(lab, self.proxy, self.VNFS))
            vnfs = [firewall(name, 23, standby=name in self._standbys) for name in self.VNFS]
            config = configuration(self.proxy.path, *vnfs, state="state.db")
            self.controller = Controller(self.folder, config)
            self.controller.start()
            stack.push(self._stop_controller)
            introduce(lab, self.controller.api)
            self._stack = stack.pop_all()
        return self

    def __exit__(self, *error):
        return self._stack.__exit__(*error)

    def _stop_controller(self, failed, *_):
        self.controller.stop()
        if failed:
            print(self.controller.log)
        assert "Traceback" not in self.controller.log, self.controller.log

    def stream(self, src, dst, packets=100, port=0):
        """That many small packets a second."""
        return Stream(self.lab, src, dst, packets * 100, 100, port)

    def whole(self):
        """Wait until the controller serves the whole fabric."""
        wait_ready(self.controller.api, **self.lab.size)

    @contextmanager
    def logs(self):
        """Gives a function that waits for a line, logged since the block began, and returns it."""
        seen = len(self.controller.log)
        yield lambda pattern: self.controller.says(f".*{pattern}.*", seen)[0]

    def busy_link(self, stream):
        """The stream's first link between switches."""
        with Wire(self.lab) as wire:

            def walk():
                walks = wire.crossings(stream.mark).values()
                return next((w for w in walks if len(w) > 2 and w[0][0] == stream.src), None)

            return wait_until(walk, "a packet to cross the fabric")[1]


@contextmanager
def never_green(api, stream, patience=5):
    """Fails if the stream stands still for that many seconds while the status has no warning."""
    done, green = threading.Event(), []

    def watch():
        arrived, since = 0, time.monotonic()
        while not done.wait(0.25):
            with suppress(UnavailableError):  # a controller that is away claims nothing
                asked, status = time.monotonic(), api.get("/status")
                if len(stream.arrivals) > arrived:
                    arrived, since = len(stream.arrivals), time.monotonic()
                elif asked - since > patience and not status["warnings"]:
                    green.append(status)

    thread = threading.Thread(target=watch)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    assert not green, f"no packet arrived for {patience} s, and the status said {green[0]}"


def lost(stream):
    """The numbers of a stopped stream's packets that never arrived."""
    return sorted(set(range(stream.sent)) - set(stream.arrivals))
