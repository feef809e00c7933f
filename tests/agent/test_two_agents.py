"""State between two agents. One agent's tests of moves are repeated here, over mutual TLS."""

import json
import os
import signal
import socket
import ssl
import stat
import subprocess

import pytest

from ppdc_controller.agent.netlink import request, split
from ppdc_controller.lab.system import wait_until
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.errors import InputError
from ppdc_controller.vnf.certificates import issue
from ppdc_controller.vnf.client import AgentClient
from ppdc_controller.vnf.driver import DriverError
from ppdc_controller.vnf.lease import Lease
from ppdc_controller.vnf.transport import host_and_port, tls_context
from ppdc_controller.vnf_types.conntrack.entries import WRITES
from tests.agent import test_true_state
from tests.agent.conftest import PROGRAMS
from tests.agent.test_cache import test_three_in_series_each_finish_their_own  # noqa: F401
from tests.agent.test_firewall import (  # noqa: F401
    test_a_copy_admits_no_unknown_connection,
    test_each_copy_takes_its_own_pairs,
    test_the_two_directions_may_use_different_instances,
)
from tests.agent.test_translation import (  # noqa: F401
    test_a_udp_reply_that_is_ahead_of_its_state_waits_for_it,
    test_translations_move_and_either_instance_serves_either_direction,
    test_two_nats_share_out_their_ports_for_as_long_as_a_move_lasts,
)
from tests.agent.test_true_state import (  # noqa: F401
    test_a_kept_socket_leaves_a_backend_that_was_replaced,
    test_a_syn_that_passed_both_instances_opens_one_connection,
)
from tests.agent.test_types import (  # noqa: F401
    test_command_runs_saves_and_restores,
    test_monitor_copy_is_returned_by_an_undo_and_outlives_its_source,
    test_monitor_counts_every_packet_once,
)
from tests.support.agent_pair import Pair, free_address
from tests.support.agent_rig import AGENT, DPID, AgentProcess, B, leftovers, talks
from tests.support.translators import NAT

FIREWALL = Vnf(name="fw", type="firewall")


