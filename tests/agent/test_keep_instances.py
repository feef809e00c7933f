"""An agent that is stopped with --keep-instances, and the next one, which adopts what it left."""

import json
import subprocess

import pytest

from ppdc_controller.lab.system import wait_until
from ppdc_controller.vnf.driver import DriverError
from tests.support.agent_rig import AGENT, AgentProcess, leftovers, talks
from tests.support.translators import BALANCER, steer, udp_pair

WAITING = "stopping once the move under way has ended"


@pytest.fixture(scope="module")
def shared_agent(rig, tmp_path_factory):
    process = AgentProcess(tmp_path_factory.mktemp("keep") / "run/agent.sock", "--keep-instances")
    yield process
    process.close()


def ppdc_agent(*options):
    return subprocess.run([*AGENT, *options], capture_output=True, text=True, check=False)


def begin_to_stop(agent):
    seen = agent.log.read_text().count(WAITING)
    agent.process.terminate()
    wait_until(lambda: agent.log.read_text().count(WAITING) > seen, "the agent to get the signal")


def test_a_stop_lets_a_move_end_and_leaves_its_instance_to_the_next_agent(agent, rig, stack):
    rig.steer(agent.run("old", type="firewall"))
    before = rig.connect(stack)
    new = agent.run("new", type="firewall")
    agent.copy_state("old", "new")
    begin_to_stop(agent)
    with pytest.raises(DriverError, match="the agent is stopping"):
        agent.run("another", type="firewall")
    # Longer than any pause between requests, so only the open mirror holds the agent.
    with pytest.raises(subprocess.TimeoutExpired):
        agent.process.wait(1)
    during = rig.connect(stack)
    rig.steer(new)
    assert talks(during)
    agent.finish("old", "new")
    assert agent.process.wait(30) == 0
    assert talks(before) and talks(during) and talks(rig.connect(stack))

    agent.launch()
    assert {each["id"] for each in agent.describe() if each["healthy"]} == {"old", "new"}
    assert talks(before)


def test_a_move_that_is_cut_short_holds_no_packet_and_its_instances_can_be_removed(
    agent, rig, stack
):
    empty = leftovers()
    steer(rig, agent.run("old", **BALANCER))
    agent.run("new", **BALANCER)
    agent.copy_state("old", "new")
    begin_to_stop(agent)
    agent.process.terminate()
    assert agent.process.wait(10) == 0
    client, backend = udp_pair(rig, stack)
    backend.sendto(b"first", client.getsockname())  # a mirrored balancer would hold it back
    assert client.recv(10) == b"first"

    assert leftovers() > empty
    assert ppdc_agent("--socket", agent.path, "--remove-instances").stdout.split()[-1] == "2"
    assert leftovers() == empty
    agent.launch()
    assert not agent.describe()


@pytest.mark.long
def test_a_running_agents_instances_are_not_removed(agent):
    agent.run("a", type="firewall")
    refused = ppdc_agent("--socket", agent.path, "--remove-instances")
    assert refused.returncode and "another agent is running" in refused.stderr
    both = ppdc_agent("--socket", agent.path, "--remove-instances", "--keep-instances")
    assert both.returncode and "only one of" in both.stderr
    assert json.loads(ppdc_agent("--socket", agent.path, "--show").stdout)["instances"]
