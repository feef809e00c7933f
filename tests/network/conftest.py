"""Fixtures for tests on real Open vSwitch. Labs share names, so only one runs at a time."""

from contextlib import ExitStack

import pytest

from ppdc_controller.lab.agent import AgentProcess
from ppdc_controller.lab.controller import introduce, wait_ready
from ppdc_controller.lab.network import EmulatedNetwork
from ppdc_controller.model.topologies import fat_tree
from tests.support.network import Controller, require_private_network, wipe
from tests.support.vnfs import Proxy


@pytest.fixture(scope="session", autouse=True)
def private_network():
    require_private_network()


@pytest.fixture(scope="module")
def lab():
    """A k=4 fat-tree for a whole module. Define `lab` in a module to use another graph."""
    with EmulatedNetwork(fat_tree(4)) as lab:
        yield lab


@pytest.fixture(scope="module")
def agent(tmp_path_factory):
    """For a module's `lab`, which starts it."""
    return AgentProcess(tmp_path_factory.mktemp("agent") / "agent.sock")


@pytest.fixture(scope="module")
def proxy(lab):
    with Proxy(lab.agent) as proxy:
        yield proxy


@pytest.fixture
def control(lab, tmp_path):
    """`control(config, framework)` starts a controller on the emptied lab and waits for it."""
    with ExitStack() as stack:

        def start(*args, announce=True, **kwargs):
            wipe(lab)
            controller = stack.enter_context(Controller(tmp_path, *args, **kwargs))
            if announce:
                introduce(lab, controller.api)
            else:
                wait_ready(controller.api, **lab.size)
            return controller

        yield start
