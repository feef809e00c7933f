"""What is done to a cluster, and what must hold after it. A trial asserts, and gives its figure."""

import random
import signal
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager

from ppdc_controller.agent.system import run
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.errors import UnavailableError
from tests.support.cluster import tls_context
from tests.support.network import PPDC, steering
from tests.support.vnfs import sends

PHASES = "start", "probe", "copy", "flip", "drain", "stop"
WATCH = 200  # packets of one stream: two seconds, which is past a health check and an audit


class Trials:
    """Keeps its own record of what REST confirmed. Use it under `cluster.traffic()`."""

    def __init__(self, cluster, seed=1):
        self.cluster, self.lab, self.random = cluster, cluster.lab, random.Random(seed)
        self.leader, self.standby = cluster.settled()
        self.switch = self.placed()
        self.chains = self.leader.api.get("/chains")["chains"]
        self.decisions, self.moves, self.changes = [], 0, 0
        self.move()  # which pins the firewall, and times the phases

    def placed(self):
        records = self.leader.api.get("/placement")["placement"]
        return next(record["switch"] for record in records if record["vnf"] == "fw")

    def elsewhere(self):
        here = self.lab.server_of(self.switch)
        return self.random.choice([s for s in self.lab.switches if self.lab.server_of(s) != here])

    def pin(self, member, switch):
        record = {"chain": "default", "replica": 0, "vnf": "fw", "switch": switch}
        return member.api.request("PUT", "/placement", {"placement": [record]})

    def move(self, target=None, through=None):
        """To another server. Gives the seconds that REST took."""
        target, started = target or self.elsewhere(), time.monotonic()
        decision = self.pin(through or self.leader, target)
        seconds = time.monotonic() - started
        assert not decision["failure"], decision["failure"]
        assert decision["state_bytes"], "no state was carried"
        self.switch, self.phases = target, decision["phases"]
        self.decisions.append(decision)
        self.moves += 1
        self.nothing_left_behind()
        return seconds

    def change_a_chain(self):
        """One that none of the traffic matches."""
        self.changes += 1
        body = {"match": {"protocol": "udp", "dst_port": 100 + self.changes}, "vnfs": ["mark"]}
        answer = self.leader.api.request("PUT", "/chains/other?before=default", body)
        self.chains = answer["chains"]

    def nothing_left_behind(self):
        def alone():
            servers = [server for server, *_ in self.cluster.instances()]
            here = [self.lab.server_of(self.switch).number]
            return servers == here and self.cluster.vnf_ports() == [self.switch] * 2

        wait_until(alone, f"one instance, on {self.switch}")

    def nothing_forgotten(self):
        get = self.leader.api.get
        assert self.placed() == self.switch and get("/status")["pinned"], "the pin is lost"
        assert get("/chains")["chains"] == self.chains, "a chain is lost"
        history = get("/decisions")["decisions"]
        assert all(each in history for each in self.decisions[-10:]), "a decision is lost"

    def recovered(self):
        self.leader, self.standby = self.cluster.settled()
        self.nothing_forgotten()
        self.nothing_left_behind()

    @contextmanager
    def nothing_changes(self):
        before = self.cluster.instances(), steering(self.lab)
        with self.cluster.changes() as changes:
            yield
            sends(self.cluster.streams[0], WATCH)
        assert not changes, f"rules or instances changed: {changes[:5]}"
        assert (self.cluster.instances(), steering(self.lab)) == before

    def take_over(self, target=None):
        """Gives the seconds until the standby is ready. A move to `target` may have been made."""
        started = time.monotonic()
        wait_until(self.standby.leads, "the standby to take over")
        seconds = time.monotonic() - started
        self.leader, self.standby = self.standby, self.leader
        if target and self.placed() == target:
            self.switch = target
        return seconds

    @contextmanager
    def interrupted_move(self, phase, number):
        """The leader gets a signal at a random moment of the phase. Gives the move's target."""
        leader, target = self.leader, self.elsewhere()
        leader.interrupt(phase, number, self.random.uniform(0, self.phases[phase]))
        with ThreadPoolExecutor(1) as pool:
            asked = pool.submit(self.pin, leader, target)
            wait_until(lambda: leader.interrupted() or asked.done(), f"the {phase} phase")
            assert leader.interrupted(), f"the move had no {phase} phase: {asked.result()}"
            try:
                yield target
            finally:
                leader.process.send_signal(signal.SIGCONT)
        assert asked.exception(), "a deposed leader confirmed a move"

    def kill_leader(self, phase=None):
        """Gives the seconds until the standby is ready."""
        victim = self.leader
        if phase:
            with self.interrupted_move(phase, signal.SIGKILL) as target:
                seconds = self.take_over(target)
        else:
            self.change_a_chain()
            victim.process.kill()
            seconds = self.take_over()
        self.nothing_forgotten()
        self.nothing_left_behind()
        victim.process.wait()
        victim.launch()
        self.no_rule_left_behind()
        self.recovered()
        return seconds

    def no_rule_left_behind(self):
        """There are as many rules as after a move away and back."""
        home, count = self.switch, len(steering(self.lab))
        self.move()
        self.move(home)
        assert count == len(steering(self.lab)), f"{count} rules were too many or too few"

    def depose(self, fault):
        """`fault(leader)` lasts until the next leader has made the old one's picture wrong."""
        old = self.leader
        with ExitStack() as lasting:
            seconds = self.take_over(lasting.enter_context(fault(old)))
            self.nothing_forgotten()
            self.move()
            with self.nothing_changes():
                lasting.close()
                assert self.cluster.settled()[1] is old, "the old leader leads again"
        self.recovered()
        return seconds

    def freeze_leader(self, phase=None):
        if phase:
            return self.depose(lambda _: self.interrupted_move(phase, signal.SIGSTOP))
        return self.depose(self.cluster.freezing)

    def cut_off_leader(self):
        return self.depose(self.cluster.cut_off)

    def cut_off_leader_from_etcd(self):
        return self.depose(self.cluster.cut_off_from_etcd)

    def lose_etcd_member(self, member=None):
        """By default the one that leads etcd. The same controller goes on, and makes a move."""
        etcd, leader, seen = self.cluster.etcd, self.leader, len(self.leader.log)
        member = etcd.leader() if member is None else member
        assert member is not None, "etcd has no leader"
        etcd.kill(member)
        try:
            seconds = self.move()
            sends(self.cluster.streams[0], 2 * WATCH)
        finally:
            etcd.start(member)
            etcd.wait()
        self.recovered()
        assert self.leader is leader and "standby" not in leader.log[seen:], "the leader changed"
        return seconds

    def lose_etcd(self):
        """Gives the seconds from etcd's start to a leader and a standby."""
        etcd = self.cluster.etcd
        self.change_a_chain()
        try:
            with self.nothing_changes():
                etcd.kill()
                for member in self.cluster.members:
                    wait_until(
                        lambda m=member: "etcd" in str(m.status().get("warnings")), "a warning"
                    )
                sends(self.cluster.streams[0], 2 * WATCH)  # past the lease
                try:
                    self.pin(self.leader, self.elsewhere())
                except UnavailableError as error:
                    assert "no controller answers" not in str(error), error
                else:
                    raise AssertionError("a move was confirmed without etcd")
        finally:
            etcd.start()
        started = time.monotonic()

        def quiet():
            return not any("etcd" in str(m.status().get("warnings")) for m in self.cluster.members)

        wait_until(quiet, "the warnings to go")
        self.cluster.settled()
        seconds = time.monotonic() - started
        etcd.wait()
        self.recovered()
        self.move()
        return seconds

    def strangers(self):
        """Each tries to stop the firewall, at every agent. Gives the number of refusals."""
        cluster, tls, other = self.cluster, self.lab.tls, self.cluster.folder / "other-authority"
        if not other.exists():
            run(PPDC, "certificates", str(other))
        before = cluster.instances()
        request = {"op": "stop", "id": next(iter(before))[1]}
        answers = [
            cluster.ask(server, request, tls_context(tls, own))
            for server in self.lab.servers
            for own in (None, other)
        ]
        assert not any(answers) and cluster.instances() == before, answers
        return len(answers)