@pytest.fixture(scope="module")
def tls(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tls")
    subprocess.run([*AGENT[:-1], "certificates", folder], check=True)
    return folder


@pytest.fixture(scope="module")
def processes(rig, tls, tmp_path_factory):
    folder, made = tmp_path_factory.mktemp("agents"), []
    (folder / "agent.yaml").write_text(json.dumps({"programs": PROGRAMS}))
    for name in "ab":
        address = free_address()
        options = ("--config", folder / "agent.yaml", "--listen", address, "--tls", tls)
        made.append(AgentProcess(folder / name / "agent.sock", *options))
        made[-1].url = f"tls://{address}"
    yield made
    for each in made:
        each.close()


@pytest.fixture
def agent(processes, tls, request):
    before = leftovers()
    kinds = getattr(request, "param", ("url", "url"))
    addresses = [getattr(each, kind) for each, kind in zip(processes, kinds, strict=True)]
    yield Pair(processes, addresses, tls_context(tls, "controller"))
    for process in processes:
        for each in process.instances():
            process.stop(each.id)
    assert leftovers() == before


@pytest.mark.parametrize("agent", [("path", "path"), ("url", "path")], indirect=True, ids=str)
def test_a_socket_reaches_either_kind_of_agent(rig, agent, processes, stack):
    old, new = (agent.run(name, type="firewall") for name in ("old", "new"))
    assert [len(each.instances()) for each in processes] == [1, 1]
    rig.steer(old)
    connections = [rig.connect(stack) for _ in range(20)]
    assert agent.copy_state("old", "new") > 20 * 100
    agent.finish("old", "new")
    agent.stop("old")
    rig.steer(new)
    assert all(map(talks, connections))


def test_timeouts_are_those_of_the_last_packet(rig, agent, stack):
    test_true_state.test_timeouts_are_those_of_the_last_packet(rig, agent, stack, NAT, B)


def test_a_large_table_arrives_whole(rig, agent, stack):
    rig.steer(agent.run("old", type="firewall"))
    agent.run("new", type="firewall")
    sender = rig.socket(stack, "10.9.0.1", socket.SOCK_DGRAM)

    def count(name):
        return int(agent.inside(name, "conntrack", "-C"))

    def fill():
        for port in range(count("old"), count("old") + 100):
            sender.sendto(b"?", (B, 1000 + port))
        return count("old") >= 3000

    wait_until(fill, "3,000 connections")
    agent.copy_state("old", "new")
    assert count("new") >= 3000


def test_the_other_agent_s_failures_are_explained(agent):
    for name in ("old", "new"):
        agent.run(name, type="command", program="forgetful")
    agent.run("tap", type="monitor")
    with pytest.raises(DriverError, match="save ended with status 3: no"):
        agent.copy_state("new", "old")
    with pytest.raises(DriverError, match="a monitor cannot take the state of a command"):
        agent.copy_state("new", "tap")


def test_a_mirror_that_broke_fails_the_move_and_the_undo_works(rig, agent, processes, stack):
    old, new = (agent.run(name, type="firewall") for name in ("old", "new"))
    agent.copy_state("old", "new")
    processes[1].process.kill()
    processes[1].process.wait()
    processes[1].launch()
    rig.steer(new)
    connection = rig.connect(stack)
    with pytest.raises(DriverError, match="not kept in step"):
        agent.finish("old", "new")
    agent.finish("new", "old")
    rig.steer(old)
    assert talks(connection)


def test_a_silent_agent_does_not_hold_the_other_s_instance(agent, processes):
    for name in ("old", "new"):
        agent.run(name, type="firewall")
    agent.copy_state("old", "new")
    processes[1].process.send_signal(signal.SIGSTOP)
    try:
        os.waitpid(processes[1].process.pid, os.WUNTRACED)
        agent.stop("old")
    finally:
        processes[1].process.send_signal(signal.SIGCONT)
    assert processes[0].instances() == []


def test_another_agent_can_write_connections_only():
    entry = request(WRITES[0], socket.AF_INET)
    assert split(2 * entry, WRITES) == [entry, entry]
    for bad in (request(0x0A00, socket.AF_INET), entry[:-1], entry + b"x"):
        with pytest.raises(OSError, match="not a request"):
            split(bad, WRITES)


@pytest.mark.parametrize("caller", ["no certificate", "another authority", "plain TCP"])
def test_a_stranger_is_refused(agent, processes, tls, tmp_path, caller):
    start = {"version": 1, "op": "start", "id": "x", "dpid": f"{DPID:016x}"}
    context = ssl.create_default_context(cafile=tls / "ca.pem")
    if caller == "another authority":
        issue(tmp_path, [])
        context.load_cert_chain(tmp_path / "controller.pem", tmp_path / "controller.key")
    link = socket.create_connection(host_and_port(processes[0].url), 10)
    try:
        if caller != "plain TCP":
            link = context.wrap_socket(link, server_hostname="127.0.0.1")
        link.sendall(json.dumps(start | {"vnf": FIREWALL.function}).encode() + b"\n")
        assert b"{" not in link.recv(1000)
    except (ssl.SSLError, ConnectionError):
        pass
    finally:
        link.close()
    assert agent.describe() == []


def test_a_controller_refuses_another_authority_s_agent(processes, tmp_path):
    issue(tmp_path, [])
    with pytest.raises(DriverError, match="its certificate is refused"):
        AgentClient(processes[0].url, tls=tls_context(tmp_path, "controller")).instances()


def test_certificates_keep_their_authority_and_hide_their_keys(tmp_path):
    issue(tmp_path, ["192.0.2.7"])
    before = {file.name: file.read_bytes() for file in tmp_path.iterdir()}
    for bad in ("192.0.2.7:7653", "a, DNS:b", "", "1.2.3.999"):
        with pytest.raises(InputError, match="name or address"):
            issue(tmp_path, [bad])
    issue(tmp_path, ["server.example"])
    kept = {file.name for file in tmp_path.iterdir() if file.read_bytes() == before[file.name]}
    assert kept == {"ca.pem", "ca.key"}
    assert [stat.S_IMODE(key.stat().st_mode) for key in tmp_path.glob("*.key")] == [0o600] * 3


class Deposed(Lease):
    """A leader whose request was under way when its lease ended."""

    def goes_past(self, refusal):
        return False


def test_an_old_generation_is_refused_also_after_a_restart(rig, tmp_path, stack):
    process = AgentProcess(tmp_path / "run/agent.sock")
    stack.callback(process.close)
    old = AgentClient(process.path, lease=Deposed(7, lambda: True))
    new = AgentClient(process.path, lease=Lease(8, lambda: True))
    old.start("kept", DPID, FIREWALL)
    new.instances()
    with pytest.raises(DriverError, match="generation 7 no longer leads"):
        old.stop("kept")
    assert [each.id for each in old.instances()] == ["kept"]
    process.close()
    process.launch()
    with pytest.raises(DriverError, match="has seen 8"):
        old.start("late", DPID, FIREWALL)
    assert new.instances() == []

    behind = AgentClient(process.path, lease=(lease := Lease(3, lambda: True)))
    behind.start("served", DPID, FIREWALL)
    assert [each.id for each in new.instances()] == ["served"] and lease.generation == 9
    process.stop("nobody")  # a controller without a cluster
