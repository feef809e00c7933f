"""tcpdump as a tap, by the example's own files. Captures and hosts are the judges."""

import os
import re
import signal
import socket
import struct
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest
import yaml
from playwright.sync_api import expect

from ppdc_controller.agent.system import namespace_of, run
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.lab.traffic import HEADERS, LABEL, Stream
from ppdc_controller.model.errors import UnavailableError
from ppdc_controller.model.topologies import leaf_spine
from tests.support.browser import browsing
from tests.support.network import MANUAL, PPDC, Controller
from tests.support.vnfs import firewall, flows, sends
from tests.support.wire import check_paths

EXAMPLES = Path(__file__).parents[2] / "examples"
[CHAIN] = yaml.safe_load((EXAMPLES / "tcpdump.yaml").read_text())["chains"]
[TAP] = CHAIN["vnfs"]
RATE, SIZE = 200_000, 1000
SOL_PACKET, PACKET_QDISC_BYPASS = 263, 20


@pytest.fixture(scope="module")
def captures(tmp_path_factory):
    return tmp_path_factory.mktemp("captures")


@pytest.fixture(scope="module")
def lab(tmp_path_factory, captures):
    folder = tmp_path_factory.mktemp("agent")
    config = yaml.safe_load((EXAMPLES / "tcpdump-agent.yaml").read_text())
    [shell, flags, script] = config["programs"]["tcpdump"]["run"]
    config["programs"] |= {
        "slow": {"run": [shell, flags, f"sleep 0.5; {script}"]},
        "fragile": {"run": [shell, flags, f"test ! -e {captures}/broken; {script}"]},
        "deaf": {"run": [sys.executable, "-c", "import signal; signal.pause()"]},
    }
    (folder / "agent.yaml").write_text(yaml.safe_dump(config))
    agent = AgentProcess(folder / "agent.sock", folder / "agent.yaml")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("CAPTURES", str(captures))
        with EmulatedNetwork(leaf_spine(1, 2, 1), agent=agent) as lab:
            yield lab


@pytest.fixture(scope="module")
def controller(lab, proxy, tmp_path_factory):
    config = {**MANUAL, "agent": str(proxy.path), "chains": [CHAIN], "switches": {"capacity": 4}}
    with Controller(tmp_path_factory.mktemp("controller"), config) as controller:
        introduce(lab, controller.api)
        yield controller


@pytest.fixture
def streams(lab, controller):
    """One each way. They must lose and repeat nothing, whatever the test does."""
    with ExitStack() as stack:
        ways = ("h1", "h2"), ("h2", "h1")
        yield (both := [stack.enter_context(Stream(lab, *way, RATE, SIZE)) for way in ways])
    assert [each.stop()[1:3] for each in both] == [(0, 0)] * 2


def define(controller, *vnfs):
    controller.api.request("PUT", "/chains/default", {"vnfs": vnfs})


def frames(file):
    data, at = file.read_bytes(), 24
    while at + 16 <= len(data):
        [size] = struct.unpack_from("I", data, at + 8)
        yield data[at + 16 : (at := at + 16 + size)]


def captured(captures, name, stream):
    """The stream's numbers in all of a VNF's files. A frame with a VLAN tag would not count."""
    return sorted(
        LABEL.unpack_from(frame, HEADERS)[1]
        for file in captures.glob(f"{name}-*.pcap")
        for frame in frames(file)
        if len(frame) == SIZE and frame[HEADERS:].startswith(stream.mark)
    )


def holds_all(captures, name, stream, first=0):
    """Each packet that has been sent, from `first` on, and each once."""
    last = stream.sent
    wait_until(lambda: last in captured(captures, name, stream), f"{name} to write its packets")
    numbers = [n for n in captured(captures, name, stream) if first <= n <= last]
    assert numbers == list(range(first, last + 1))


def sensor(controller, proxy):
    pid = proxy.instances()[controller.api.get("/vnfs")["vnfs"][0]["id"]]["pid"]
    return int(run("pgrep", "--ns", str(pid), "--nslist", "net", "-x", "tcpdump"))


@pytest.mark.parametrize("moves", [1, pytest.param(10, marks=pytest.mark.long)])
def test_the_captures_hold_every_packet_of_both_ways_once_over_moves(
    lab, controller, streams, captures, moves
):
    files = len(list(captures.iterdir()))
    at = lab.switches.index(*controller.switches())
    for step in range(1, moves + 1):
        sends(streams[0], 20)
        decision = controller.move([lab.switches[(at + step) % len(lab.switches)]])
        assert decision["action"] == "migrate" and not decision["failure"], decision
    for stream in streams:
        holds_all(captures, "tcpdump", stream)
    assert len(list(captures.iterdir())) == files + moves


def test_a_frozen_or_killed_sensor_costs_no_packet(lab, controller, proxy, streams, captures):
    os.kill(pid := sensor(controller, proxy), signal.SIGSTOP)
    with Stream(lab, "h1", "h2", 2_000_000) as flood:
        sends(flood, 2000)  # more than tcpdump's buffer holds
    assert flood.stop()[1:3] == (0, 0)
    seen = len(controller.log)
    os.kill(pid, signal.SIGKILL)
    controller.says("tcpdump on .* is dead.*its traffic passes without a copy", seen)
    controller.says("tcpdump of chain default carries traffic again", seen)
    holds_all(captures, "tcpdump", streams[0], streams[0].sent)


