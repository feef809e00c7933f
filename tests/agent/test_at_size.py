"""Large tables of connections, and changes of rules that must not need a copy of one."""

import signal
import socket

import pytest

from ppdc_controller.lab.openvswitch import vsctl
from ppdc_controller.model.chain import Vnf
from ppdc_controller.vnf.driver import DriverError
from tests.benchmarks.firewall_lists import frame
from tests.support.agent_rig import B2, A, talks
from tests.support.tables import entries, fill


def firewall(**keys):
    return Vnf(name="f", type="firewall", **keys)


@pytest.mark.long
def test_an_overrun_sends_only_what_the_other_lacks(agent):
    """Far more connections open than the socket of events holds, and the mirror must outlive it."""
    for name in ("old", "new"):
        agent.run(name, type="firewall")
    fill(agent, "old", 5000)
    agent.copy_state("old", "new")
    port, burst = f"ofport={agent.entry('old')['ports'][0]}", 30_000
    ingress = vsctl("--bare", "--columns=name", "find", "interface", port).strip()
    agent.process.send_signal(signal.SIGSTOP)
    try:
        open_flows(ingress, burst)
    finally:
        agent.process.send_signal(signal.SIGCONT)
    carried = agent.finish("old", "new")
    assert entries(agent, "new") == entries(agent, "old") == 5000 + burst
    assert carried < 140 * burst + 300_000  # a UDP flow takes 140 bytes, and the table 900,000


def open_flows(interface, count):
    """By frames straight into the instance, as only packets raise events."""
    head = frame()
    with socket.socket(socket.AF_PACKET, socket.SOCK_RAW) as link:
        link.bind((interface, 0))
        for port in range(1, count + 1):
            link.send(head[:34] + port.to_bytes(2, "big") + head[36:])


def test_a_transfer_reports_its_progress_ahead_of_the_answer(agent):
    for name in ("old", "new"):
        agent.run(name, type="firewall")
    fill(agent, "old", 20_000)
    with socket.socket(socket.AF_UNIX) as link, link.makefile("rb") as incoming:
        link.connect(str(agent.path))
        link.sendall(b'{"version": 1, "op": "carry", "source": "old", "target": "new"}\n')
        assert incoming.readline().startswith(b" ")
    assert agent.finish("old", "new") == 0


def test_rules_change_under_open_connections(rig, agent, stack):
    rig.steer(agent.run("fw", type="firewall", deny=[{"protocol": "tcp", "dst_port": 23}]))
    kept, denied = rig.connect(stack), rig.connect(stack, dst=B2)
    many = [{"protocol": "tcp", "dst_port": port} for port in range(1, 20)]
    for _ in range(2):
        agent.reconfigure("fw", firewall(deny=[*many, {"src": A, "dst": B2}], allow=[{"src": A}]))
    assert talks(kept) and not talks(denied, timeout=0.2)
    assert agent.counters()["fw"].rules["deny[19]"] > 0
    assert agent.inside("fw", "nft", "list", "ruleset").count("chain denied") == 20
    agent.reconfigure("fw", firewall())
    assert talks(kept) and talks(rig.connect(stack, dst=B2))
    with pytest.raises(DriverError, match="cannot take these keys"):
        agent.reconfigure("fw", Vnf(name="f", type="monitor"))
    agent.inside("fw", "nft", "add", "table", "ip", "stranger")
    with pytest.raises(DriverError, match="ruleset"):
        agent.reconfigure("fw", firewall(deny=many))
