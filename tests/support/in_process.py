"""A whole controller in this process, on model switches, a model agent and a clock of its own.

Nothing takes real time. Wherever the controller would wait, it lets other green threads run a
seeded number of turns, so a seed stands for one interleaving.
"""

import random
import sys
from types import SimpleNamespace

import eventlet

from ppdc_controller.control import alarms, controller, green
from ppdc_controller.control.act.markers import Markers
from ppdc_controller.control.act.silent_cuts import SilentCuts
from ppdc_controller.control.decide.worker import jobs, runner
from ppdc_controller.control.fabric.switch import PortState, SwitchError
from ppdc_controller.control.state import encoding
from ppdc_controller.control.state.saved import Saved
from ppdc_controller.model.chain import Chain
from ppdc_controller.model.config import Config
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.placement import Slot
from ppdc_controller.steering.wiring import Host, Port
from ppdc_controller.vnf.driver import DriverError, Ports
from ppdc_controller.vnf.protocol import ENDED, InstanceStatus, MirrorStatus
from tests.support import switch as model

DPIDS = range(1, 5)  # a ring, by ports 1 and 2
HOSTS = [Host(f"10.0.0.{n}", f"02:01:00:00:00:0{n}", Port(n, 3)) for n in (1, 3)]


def firewall(name, port, denied=23, **more):
    """A chain for one TCP port."""
    rules = [{"protocol": "tcp", "dst_port": denied}]
    vnf = {"name": "fw", "type": "firewall", "deny": rules}
    match = {"protocol": "tcp", "dst_port": port}
    return Chain.model_validate({"name": name, "match": match, "vnfs": [vnf], **more})


def alarm_kinds():
    return {alarm.kind for alarm in alarms.present()} - {"configuration"}


class Switch:
    has_meters, connected = False, True

    def __init__(self, dpid, pause):
        self.dpid, self.bridge, self.pause = dpid, f"s{dpid}", pause
        self.tables, self.rejects, self.refuses = model.Switch(dpid), False, False
        self.ports = {}
        for number in (1, 2, 3):
            self.plug(number)

    def plug(self, number):
        self.ports[number] = PortState(f"p{number}", f"{self.dpid}/{number}", True)

    def apply(self, changes):
        self.pause()
        if self.rejects:
            return dict.fromkeys(range(len(changes)), "TABLE_FULL")
        for change in changes:
            self.tables.apply(change)
        return {}

    def read_rules(self):
        self.pause()
        if self.refuses:
            raise SwitchError("refused a request (EPERM)")
        return [(key, rule.cookie, self.encode(rule)) for key, rule in self.tables.rules().items()]

    def read_groups(self):
        return {id: frozenset(ports) for id, ports in self.tables.groups.items()}

    def encode(self, rule):
        return b"%d" % rule.cookie

    def read_revision(self):
        return None

    def holds_meters(self, rate):
        return True

    def limit_packet_ins(self, rate):
        pass

    def write(self, rule):
        """Such rules only report to the controller, and expire."""

    def emit(self, frame, ports):
        pass


class Agent:
    agents, lost = ("agent",), {}

    def __init__(self, world):
        self.world, self.running, self.sizes = world, {}, {}  # by id: (dpid, ports, VNF)
        self.starts, self.refuses, self.on_finish = 0, False, lambda: None
        self.mirrors, self.servers = {}, {}  # by the standby's id; by dpid
        self.crashing, self.ended = set(), set()  # names that fail their probe; ids

    def start(self, instance, dpid, vnf):
        self.world.pause()
        self.starts += 1
        if self.refuses:
            raise DriverError("out of memory")
        ports = Ports(2 * self.starts + 10, 2 * self.starts + 11)
        for number in ports:
            self.world.switches[dpid].plug(number)
        self.running[instance] = dpid, ports, vnf
        return ports

    def stop(self, instance):
        self.world.pause()
        self.kill(instance)

    def kill(self, instance):
        dpid, ports, _ = self.running.pop(instance, (0, (), None))
        for number in ports:
            del self.world.switches[dpid].ports[number]

    def probe(self, instance):
        self.world.pause()
        if instance not in self.running:
            raise DriverError(f"no instance {instance}")
        if self.running[instance][2].name in self.crashing:
            raise DriverError(f"{instance} is not running: {ENDED}")

    def copy_state(self, source, target, pairs=None):
        self.probe(source)
        self.probe(target)
        return 0

    def finish(self, source, target, pairs=None):
        self.on_finish()
        return self.copy_state(source, target)

    def mirror(self, active, standby):
        self.copy_state(active, standby)
        self.mirrors.pop(active, None)
        self.mirrors[standby] = MirrorStatus(active=active, state="in_step")

    def instances(self, agent):
        self.mirrors = {id: m for id, m in self.mirrors.items() if m.active in self.running}
        listed = [
            InstanceStatus(
                id=id,
                healthy=id not in self.ended,
                dpid=f"{at:016x}",
                ports=ports,
                mirror=self.mirrors.get(id),
                state_bytes=self.sizes.get(id, 0),
            )
            for id, (at, ports, _) in self.running.items()
        ]
        self.world.pause()
        return listed

    def log(self, instance):
        return ""

    def agent_of(self, instance):
        return "agent"

    def agent_for(self, dpid):
        return self.servers.get(dpid, "agent")

    def switches(self):
        return None


class Worker:
    """Plans in this process, on the test's clock."""

    def __init__(self):
        self._kept = jobs.Kept()

    def is_alive(self):
        return True

    def call(self, _, work, *args):
        def job():
            jobs.kept = self._kept
            return work(*args)

        return green.off_loop(job)

    def end(self):
        pass


