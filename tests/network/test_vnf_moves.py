"""Real firewalls move, fail to move and die, under one controller. Packets are the judge."""

import socket
from contextlib import contextmanager

import pytest

from ppdc_controller.lab.connections import Connections
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from ppdc_controller.steering.pipeline import Table
from tests.support.network import Controller, steering
from tests.support.vnfs import Proxy, configuration, firewall, flows, footprint, sends, trickle
from tests.support.wire import check_paths

DENIED, DENIED_UNLESS_BYPASSED = 23, 24
CHAIN = firewall("fw", DENIED), "tap", firewall("soft", DENIED_UNLESS_BYPASSED, on_failure="bypass")
HOME, AWAY = ["s1", "s2", "s3"], ["s4", "s2", "s3"]


@pytest.fixture(scope="module")
def lab(agent):
    with EmulatedNetwork(leaf_spine(2, 3, 1), agent=agent) as lab:
        yield lab


@pytest.fixture(scope="module")
def shared(lab, proxy, tmp_path_factory):
    config = configuration(proxy.path, *CHAIN, agent_timeout=6)
    with Controller(tmp_path_factory.mktemp("controller"), config) as controller:
        introduce(lab, controller.api)
        with trickle(lab, DENIED) as denied:
            yield controller, denied


@pytest.fixture(autouse=True)
def controller(shared, proxy):
    """The chain at HOME. Whatever a test does to it, nothing reaches the denied port."""
    controller, denied = shared
    wait_ready(controller.api)
    assert not controller.move(HOME)["failure"]
    sent = denied.sent
    yield controller
    proxy.faults.clear()
    assert denied.sent > sent and not denied.arrivals


def ends(lab):
    return lab, lab.hosts[0], lab.hosts[-1]


@pytest.mark.parametrize("rounds", [1, pytest.param(3, marks=pytest.mark.long)])
def test_connections_survive_migrations_and_a_denied_port_stays_blocked(lab, controller, rounds):
    with lab.open_socket(lab.hosts[-1], socket.SOCK_STREAM) as telnet:
        telnet.bind(("", DENIED))
        telnet.listen()
        telnet.setblocking(False)

        def telnet_is_blocked():
            with lab.open_socket(lab.hosts[0], socket.SOCK_STREAM) as client:
                client.settimeout(0.1)
                with pytest.raises(TimeoutError):
                    client.connect((lab.ip(lab.hosts[-1]), DENIED))

        with Connections(*ends(lab), 100, interval=0.3, churn=30) as tcp, trickle(lab) as udp:
            telnet_is_blocked()
            for switch in ["s4", "s5", "s1"] * rounds + ["s4"]:
                opened = tcp.opened
                decision = controller.move([switch, *HOME[1:]])
                assert decision["action"] == "migrate", decision["reason"]
                assert list(decision["phases"]) == [
                    "start",
                    "probe",
                    "copy",
                    "flip",
                    "drain",
                    "stop",
                ]
                assert decision["state_bytes"] > 0 and tcp.opened > opened
                telnet_is_blocked()
        with pytest.raises(BlockingIOError):
            telnet.accept()
    assert not tcp.broken
    assert udp.stop()[1:3] == (0, 0)
    check_paths(lab, AWAY)


def test_a_denied_flows_trace_has_the_cause_and_still_the_whole_way(lab, controller):
    query = {"src": lab.ip("h1"), "dst": lab.ip("h3"), "protocol": "udp"}
    passed, denied = (controller.api.get("/trace", **query, dst_port=p) for p in (22, DENIED))
    assert (denied["dropped"], passed["dropped"]) == ("fw denies it", None)
    assert denied["dropped_at"] == passed["vnfs"][0] and denied["legs"] == passed["legs"][:1]
    assert all(denied[key] == passed[key] for key in ("switches", "vnfs", "cost"))
    with trickle(lab, 22) as udp:
        flows(udp)


def test_two_vnfs_swap_switches_around_a_waypoint(lab, controller):
    with (
        trickle(lab, DENIED_UNLESS_BYPASSED) as denied,
        Connections(*ends(lab), 10, churn=20) as tcp,
        trickle(lab) as udp,
    ):
        for switches in (HOME[::-1], ["s2", "s3", "s1"]):
            assert controller.move(switches)["action"] == "migrate"
            check_paths(lab, switches)
    assert not tcp.broken and not denied.arrivals
    assert udp.stop()[1:3] == (0, 0)


@contextmanager
def nothing_changes(lab, controller, lossless=True):
    with Connections(*ends(lab), 5) as tcp, trickle(lab) as udp:
        flows(udp)
        before = footprint(), steering(lab)
        yield
        assert controller.switches() == HOME
        assert footprint() == before[0]
        wait_until(lambda: steering(lab) == before[1], "the rules of before")
        flows(udp)
    assert not tcp.broken
    assert not lossless or udp.stop()[1:3] == (0, 0)
    check_paths(lab, HOME, [ends(lab)[1:]])


