"""The released agent beside today's code. It needs git's history, so it is not among the tests."""

import socket
import tempfile
from contextlib import ExitStack
from pathlib import Path
from unittest import mock

from ppdc_controller.lab.controller import introduce
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.lab.openvswitch import open_vswitch
from ppdc_controller.model.chain import Vnf
from ppdc_controller.model.topologies import leaf_spine
from tests.benchmarks.baseline import unpack
from tests.benchmarks.report import Report
from tests.support import agent_rig
from tests.support.agent_pair import Pair
from tests.support.agent_rig import AgentProcess, Rig, talks
from tests.support.network import Controller, require_private_network
from tests.support.vnfs import configuration, firewall

RELEASE = "b8629fe"
CONNECTIONS = 20


def released_agent(source, path):
    with mock.patch.object(agent_rig, "AGENT", ("env", "-C", source, *agent_rig.AGENT)):
        agent = AgentProcess(path)
    assert "op: " in agent.raw(b'{"version": 1, "op": "counters"}\n')["error"], "it is today's"
    return agent


def judge(report, case, connections, wanted=CONNECTIONS):
    alive = sum(talks(each, 2) for each in connections)
    report.row(case, f"{alive} of {len(connections)} connections go on", wanted, alive == wanted)


def connect(lab, stack, src="h1", dst="h4"):
    listener, client = (
        stack.enter_context(lab.open_socket(host, socket.SOCK_STREAM)) for host in (dst, src)
    )
    for end in (listener, client):
        end.settimeout(20)
    listener.bind(("", 0))
    listener.listen()
    client.connect((lab.ip(dst), listener.getsockname()[1]))
    return client, stack.enter_context(listener.accept()[0])


def under_the_controller(report, source, folder, stack):
    lab = stack.enter_context(EmulatedNetwork(leaf_spine(2, 2, 2)))
    agent = released_agent(source, folder / "run/agent.sock")
    stack.callback(agent.close)
    chains = [{"name": "c", "symmetric": True, "vnfs": [firewall("fw", 23)]}]
    controller = Controller(folder, configuration(agent.path, chains=chains))
    stack.callback(controller.stop)
    controller.start()
    introduce(lab, controller.api)
    controller.place("c", {0: ["s3"]})
    connections = [connect(lab, stack) for _ in range(CONNECTIONS)]

    def move(case, switch):
        decision = controller.place("c", {0: [switch]})
        assert decision["action"] == "migrate", decision
        judge(report, case, connections)

    def instances():
        keys = "id", "pid", "healthy", "port_block"
        return sorted([each.get(key) for key in keys] for each in agent.describe())

    move(f"today's controller moves a firewall of a {RELEASE} agent", "s4")
    controller.stop()  # it would remove the caches, which are in no chain
    for block in (0, 3):  # a record leaves out the first
        agent.start(f"cache{block}", 1, Vnf(name="cache", type="cache"), port_block=block)
    before = instances()
    agent.process.kill()
    agent.process.wait()
    agent.launch()
    kept = sum(each in before for each in instances())
    report.row("today's agent adopts its instances", f"{kept} unchanged", 3, kept == 3)
    controller.start()
    introduce(lab, controller.api)
    move("and moves the adopted firewall", "s3")


def as_a_peer(report, source, folder, stack):
    rig = Rig(stack, stack.enter_context(open_vswitch()).datapath, folder)
    agents = released_agent(source, folder / "old/a.sock"), AgentProcess(folder / "new/a.sock")
    for each in agents:
        stack.callback(each.close)
    pair = Pair(agents, [each.path for each in agents], None)
    rig.steer(pair.run("fw0", type="firewall"))
    connections = [rig.connect(stack) for _ in range(CONNECTIONS // 2)]
    for turn, way in enumerate(("from", "to")):
        old, new = f"fw{turn}", f"fw{turn + 1}"
        ports = pair.run(new, type="firewall")
        pair.copy_state(old, new)
        connections += [rig.connect(stack) for _ in range(CONNECTIONS // 4)]  # these are mirrored
        rig.steer(ports)
        pair.finish(old, new)
        pair.stop(old)
        judge(report, f"a firewall moves {way} a {RELEASE} agent", connections, len(connections))
    rig.steer(pair.run("empty", type="firewall"))
    judge(report, "a firewall that got no state", connections[:2], 0)


def main():
    require_private_network()
    report = Report()
    for trial in (under_the_controller, as_a_peer):
        with ExitStack() as stack:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
            trial(report, unpack(RELEASE, folder), folder, stack)
    report.exit()


if __name__ == "__main__":
    main()
