import grp
import json
import os
import signal
import socket
import stat
import subprocess
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest

from ppdc_controller.agent.requests import MAX_REQUEST
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf.driver import DriverError
from ppdc_controller.vnf.timeouts import stretched
from tests.support.agent_rig import AGENT, DPID, AgentProcess, leftovers, talks

FIREWALL = Vnf(name="fw", type="firewall")
START = {"op": "start", "id": "x", "dpid": f"{DPID:016x}", "vnf": FIREWALL.function}


def refusal(*arguments):
    done = subprocess.run(
        [*AGENT, *arguments], capture_output=True, text=True, timeout=stretched(30)
    )
    assert done.returncode == 2 and done.stderr.count("\n") == 1, done.stderr
    return done.stderr


def switch_daemon():
    folder = os.environ.get("OVS_RUNDIR", "/run/openvswitch")
    return int(Path(folder, "ovs-vswitchd.pid").read_text())


@pytest.mark.parametrize(
    ("request_", "words"),
    [
        ({"op": "list", "version": 2}, "speaks version 1"),
        ({"op": ["list"]}, "op: expected one of"),
        ({"op": "stop"}, "id: this key is required"),
        ({"op": "probe", "id": "nobody"}, "no instance nobody"),
        ({"op": "carry", "source": "a", "target": "b", "pairs": [[["x"], []]]}, "pairs[0]"),
        (START | {"id": "../x"}, "id: "),
        (START | {"id": "x\n"}, "id: "),
        (START | {"dpid": '1" name=rig'}, "dpid: "),
        (START | {"dpid": "f" * 16}, "0 Open vSwitch bridges"),
        (START | {"vnf": {"name": "a; true"}}, "vnf.name: "),
        (START | {"vnf": {"name": "a", "type": "command", "run": ["true"]}}, "unknown key"),
        (START | {"vnf": FIREWALL.function | {"deny": [{"src": "0.0.0.0/0 accept"}]}}, "IPv4"),
    ],
)
def test_refuses_a_bad_request(agent, request_, words):
    assert words in agent.raw(json.dumps({"version": 1} | request_).encode() + b"\n")["error"]
    assert agent.instances() == []


def test_refuses_what_is_no_request(agent):
    for line in (b"\n", b"[]\n", b"\xff\n", b"[" * 100_000 + b"\n"):
        assert "JSON object" in agent.raw(line)["error"]
    assert "at most" in agent.raw(b" " * (MAX_REQUEST + 1))["error"]


def test_names_are_data_and_mistakes_change_nothing(agent):
    agent.run("flush", name="drop", type="firewall")
    agent.run("x" * 63, name="a.--b", type="monitor")
    with pytest.raises(DriverError, match="exists already"):
        agent.run("flush", type="monitor")
    with pytest.raises(DriverError, match="a monitor cannot take the state of a firewall"):
        agent.copy_state("flush", "x" * 63)
    with pytest.raises(DriverError, match="only a monitor"):
        agent.stats("flush")
    agent.stop("nobody")
    shown = json.loads(subprocess.check_output([*AGENT, "--socket", agent.path, "--show"]))
    assert [(each["name"], each["healthy"], each.get("flows")) for each in shown["instances"]] == [
        ("drop", True, None),
        ("a.--b", True, []),
    ]


def test_list_and_stop_during_a_slow_start(agent, stack):
    before = leftovers()
    stack.enter_context(socket.socket(socket.AF_UNIX)).connect(str(agent.path))  # an idle client
    with ThreadPoolExecutor(2) as pool:
        os.kill(switch_daemon(), signal.SIGSTOP)
        try:
            starting = pool.submit(agent.start, "slow", DPID, FIREWALL)
            assert not wait_until(agent.instances, "the half-made instance")[0].healthy
            stopping = pool.submit(agent.stop, "slow")
            assert not starting.done()
        finally:
            os.kill(switch_daemon(), signal.SIGCONT)
        starting.result()
        stopping.result()
    assert agent.instances() == [] and leftovers() == before


def test_the_socket_is_for_owner_and_group(rig, tmp_path, stack):
    group = next(each for each in grp.getgrall() if each.gr_gid)
    agent = AgentProcess(tmp_path / "new/agent.sock", "--group", group.gr_name)
    stack.callback(agent.close)
    found = agent.path.stat()
    assert (stat.S_IMODE(found.st_mode), found.st_gid) == (0o660, group.gr_gid)
    assert "another agent" in refusal("--socket", agent.path)
    assert agent.instances() == []


def test_refuses_to_start_badly(rig, tmp_path, stack):
    file, path = tmp_path / "file", tmp_path / "agent.sock"
    file.write_text("programs:\n  p: {run: cat}\n")
    assert "not a socket" in refusal("--socket", file)
    assert "file:2: programs.p.run: expected a list" in refusal("--socket", path, "--config", file)
    assert "no group" in refusal("--socket", path, "--group", "no such")
    other = stack.enter_context(socket.socket(socket.AF_UNIX))
    other.bind(str(path))
    other.listen()
    assert "another program listens" in refusal("--socket", path)
    assert path.exists()


def test_instances_outlive_a_crash_and_end_with_the_agent(rig, agent, tmp_path, stack):
    agent.run("fw", type="monitor")  # another agent's, with the same id
    before = leftovers()
    own = AgentProcess(tmp_path / "run/agent.sock")
    stack.callback(own.close)
    rig.steer(own.run("fw", type="firewall", deny=[{"protocol": "udp"}]))
    connection = rig.connect(stack)
    with ThreadPoolExecutor(1) as pool:
        os.kill(switch_daemon(), signal.SIGSTOP)
        try:
            pool.submit(own.start, "half", DPID, FIREWALL)
            wait_until(lambda: any(e["pid"] for e in own.describe()[1:]), "a half-made instance")
            own.process.kill()
            own.process.wait()
        finally:
            os.kill(switch_daemon(), signal.SIGCONT)
    assert talks(connection) and rig.datagrams(stack, 1, timeout=0.4) == 0
    own.launch()
    assert {each.id: each.healthy for each in own.instances()} == {"fw": True, "half": False}
    own.stop("half")
    new = own.run("new", type="firewall")
    own.copy_state("fw", "new")
    rig.steer(new)
    assert talks(connection)
    own.process.terminate()
    assert own.process.wait(stretched(20)) == 0
    assert not own.path.exists()
    wait_until(lambda: leftovers() == before, "all of it to go")
    assert agent.entry("fw")["healthy"]
