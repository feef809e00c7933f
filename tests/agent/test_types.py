import os
import signal
import time
from pathlib import Path

import pytest

from ppdc_controller.agent.system import run
from ppdc_controller.lab.system import wait_until
from ppdc_controller.vnf.driver import DriverError
from tests.support.agent_rig import B2, A, B, talks


def counted(agent, instance):
    return {flow["dst"]: flow["packets"] for flow in agent.stats(instance)}


def own_file(instance, name):
    (folder,) = Path("/run/ppdc").glob(f"*/{instance}/own")
    return (folder / name).read_text()


def test_monitor_counts_each_flow(rig, agent, stack):
    rig.steer(agent.run("m", type="monitor"))
    assert rig.datagrams(stack, 7) == 7
    with rig.hosts[A].entered():
        run("ping", "-c1", "-W5", B)
    ping = {"protocol": "icmp", "src_port": 0, "dst_port": 0, "packets": 1, "bytes": 84}
    udp = {"protocol": "udp", "src_port": 999, "dst_port": 9, "packets": 7, "bytes": 7 * 128}
    there, back = {"src": A, "dst": B}, {"src": B, "dst": A}
    assert agent.entry("m")["flows"] == [there | ping, there | udp, back | ping]


@pytest.mark.parametrize("undone", [False, True])
@pytest.mark.parametrize("pairs", [None, [([A], [B])]])
def test_monitor_counts_every_packet_once(rig, agent, stack, undone, pairs):
    old, new = (agent.run(name, type="monitor") for name in ("old", "new"))
    rig.steer(old)
    rig.datagrams(stack, 1)
    rig.datagrams(stack, 20, B2)
    assert agent.copy_state("old", "new", pairs) > 0
    rig.datagrams(stack, 2)
    rig.steer(new)
    rig.datagrams(stack, 4)
    agent.finish("old", "new", pairs)
    if undone:
        agent.finish("new", "old", pairs)
        expected = [{B: 7, B2: 20}, {}]
    else:
        expected = [{B2: 20}, {B: 7}] if pairs else [{}, {B: 7, B2: 20}]
    assert [counted(agent, "old"), counted(agent, "new")] == expected


def test_monitor_copy_is_returned_by_an_undo_and_outlives_its_source(rig, agent, stack):
    rig.steer(agent.run("old", type="monitor"))
    agent.run("new", type="monitor")
    rig.datagrams(stack, 5)
    agent.copy_state("old", "new")
    agent.finish("new", "old")
    assert [counted(agent, "old"), counted(agent, "new")] == [{B: 5}, {}]
    agent.copy_state("old", "new")
    agent.stop("old")
    assert counted(agent, "new") == {B: 5}


def test_limiter_passes_its_rate(rig, agent, stack):
    rig.steer(agent.run("l", type="limiter", rate="50kB/s"))
    assert talks(rig.connect(stack))

    def passed():
        started = time.monotonic()
        arrived = rig.datagrams(stack, 300, size=958, pause=0.002, timeout=0.4)  # of 1000 bytes
        assert arrived <= 50 * (time.monotonic() - started - 0.4) + 10
        return arrived

    # A switch that stalls hands them over in one burst, of which few pass.
    wait_until(lambda: passed() >= 25, "the whole rate to pass")


@pytest.mark.parametrize("rate", [1, 1e10])
def test_limiter_takes_any_valid_rate(agent, rate):
    agent.run("l", type="limiter", rate=rate)
    assert agent.entry("l")["healthy"]


def test_command_runs_saves_and_restores(rig, agent, stack):
    old, _ = (agent.run(name, type="command", program="relay") for name in ("old", "new"))
    assert own_file("old", "arguments") == "$(exit 1); 'x"
    rig.steer(old)
    assert talks(rig.connect(stack))
    rig.datagrams(stack, 1, port=70)
    assert agent.copy_state("old", "new") == 3
    rig.datagrams(stack, 1, port=71)
    assert agent.finish("old", "new") == 6
    assert (own_file("new", "copy"), own_file("new", "final")) == ("70\n", "70\n71\n")


def test_command_failures_are_explained(agent):
    with pytest.raises(DriverError, match="its process ended: out of luck"):
        agent.run("crash", type="command", name="crash")
    with pytest.raises(DriverError, match="no program 'f'; it has relay"):
        agent.run("unknown", type="command")
    for name in ("old", "new"):
        agent.run(name, type="command", program="forgetful")
    with pytest.raises(DriverError, match="save ended with status 3: no"):
        agent.copy_state("old", "new")


def test_command_may_decline_the_probe(agent):
    agent.run("deaf", type="command", program="deaf")
    assert agent.entry("deaf")["healthy"]


@pytest.mark.parametrize("vnf", [{"type": "firewall"}, {"type": "command", "program": "relay"}])
def test_killing_the_pid_kills_the_instance(rig, agent, stack, vnf):
    rig.steer(agent.run("x", **vnf))
    agent.run("y", **vnf)
    agent.copy_state("x", "y")  # a transfer must not keep the namespace alive
    assert rig.datagrams(stack, 1) == 1
    os.kill(agent.entry("x")["pid"], signal.SIGKILL)
    wait_until(lambda: not agent.entry("x")["healthy"], "the death to be seen")
    wait_until(lambda: not rig.datagrams(stack, 1, timeout=0.4), "packets to stop", 10)
    with pytest.raises(DriverError, match="x is not running"):
        agent.finish("x", "y")