class InProcess:
    def __init__(self, monkeypatch, chains, seed=0, **config):
        self.now, self.random = 1000.0, random.Random(seed)
        clock = SimpleNamespace(monotonic=lambda: self.now, time=lambda: self.now)
        for name, module in list(sys.modules.items()):
            if name.startswith("ppdc_controller.control.") and hasattr(module, "time"):
                monkeypatch.setattr(module, "time", clock)
        for kind in alarms.KINDS.values():
            monkeypatch.setattr(kind, "_present", {})
        monkeypatch.setattr(green, "sleep", self.pause)
        monkeypatch.setattr(green, "off_loop", lambda work, *args: self.pause() or work(*args))
        monkeypatch.setattr(runner, "Worker", Worker)
        monkeypatch.setattr(jobs, "kept", jobs.Kept())
        monkeypatch.setattr(SilentCuts, "watch", lambda _: None)
        monkeypatch.setattr(Markers, "drain", self.pause)
        monkeypatch.setattr(Markers, "refresh_caches", self.pause)
        monkeypatch.setattr(controller, "connect", lambda *_: self.agent)
        monkeypatch.setattr(controller, "_stored", lambda *_: (self.stored(), self._save))
        self.switches = {dpid: Switch(dpid, self.pause) for dpid in DPIDS}
        self.agent, self._disk, self.disk_full = Agent(self), Saved(), False
        settings = {"agent": "agent", "switches": {"capacity": 4}, **config}
        self.file = Config.model_validate({"chains": chains, **settings})
        self.start()

    def pause(self, *_):
        for _ in range(self.random.randrange(4)):
            eventlet.sleep(0)

    def _save(self, saved):
        self.pause()
        if self.disk_full:
            raise UnavailableError("cannot write the state file: disk is full")
        self._disk = saved

    def stored(self):
        """As the next controller would read it."""
        sections = set(Saved.model_fields) - {"decisions"}
        return encoding.load([(name, encoding.dump(self._disk, name)) for name in sections], [])

    def start(self):
        """Also a restart: the switches, the agent and the disk stay as they are."""
        self.controller = controller.Controller(self.file, None)
        self.placer, self.network = self.controller.placer, self.controller.network
        self.reconciler = self.controller.reconciler

    def connect(self):
        for switch in self.switches.values():
            self.reconciler.adopt(switch)
            self.network.add_switch(switch)
            self.controller.scheduler._last_seen.switch_up(switch, self.reconciler.deployment)
        for dpid in DPIDS:
            self.network.links.hear(Port(dpid, 1), self._peer(dpid, 1), self.now)
            self.network.links.hear(Port(dpid, 2), self._peer(dpid, 2), self.now)
        for host in HOSTS:
            self.network.add_host(host)
        self.network.rewired()
        return self

    def restart(self):
        self.start()
        self.connect().run(3)

    @staticmethod
    def _peer(dpid, port):
        return Port((dpid - 1 + (1 if port == 1 else -1)) % len(DPIDS) + 1, 3 - port)

    def run(self, seconds, *requests):
        """Runs the controller's loops side by side with the requests; gives each one's outcome."""
        own = self.controller

        def ask(request):
            for _ in range(self.random.randrange(12)):
                self.pause()
            try:
                return request()
            except (ValueError, UnavailableError) as error:
                return error

        def loop(step):
            while self.now < end or not all(each.dead for each in asked):
                step()
                eventlet.sleep(0)

        def tick():
            self.now += 0.25 if self.now < end else 0.001
            for _ in range(3):
                eventlet.sleep(0)

        end, asked = self.now + seconds, [eventlet.spawn(ask, each) for each in requests]
        steps = own.scheduler.step, own._reconcile, own._check_health, tick
        if any(vnf.standby for chain in self.file.chains for vnf in chain.vnfs):
            steps += own._take_over, own._keep_standbys
        for thread in [eventlet.spawn(loop, step) for step in steps]:
            thread.wait()
        return [each.wait() for each in asked]

    def settle(self):
        """Long enough for the longest pause between repairs, and for what follows one."""
        for seconds in (1, 8, 1, 1):
            self.now += seconds
            self.run(0.5)
        return self

    def put(self, chain):
        return self.controller.amend("chains", lambda running: running.put(chain, None))

    def delete(self, name):
        return self.controller.amend("chains", lambda running: running.delete(name))

    def pin(self, name, switch):
        return self.placer.pin({Slot(name, 0, "fw"): switch})

    def passes(self, port):
        """The instances that a packet to this TCP port is sent through; None if it is lost."""
        a, b = HOSTS
        packet = model.Packet(a.mac, b.mac, a.ip, b.ip, ip_proto=6, ports=(40000, port))
        at, passed = a.port, []
        for _ in range(20):
            sent = self.switches[at.switch].tables.process(at.number, packet)[0].sent
            if not sent:
                return None
            [(out, packet)] = sent
            if (at.switch, out) == b.port:
                return passed
            if out in (1, 2):
                at = self._peer(at.switch, out)
                continue
            here = self.agent.running.items()
            ids = [id for id, (dpid, ports, _) in here if (dpid, ports[0]) == (at.switch, out)]
            if not ids:
                return None
            passed, at = passed + ids, Port(at.switch, out + 1)
        raise AssertionError("the packet loops")

    def serving(self, port):
        """The switch and the definition of the one VNF that such a packet passes."""
        [instance] = self.passes(port)
        dpid, _, vnf = self.agent.running[instance]
        return f"s{dpid}", vnf