def fails(controller, phase):
    decision = controller.move(AWAY)
    assert decision["action"] == "hold" and decision["failure"].startswith(phase), decision
    assert decision["failure"] in decision["reason"]
    return decision["failure"]


def refuse(request, forward):
    return {"error": "injected"}


def never_answer(request, forward):
    forward()  # the worse case: the agent did the work
    return Proxy.SILENCE


WHY = {refuse: "injected", never_answer: "did not answer"}
PHASES = {"start": "start", "probe": "probe", "carry": "copy", "finish": "drain"}


@pytest.mark.parametrize(
    ("op", "fault"),
    [
        *((op, refuse) for op in PHASES),
        ("start", never_answer),
        *(pytest.param(op, never_answer, marks=pytest.mark.long) for op in list(PHASES)[1:]),
    ],
)
def test_a_failed_phase_undoes_the_move(lab, controller, proxy, op, fault):
    with nothing_changes(lab, controller):
        proxy.once(op, fault)
        assert WHY[fault] in fails(controller, PHASES[op])


@pytest.mark.parametrize("fault", [refuse, pytest.param(never_answer, marks=pytest.mark.long)])
def test_after_a_failed_stop_the_old_instance_is_collected(lab, controller, proxy, fault):
    with Connections(*ends(lab), 5) as tcp, trickle(lab) as udp:
        flows(udp)
        before = footprint()
        proxy.once("stop", fault)
        decision = controller.move(AWAY)
        assert decision["action"] == "migrate"
        assert decision["failure"].startswith("stop") and WHY[fault] in decision["failure"]
        wait_until(
            lambda: list(map(len, footprint())) == list(map(len, before)), "the orphan to go"
        )
    assert not tcp.broken and udp.stop()[1:3] == (0, 0)
    check_paths(lab, AWAY, [ends(lab)[1:]])


def test_a_switch_that_rejects_the_rules_undoes_the_move(lab, controller):
    with nothing_changes(lab, controller):
        full = "--id=@full", "create", "Flow_Table", "flow_limit=0", "overflow_policy=refuse"
        vsctl("--", *full, "--", "set", "Bridge", AWAY[0], f"flow_tables:{Table.STOP:d}=@full")
        try:
            assert "rejected a rule" in fails(controller, "flip")
        finally:
            vsctl("clear", "Bridge", AWAY[0], "flow_tables")


@pytest.mark.parametrize("after", ["start", "probe", "carry"])
def test_a_new_instance_that_dies_undoes_the_move(lab, controller, proxy, after):
    def kill(request, forward):
        answer = forward()
        proxy.kill(proxy.started["fw"])
        return answer

    # Once it has died at the flip, packets sent to it are lost until traffic has turned back.
    with nothing_changes(lab, controller, lossless=after != "carry"):
        proxy.once(after, kill)
        fails(controller, {"start": "probe", "probe": "copy", "carry": ("flip", "drain")}[after])


@contextmanager
def dead(lab, controller, proxy, name):
    """Kills a VNF's instance, and lets it be replaced only after the block."""
    index = controller.api.get("/placement")["placement"]
    switches = ["s5" if record["vnf"] == name else record["switch"] for record in index]
    controller.move(switches)
    sizes = list(map(len, footprint()))
    proxy.faults["start"] = lambda *_: Proxy.HANG_UP
    proxy.kill(proxy.started[name])
    wait_until(lambda: not controller.api.get("/status")["ready"], "the death to be noticed")
    yield
    proxy.faults.clear()
    wait_ready(controller.api)
    wait_until(lambda: list(map(len, footprint())) == sizes, "the dead instance to be removed")
    check_paths(lab, switches, [ends(lab)[1:]])


def test_no_packet_passes_a_killed_instance_and_service_returns(lab, controller, proxy):
    with trickle(lab) as udp:
        flows(udp)
        with dead(lab, controller, proxy, "fw"):
            meanwhile = sends(udp, 100)
        flows(udp)
    assert not meanwhile & set(udp.arrivals)
    with Connections(*ends(lab)) as tcp:
        pass
    assert tcp.echoed and not tcp.broken


def test_on_failure_bypass_lets_traffic_past_that_vnf_alone(lab, controller, proxy):
    with trickle(lab, DENIED_UNLESS_BYPASSED) as udp:
        sends(udp, 20)
        assert not udp.arrivals
        with dead(lab, controller, proxy, "soft"):
            flows(udp)
        afterwards = sends(udp, 20)
    assert not afterwards & set(udp.arrivals)
