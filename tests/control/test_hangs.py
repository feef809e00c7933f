"""The verdict on an instance, from what its switch counts. Time is the test's own."""

import eventlet
import pytest

from ppdc_controller.control import green
from ppdc_controller.control.fabric import frames
from ppdc_controller.control.fabric.switch import PortCounters, SwitchError
from ppdc_controller.model.chain import Chain
from ppdc_controller.vnf.protocol import InstanceCounters
from tests.support.in_process import InProcess, alarm_kinds

PROGRAM = {"type": "command"}


class Probed:
    """One instance, and what its switch sees of it."""

    def __init__(self, monkeypatch, vnf, says=True):
        chain = Chain.model_validate({"name": "web", "vnfs": [{"name": "vnf", **vnf}]})
        world = self.world = InProcess(monkeypatch, [chain])
        listed = world.agent.instances
        world.agent.instances = lambda agent: [
            each.model_copy(update={"passes_probes": says}) for each in listed(agent)
        ]
        world.connect().settle()
        self.vnfs = world.controller.vnfs
        [(self.slot, self.instance)] = world.reconciler.deployment.instances.items()
        self.takes = self.passes = self.has_counters = True
        self.output_every, self.pass_every, self.sent, self.taken, self.returned = 0, 1, 0, 0, 0
        switch = world.switches[self.instance.switch]
        switch.emit, switch.read_ports = self._emit, self._read_ports
        monkeypatch.setattr("ppdc_controller.vnf.timeouts.slowness", lambda: 1)
        monkeypatch.setattr(green, "clock", green.TimeoutClock())
        monkeypatch.setattr(green, "sleep", self._sleep)
        monkeypatch.setattr(green.Event, "wait", lambda e, s: e.is_set() or self._sleep(s))
        self._end = 0
        self.vnfs.hangs.tick()

    def _sleep(self, seconds):
        end = green.clock.now + seconds
        while end > self._end:
            green.clock.now = self._end
            eventlet.sleep(0)
        green.clock.now = end

    def _emit(self, frame, ports):
        assert ports == [self.instance.ports[0]]
        self.sent += 1
        self.taken += self.takes
        if self.takes and self.passes and not self.sent % self.pass_every:
            self.returned += 1
            token = frames.decode(frame, b"").token
            self.world.reconciler.markers.on_marker(self.instance.switch_ports[1], token, 0)

    def _read_ports(self):
        if not self.has_counters:
            raise SwitchError("refused a request")
        packets = int(green.clock.now / self.output_every) if self.output_every else 0
        ingress, egress = self.instance.ports
        return {
            ingress: PortCounters(60 * self.taken, 0, 0),
            egress: PortCounters(0, self.returned + packets, 0),
        }

    def survives(self, seconds, **behaviour):
        vars(self).update(behaviour)
        self._end += seconds
        for _ in range(5):
            eventlet.sleep(0)
        return self.instance.id not in self.world.reconciler.dead

    def end(self):
        self.vnfs.hangs._watches.clear()
        self._end = float("inf")
        self.survives(0)


@pytest.fixture
def probed(monkeypatch):
    made = []
    yield lambda *args, **keys: made.append(Probed(monkeypatch, *args, **keys)) or made[-1]
    for each in made:
        each.end()


@pytest.mark.parametrize(
    ("vnf", "least", "most"), [({"type": "firewall"}, 2, 3.1), (PROGRAM, 6, 7.1)]
)
def test_an_instance_that_takes_frames_and_gives_none_is_dead(probed, vnf, least, most):
    one = probed(vnf)
    assert one.survives(60) and 110 < one.sent < 130
    assert one.survives(least, passes=False)
    assert not one.survives(most - least)
    assert [death.cause[:7] for death in one.vnfs.deaths.recent(one.slot)] == ["it hung"]
    assert alarm_kinds() == {"vnf_down"}


@pytest.mark.parametrize(
    ("vnf", "behaviour"),
    [
        ({"type": "firewall"}, {"passes": False, "output_every": 1.5}),
        ({"type": "limiter", "rate": 500}, {"passes": False, "output_every": 18}),
        ({"type": "firewall"}, {"takes": False}),
        ({"type": "firewall"}, {"passes": False, "has_counters": False}),
        (PROGRAM, {"pass_every": 100}),
    ],
    ids=["busy", "jumbo frames in a limiter", "full switch", "no counters", "flooded program"],
)
def test_congestion_is_no_death(probed, vnf, behaviour):
    one = probed(vnf)
    assert one.survives(30) and one.returned
    assert one.survives(600, **behaviour)


def test_a_program_that_pauses_again_and_again_lives(probed):
    one = probed(PROGRAM)
    for _ in range(20):
        assert one.survives(1, passes=True) and one.survives(5, passes=False)


@pytest.mark.parametrize(("vnf", "says"), [(PROGRAM, False), ({**PROGRAM, "attach": "tap"}, True)])
def test_a_tap_and_a_program_that_declines_get_no_probe(probed, vnf, says):
    one = probed(vnf, says)
    assert one.survives(60, passes=False) and not one.sent


def test_under_an_agent_that_does_not_say_an_instance_must_first_pass_a_probe(probed):
    one = probed(PROGRAM, None)
    assert one.survives(60, passes=False)
    assert one.survives(2, passes=True)
    assert not one.survives(8, passes=False)


def test_counters_leave_the_probes_out_and_never_go_back(probed):
    one = probed({"type": "firewall"})
    for takes in True, False:
        one.survives(10, takes=takes)
        counters = InstanceCounters(packets_in=7 + one.taken, bytes_out=500 + 60 * one.returned)
        one.vnfs.hangs.discount(one.instance.id, counters)
        assert (counters.packets_in, counters.bytes_out, counters.bytes_in) == (7, 500, None)
