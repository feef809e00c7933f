"""What an operator sees of real instances: counters, causes of death, logs and alarms."""

import os
import signal
import socket
import subprocess
import sys
from pathlib import Path

import pytest
import yaml

from ppdc_controller.agent.system import run
from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.topologies import leaf_spine
from ppdc_controller.vnf.protocol import LOG_BYTES
from tests.support.browser import require_program
from tests.support.network import MANUAL, Controller
from tests.support.vnfs import ask

VIRTUAL = "10.0.0.200"
# A title, a cleared screen, an 8-bit CSI, an overwritten line, reversed text and bad UTF-8.
NOISE = r"\033]0;x\007\033[2J\302\233m\rforged \342\200\256 \377 <b>[red]hi[/red]</b>\n"
SPELT_OUT = r"\x1b]0;x\x07\x1b[2J\x9bm\rforged \u202e \xff <b>[red]hi[/red]</b>"
TALK = f"seq 500000; printf '{NOISE}'; exec sleep 600"
PROGRAMS = {"talker": {"run": ["sh", "-c", TALK], "probe": False}}
DENIED = {"protocol": "udp", "dst_port": 23}


@pytest.fixture(scope="module")
def lab(tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    (folder / "agent.yaml").write_text(yaml.safe_dump({"programs": PROGRAMS}))
    agent = AgentProcess(folder / "agent.sock", folder / "agent.yaml")
    with EmulatedNetwork(leaf_spine(2, 3, 1), agent=agent) as lab:
        yield lab


@pytest.fixture(scope="module")
def controller(lab, proxy, tmp_path_factory):
    # Two rules alike: exporters that label a rule by its content fail the whole scrape on these.
    fw = {"name": "fw", "type": "firewall", "deny": [{"protocol": "tcp"}, DENIED, DENIED]}
    lb = {"name": "lb", "type": "balancer", "address": VIRTUAL, "backends": [lab.ip("h2")]}
    talker = {"name": "talker", "type": "command", "on_failure": "bypass"}
    chains = [
        {"name": "web", "match": {"dst": VIRTUAL}, "symmetric": True, "vnfs": [lb]},
        {"name": "idle", "match": {"protocol": "tcp", "dst_port": 7}, "vnfs": [talker]},
        {"name": "guard", "match": {"protocol": "udp"}, "vnfs": [fw]},
    ]
    config = {**MANUAL, "agent": str(proxy.path), "chains": chains}
    with Controller(tmp_path_factory.mktemp("controller"), config) as controller:
        introduce(lab, controller.api)
        yield controller


@pytest.fixture(autouse=True)
def _no_faults(proxy):
    yield
    proxy.faults.clear()


def send(lab, to, port, count):
    """Datagrams from h1, each of a flow of its own."""
    for number in range(count):
        with lab.open_socket("h1", socket.SOCK_DGRAM) as sender:
            sender.bind(("", 4000 + number))
            sender.sendto(b"x", (to, port))


def shown(controller, name):
    return next(each for each in controller.api.get("/vnfs")["vnfs"] if each["vnf"] == name)


def alarm(controller, kind):
    return next((a for a in controller.api.get("/status")["alarms"] if a["kind"] == kind), None)


def ppdc(controller, *words):
    command = [sys.executable, "-m", "ppdc_controller.cli", *words, "--url", controller.api.url]
    return subprocess.run(command, capture_output=True, timeout=60, check=False)


def test_counters_are_those_of_the_packets_sent(lab, controller, proxy):
    before = shown(controller, "fw")
    with lab.open_socket("h3", socket.SOCK_DGRAM) as receiver:
        receiver.bind(("", 24))
        receiver.settimeout(10)
        send(lab, lab.ip("h3"), 23, 7)
        send(lab, lab.ip("h3"), 24, 5)
        assert [receiver.recv(1) for _ in range(5)] == [b"x"] * 5
    fw = shown(controller, "fw")
    assert [fw[key] - before[key] for key in ("packets_in", "packets_out")] == [12, 5]
    assert [(each["rule"], each["packets"]) for each in fw["drops"]] == [
        ("deny[0]", 0),
        ("deny[1]", 7),
        ("deny[2]", 0),
        ("invalid", 0),
    ]
    limit = int(Path("/proc/sys/net/netfilter/nf_conntrack_max").read_text())
    assert (fw["connections"], fw["conntrack_limit"], fw["conntrack_drops"]) == (5, limit, 0)
    assert (fw["server"], [fw["switch"]]) == (str(proxy.path), controller.switches("guard"))

    page = controller.page("/metrics")
    promtool = [require_program("promtool"), "check", "metrics"]
    check = subprocess.run(promtool, input=page, capture_output=True, text=True)
    assert check.returncode == 0, check.stderr
    series = [line.rpartition(" ")[0] for line in page.splitlines() if line[0] != "#"]
    assert len(series) == len(set(series))
    labels = 'chain="guard",replica="0",rule="deny[1]",vnf="fw"'
    assert controller.metrics()[f"ppdc_vnf_dropped_packets_total{{{labels}}}"] == 7
    assert b"dropped 7 by deny[1] (protocol udp, dst_port 23)" in ppdc(controller, "vnfs").stdout


def test_nobody_reads_counters_for_the_dashboard(controller, proxy):
    asked = []
    for op in ("list", "counters"):
        proxy.faults[op] = lambda request, forward: asked.append(request["op"]) or forward()
    wait_until(lambda: controller.api.get("/overview") and len(asked) > 1, "two health checks")
    assert set(asked) == {"list"}


def test_a_killed_program_leaves_its_cause_and_its_log_as_plain_text(controller, proxy):
    victim = proxy.instances()[proxy.started["talker"]]
    log = next(Path("/run/ppdc").glob(f"*/{victim['id']}/log"))
    wait_until(lambda: log.read_bytes().endswith(b"</b>\n"), "its output")
    wait_until(lambda: log.stat().st_blocks * 512 <= 4 * LOG_BYTES, "the log to be trimmed")
    program = victim["pid"]
    for _ in range(2):  # below unshare and the shell
        program = int(run("pgrep", "-P", str(program)))
    os.kill(program, signal.SIGKILL)
    wait_until(lambda: shown(controller, "talker")["restarts"] == 1, "its replacement")
    wait_until(lambda: victim["id"] not in proxy.instances(), "the dead one to be removed")
    [death] = shown(controller, "talker")["deaths"]
    assert death["cause"] == "its process ended with status 137 (SIGKILL)"
    assert "its traffic bypasses it" in controller.log

    dead, live = controller.api.get("/vnfs/talker/log")["logs"]
    assert (dead["id"], dead["cause"], live["died"]) == (victim["id"], death["cause"], None)
    assert f"499999\n500000\n{SPELT_OUT}\n" in dead["text"]
    assert len(dead["text"]) < LOG_BYTES + 100
    assert "500000" in ask(proxy.path, {"op": "log", "id": victim["id"]})["text"]
    printed = ppdc(controller, "logs", "talker").stdout
    assert SPELT_OUT.encode() in printed and printed.replace(b"\n", b"").decode().isprintable()


def test_a_dead_backend_is_an_alarm(lab, controller):
    assert shown(controller, "lb")["backends"][0]["healthy"]
    send(lab, VIRTUAL, 53, 1)
    wait_until(lambda: alarm(controller, "backend_dead"), "the alarm")
    lb, found = shown(controller, "lb"), alarm(controller, "backend_dead")
    assert found["place"] == f"web/0/lb/{lab.ip('h2')}"
    assert found["switches"] == [lb["switch"]]
    [backend] = lb["backends"]
    assert (backend["healthy"], backend["dead_services"]) == (False, ["udp/53"])
    assert backend["connections"] == 1


def test_a_full_conntrack_table_is_an_alarm_until_there_is_room(controller, proxy):
    def full(_, forward):
        """The limit is the whole machine's, so a test must not lower it."""
        answer = forward()
        table = next(each for each in answer["instances"] if each["name"] == "fw")["conntrack"]
        table["entries"] = table["limit"]
        return answer

    proxy.faults["list"] = full
    wait_until(lambda: alarm(controller, "conntrack_full"), "the alarm")
    assert "nf_conntrack_max" in alarm(controller, "conntrack_full")["message"]
    assert controller.metrics()['ppdc_alarms{kind="conntrack_full"}'] == 1
    proxy.faults.clear()
    wait_until(lambda: not alarm(controller, "conntrack_full"), "its end")


def test_an_agent_without_counters_or_logs_still_has_its_instances_listed(controller, proxy):
    for op in ("counters", "log"):
        proxy.faults[op] = lambda *_: {"error": "op: expected one of start, probe"}
    fw = shown(controller, "fw")
    assert fw["healthy"] and fw["packets_in"] is None and "upgrade it" in fw["counters_error"]
    assert controller.metrics()['ppdc_vnf_healthy{chain="guard",replica="0",vnf="fw"}'] == 1
    assert "upgrade it" in controller.api.get("/vnfs/fw/log")["logs"][-1]["error"]


def test_an_edited_firewall_is_an_alarm_until_its_replacement_runs(controller, proxy):
    proxy.faults["start"] = lambda *_: {"error": "no \x1b[31mroom"}
    where, pid = shown(controller, "fw")["switch"], proxy.instances()[proxy.started["fw"]]["pid"]
    run("nsenter", "-n", "-t", str(pid), "nft", "add table ip mine")
    wait_until(lambda: alarm(controller, "switch_avoided"), "two failed starts")
    wait_until(lambda: "did not start" in alarm(controller, "vnf_down")["message"], "both causes")
    down, fw = alarm(controller, "vnf_down"), shown(controller, "fw")
    assert f"fw on {where} is dead: its ruleset was changed" in down["message"]
    assert r"no \x1b[31mroom" in down["message"] and "\x1b" not in controller.log
    assert down["place"] == "guard/0/fw" and down["switches"]
    assert (fw["healthy"], fw["restarts"]) == (False, 0) and "ruleset" in fw["fault"]

    proxy.faults.clear()
    wait_ready(controller.api)
    wait_until(lambda: not alarm(controller, "vnf_down"), "the alarm to end")
    assert [shown(controller, "fw")[key] for key in ("healthy", "restarts")] == [True, 1]
    events = [e for e in controller.api.get("/events")["events"] if e["kind"] == "vnf_down"]
    assert [each["transition"] for each in events if each["place"] == down["place"]] == [
        "ended",
        "began",
    ]