def test_nothing_that_a_sensor_sends_enters_the_network(lab, controller, proxy, streams, captures):
    """It repeats a packet of the stream, as a sensor that injects resets would forge one."""
    mark = streams[0].mark
    wait_until(lambda: captured(captures, "tcpdump", streams[0]), "a packet to repeat")
    frame = next(f for file in captures.glob("*.pcap") for f in frames(file) if mark in f)
    pid = sensor(controller, proxy)
    with namespace_of(pid), socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
        for bypass in (False, True):  # only with it does a frame get as far as the switch
            link.setsockopt(SOL_PACKET, PACKET_QDISC_BYPASS, bypass)
            for interface in ("ingress", "egress"):
                link.sendto(frame, (interface, 0))
    flows(streams[0])
    wait_until(
        lambda: controller.api.get("/vnfs")["vnfs"][0]["packets_out"] == 2, "both to be counted"
    )


@pytest.mark.long
def test_packets_cross_only_the_links_that_are_priced_and_the_page_shows_the_copy(lab, controller):
    for switch in lab.switches:
        assert not controller.move([switch])["failure"]
        check_paths(lab, [switch])
    with Stream(lab, "h1", "h2", RATE, SIZE), browsing(controller.api.url) as page:
        page.locator(".flow", has_text="10.0.0.1 → 10.0.0.2").click()
        expect(page.locator("#path")).to_contain_text(f"tcpdump on {switch} gets a copy.")
        assert not page.errors


@pytest.mark.long
def test_replicas_share_the_packets(lab, controller, streams, captures):
    chain = {"vnfs": [{**TAP, "name": "twin", "program": "tcpdump"}], "replicas": 2}
    controller.api.request("PUT", "/chains/default", chain)
    firsts = [each.sent for each in streams]
    for replicas in {0: ["s2"], 1: ["s3"]}, {1: ["s3"]}, {0: ["s1"], 1: ["s2"]}:
        controller.place("default", replicas)
    for stream, first in zip(streams, firsts, strict=True):
        holds_all(captures, "twin", stream, first)


@pytest.mark.long
def test_two_taps_on_one_switch_see_what_is_at_their_places(lab, controller, streams, captures):
    before, after = ({**TAP, "name": name, "program": "slow"} for name in ("before", "after"))
    define(controller, before, {"name": "fw", "type": "monitor"}, after, "last")
    firsts = [each.sent for each in streams]
    for places in ["s1"] * 4, ["s2", "s1", "s3", "s3"], ["s3"] * 4:
        assert not controller.move(places)["failure"]
    for stream, first in zip(streams, firsts, strict=True):
        holds_all(captures, "before", stream, first)
        holds_all(captures, "after", stream, first)
    define(controller, before, firewall("fw", 2323), after)
    with Stream(lab, "h1", "h2", RATE, SIZE, 2323) as denied:
        holds_all(captures, "before", denied)
    holds_all(captures, "after", streams[0], streams[0].sent)
    assert not captured(captures, "after", denied)
    way = controller.api.get("/trace?src=10.0.0.1&dst=10.0.0.2&protocol=udp&dst_port=2323")
    assert [each["vnf"] for each in way["taps"]] == ["before"]
    printed = run(PPDC, "trace", "10.0.0.1", "10.0.0.2", "--url", controller.api.url)
    assert re.search("Taps +before, after", printed)


@pytest.mark.long
def test_a_sensor_that_cannot_start_holds_nothing_up(controller, proxy, streams, captures):
    define(controller, {**TAP, "program": "fragile"}, "f1")
    assert not controller.move(["s1", "s1"])["failure"]
    (broken := captures / "broken").touch()
    assert "is not running" in controller.move(["s2", "s1"])["failure"]
    assert controller.switches() == ["s1", "s1"]
    os.kill(sensor(controller, proxy), signal.SIGKILL)
    controller.warns("did not start.*passes without a copy")
    controller.says("keeps crashing")
    way = controller.api.get("/trace?src=10.0.0.1&dst=10.0.0.2")
    assert not way["dropped"] and not way["taps"]
    define(controller, {**TAP, "program": "fragile"}, "f2")
    controller.move([controller.switches()[0], "s2"])
    assert controller.switches()[1] == "s2"
    broken.unlink()
    wait_until(lambda: controller.api.get("/vnfs")["vnfs"][0]["healthy"], "a new sensor", 90)
    holds_all(captures, "tcpdump", streams[0], streams[0].sent)


@pytest.mark.long
def test_a_tap_that_its_agent_refuses_undoes_no_edit(controller, proxy, streams):
    define(controller, TAP)
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(proxy.faults, "start", lambda *_: {"error": "injected"})
        os.kill(sensor(controller, proxy), signal.SIGKILL)
        controller.warns("did not start.*injected")
        define(controller, TAP, "f3")
        flows(streams[0])
    wait_until(lambda: controller.api.get("/vnfs")["vnfs"][0]["healthy"], "a new sensor", 90)


@pytest.mark.long
def test_a_program_that_captures_nothing_is_refused_with_the_cause(controller, streams):
    with pytest.raises(UnavailableError, match="opened no packet socket on ingress"):
        define(controller, {**TAP, "program": "deaf"})
