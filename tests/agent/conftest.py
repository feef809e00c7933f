import json
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from ppdc_controller.lab.openvswitch import open_vswitch
from tests.support.agent_rig import AgentProcess, Rig, leftovers
from tests.support.network import require_private_network

RELAY = [sys.executable, str(Path(__file__).with_name("relay.py"))]
SAVE = ["sh", "-c", 'cat "$PPDC_DIR/seen"']
RESTORE = ["sh", "-c", 'cat >"$PPDC_DIR/$PPDC_PHASE"']
PROGRAMS = {
    "relay": {"run": [*RELAY, "$(exit 1); 'x"], "save": SAVE, "restore": RESTORE},
    "forgetful": {"run": RELAY, "save": ["sh", "-c", "echo no >&2; exit 3"], "restore": RESTORE},
    "drainer": {
        "run": RELAY,
        "accept": ["sh", "-c", 'echo "$PPDC_ACCEPT" >"$PPDC_DIR/accept"'],
        "connections": ["sh", "-c", 'cat "$PPDC_DIR/connections"'],
    },
    "crash": {"run": ["sh", "-c", "echo out of luck; exit 1"]},
    "deaf": {"run": ["sleep", 600], "probe": False},
}


@pytest.fixture(scope="module")
def rig(tmp_path_factory):
    require_private_network()
    with open_vswitch() as ovs, ExitStack() as stack:
        yield Rig(stack, ovs.datapath, tmp_path_factory.mktemp("rig"))


@pytest.fixture(scope="module")
def agent_programs():
    return PROGRAMS


@pytest.fixture(scope="module")
def shared_agent(rig, agent_programs, tmp_path_factory):
    folder = tmp_path_factory.mktemp("agent")
    (folder / "agent.yaml").write_text(json.dumps({"programs": agent_programs}))
    process = AgentProcess(folder / "run/agent.sock", "--config", folder / "agent.yaml")
    yield process
    process.close()


@pytest.fixture
def agent(shared_agent):
    before = leftovers()
    yield shared_agent
    for each in shared_agent.instances():
        shared_agent.stop(each.id)
    assert leftovers() == before


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened
